"""Finite-fault models in segments: the subfault format of USGS (.param) and UCSB, and .fsp.

Both have blocks of numbers, one subfault a line, under comments that hold the sizes.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .files import DataError, FilePath
from .okada import Patch
from .projection import Projection
from .subfaults import (
    POINTS,
    Point,
    Subfault,
    agreed_point,
    check_count,
    parse_point,
    parse_value,
    to_patch,
)
from .text import decimal_mark, parse_number, split_numbers, without_comment

_PARAM = re.compile(r"fault_segment\s*=.*\bDx\s*=", re.IGNORECASE)
_FSP = re.compile(r"%\W*(Mech|Invs)\s*:", re.IGNORECASE)
_SETTING = re.compile(r"(\w+)(?:\([\w -]*\))?\s*=\s*([-+]?\d*[.,]?\d+(?:e[-+]?\d+)?)")
_COLUMNS = {name: name for name in ("lat", "lon", "depth", "slip", "rake", "strike", "dip")}
_COLUMNS |= {"z": "depth", "strk": "strike"}
_SLIP_UNITS = {"m": 1.0, "cm": 0.01}


class _Block(NamedTuple):
    """Lines of numbers, and the comments between them and the block before."""

    comments: list[str]  # in lower case
    rows: dict[int, list[str]]  # by line number


def is_finite_fault(lines: list[str]) -> bool:
    return any(_PARAM.search(line[:300]) or _FSP.search(line[:300]) for line in lines[:200])


def read_finite_fault(
    lines: list[str], path: FilePath, projection: Projection, given: Point | None
) -> list[Patch]:
    """The patches of all segments, in projected metres."""
    blocks = list(_blocks(lines))
    check_count(sum(len(block.rows) for block in blocks if _names(block)), path)
    if any(_FSP.search(line[:300]) for line in lines[:200]):
        subfaults, point = _read_fsp(blocks, path, given)
    else:
        subfaults, point = _read_param(blocks, path), POINTS["centre"]
        agreed_point(point, given, path)
    return [
        to_patch(subfault, point, projection, f"{path}, line {number}")
        for number, subfault in subfaults.items()
    ]


def _blocks(lines: list[str]) -> Iterator[_Block]:
    block = _Block([], {})
    for number, line in enumerate(lines, 1):
        cells = split_numbers(without_comment(line[:2000]))
        if len(cells) >= 3 and all(re.match(r"[-+.]*\d", cell) for cell in cells[:2]):
            block.rows[number] = cells
        elif line.strip(' \t,;"'):
            # Only a new heading ends a block, not a remark among its numbers.
            comment = line[:2000].lower()
            if block.rows and re.search(r"=|\blat\b", comment):
                yield block
                block = _Block([], {})
            block.comments.append(comment)
    yield block


def _settings(block: _Block) -> dict[str, float]:
    """Each `name = number` in the comments. The first counts: .fsp has LEN in km, then in s."""
    pairs = _SETTING.findall("\n".join(block.comments))
    return {name: float(value.replace(",", ".")) for name, value in reversed(pairs)}


def _names(block: _Block) -> list[str]:
    """The names above a block's columns, if it is one of subfaults."""
    for comment in reversed(block.comments):
        names = re.findall(r"[a-z][\w=]*", re.sub(r"\(.*?\)|\[.*?\]", " ", comment))
        if {"lat", "lon", "slip"} <= set(names):
            return names
    return []


def _subfaults(
    block: _Block, shared: Subfault, slip_unit: str, path: FilePath
) -> dict[int, Subfault]:
    """The block's rows. What they have no column for comes from `shared`."""
    names = _names(block)
    columns = {_COLUMNS[name]: names.index(name) for name in names if name in _COLUMNS}
    if missing := [name for name in _COLUMNS.values() if name not in columns | shared]:
        raise DataError(f"{path} gives no {missing[0]}, either in its header or as a column.")
    if unit := re.search(r"slip\s*(?:in |[(\[])(c?m)\b", "\n".join(block.comments)):
        slip_unit = unit[1]
    factors = {"depth": 1e3, "slip": _SLIP_UNITS[slip_unit]}
    mark = decimal_mark(cell for row in block.rows.values() for cell in row)
    width = max(max(columns.values()) + 1, len(next(iter(block.rows.values()), [])))
    subfaults = {}
    for number, row in block.rows.items():
        if len(row) != width:
            raise DataError(f"{path}, line {number} has {len(row)} values instead of {width}.")
        subfaults[number] = dict(shared)
        for quantity, index in columns.items():
            try:
                value = parse_value(quantity, row[index], mark, factors.get(quantity, 1.0))
            except ValueError as error:
                raise DataError(f"{path}, line {number}, column {quantity}: {error}.") from None
            subfaults[number][quantity] = value
    return subfaults


def _from_header(path: FilePath, **values: float | None) -> Subfault:
    """Sizes in km and angles that a segment's subfaults share, in metres and degrees."""
    shared = {}
    for quantity, value in values.items():
        is_size = quantity in ("length", "width")
        if value is None and is_size:
            raise DataError(f"{path}: the header does not give the {quantity} of a subfault.")
        try:
            if value is not None:
                shared[quantity] = parse_value(quantity, str(value), ".", 1e3 if is_size else 1)
        except ValueError as error:
            raise DataError(f"{path}, the header's {quantity}: {error}.") from None
    return shared


def _check_complete(found: int, announced: float | None, what: str, path: FilePath) -> None:
    if not found or (announced and found != announced):
        expected = f", but its header announces {announced:g}" if announced else ""
        raise DataError(f"{path} has {found} {what}{expected}. It may have been cut short.")


def _read_param(blocks: list[_Block], path: FilePath) -> dict[int, Subfault]:
    subfaults: dict[int, Subfault] = {}
    settings: dict[str, float] = {}
    outline, segments = None, 0
    for block in blocks:
        settings |= _settings(block)
        if not _names(block):
            outline = block
            continue
        segments += 1
        count = settings.get("nx", 0) * settings.get("ny", 0)
        _check_complete(len(block.rows), count, f"subfaults in segment {segments}", path)
        sizes = _from_header(path, length=settings.get("dx"), width=settings.get("dy"))
        segment = _subfaults(block, sizes, "cm", path)
        if outline and len(outline.rows) >= 4:
            _centre_in_outline(list(segment.values()), outline, path)
        subfaults |= segment
        outline = None
    _check_complete(segments, settings.get("fault_segments"), "segments", path)
    return subfaults


def _centre_in_outline(segment: list[Subfault], outline: _Block, path: FilePath) -> None:
    """Move a segment's points to the centres of their subfaults.

    UCSB lists centres. USGS lists one of a subfault's point sources, and which one has changed
    over the years. The outline is centred on the segment in all of them.
    """
    numbers, rows = list(outline.rows), list(outline.rows.values())[:4]
    mark = decimal_mark(cell for row in rows for cell in row)
    try:
        corners = np.array([[parse_number(cell, mark) for cell in row[:3]] for row in rows])
    except ValueError as error:
        raise DataError(f"{path}, lines {numbers[0]} to {numbers[-1]}: {error}.") from None
    lon, lat, depth = np.array([[s["lon"], s["lat"], s["depth"]] for s in segment]).T
    # In degrees, because the files' makers lay out their rectangles in degrees.
    east, north = _mean_turn(corners[:, 0], lon[0]) - _mean_turn(lon, lon[0]), corners[:, 1].mean()
    offset = {"lon": east, "lat": north - lat.mean()}
    offset["depth"] = 1e3 * corners[:, 2].mean() - depth.mean()
    moved = Projection(lon[0], lat[0]).to_metres(lon[0] + east, lat[0] + offset["lat"])
    distance = math.hypot(*map(float, moved), offset["depth"])
    if distance > 0.6 * math.hypot(segment[0]["length"], segment[0]["width"]):
        raise DataError(
            f"{path}: the subfaults lie {distance / 1e3:.0f} km from the middle of their "
            f"segment's outline on lines {numbers[0]} to {numbers[-1]}. One of the two is wrong."
        )
    for subfault in segment:
        for quantity, change in offset.items():
            subfault[quantity] += float(change)


def _mean_turn(lon: np.ndarray, start: float) -> float:
    return float(((lon - start + 180) % 360 - 180).mean())


def _read_fsp(
    blocks: list[_Block], path: FilePath, given: Point | None
) -> tuple[dict[int, Subfault], Point]:
    comments = blocks[0].comments
    first = next((k for k, line in enumerate(comments) if re.search(r"segment\s*#", line)), None)
    model = _settings(_Block(comments[:first], {}))
    if first is not None:
        blocks = [_Block(comments[first:], blocks[0].rows), *blocks[1:]]
    subfaults: dict[int, Subfault] = {}
    tops = []
    for number, block in enumerate(blocks, 1):
        own = _settings(block)
        count = own.get("nsbfs") or (model.get("nx", 0) * model.get("nz", 0) * (first is None))
        _check_complete(len(block.rows), count, f"subfaults in segment {number}", path)
        if not _names(block):
            raise DataError(f"{path} has no line of column names, such as % LAT LON Z SLIP.")
        shared = {
            "strike": own.get("strike", model.get("strk")),
            "dip": own.get("dip", model.get("dip")),
            "rake": None if "rake" in _names(block) else model.get("rake"),
            "length": own.get("dx", model.get("dx")),
            "width": own.get("dz", model.get("dz")),
        }
        segment = _subfaults(block, _from_header(path, **shared), "m", path)
        if first is not None and "len" in own and "wid" in own:
            _fit_sizes(list(segment.values()), 1e3 * own["len"], 1e3 * own["wid"], path)
        tops.append((own.get("z2top", model.get("htop")), segment))
        subfaults |= segment
    _check_complete(len(blocks), model.get("nsg") if first is not None else None, "segments", path)
    stated = re.search(r"coordinates are given for (?:the )?(.*?) of", "\n".join(comments))
    point = parse_point(stated[1], f"{path}: the point of a subfault") if stated else None
    point = agreed_point(point, given, path) or _point_from_depths(*tops[0])
    if point is None:
        raise DataError(
            f"{path} does not say which point of a subfault it gives. Look it up, and give "
            "fault_point='top' (usual at SRCMOD) or fault_point='centre' (usual at USGS)."
        )
    return subfaults, point


def _fit_sizes(segment: list[Subfault], length: float, width: float, path: FilePath) -> None:
    """Let subfaults fill their segment, where the header's one size for all segments does not."""
    area = sum(subfault["length"] * subfault["width"] for subfault in segment)
    if math.isclose(area, length * width, rel_tol=0.02):
        return
    rows = len({round(subfault["depth"]) for subfault in segment})
    if len(segment) % rows:
        raise DataError(
            f"{path}: {len(segment)} subfaults of the header's Dx and Dz do not fill their segment "
            f"of {length / 1e3:g} by {width / 1e3:g} km, so their size is not known."
        )
    for subfault in segment:
        subfault |= {"length": length * rows / len(segment), "width": width / rows}


def _point_from_depths(top_km: float | None, segment: dict[int, Subfault]) -> Point | None:
    """The point that puts the shallowest subfault at the header's depth to the top."""
    shallowest = min(segment.values(), key=lambda subfault: subfault["depth"])
    height = shallowest["width"] * math.sin(math.radians(shallowest["dip"]))
    for point in POINTS["top"], POINTS["centre"]:
        top = shallowest["depth"] - point.depth * height
        if top_km is not None and abs(top - 1e3 * top_km) < 0.1 * height:
            return point
    return None
