"""The inverse problem: where was the source, given the peaks at the buoys?"""

import sys
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from datetime import timedelta
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import mlmc_dask as ml

from .data import Event, event_from_files, read_displacement, shipped, tohoku
from .data.relief import read_relief
from .figures import plot_inversion
from .forward import BuoyModel, check_options


class _Hierarchy(NamedTuple):
    cells: tuple[int, int, int]
    #: Coarse levels are trusted less: factors on the finest level's errors of height and time.
    distrust: tuple[tuple[float, float], ...]
    sampling: dict[str, Any]


class _Options(dict[str, Any]):
    """Arguments of `ml.sample`. The command takes `learnt` unless it is told of three levels."""

    learnt: dict[str, Any]


_TOLERANCE_KM = 0.5
_PAPER = _Hierarchy(
    cells=(25, 79, 241),
    distrust=((1.5, 10 / 3), (1, 2), (1, 1)),
    sampling={"samples": [800, 450, 240], "subsampling": [25, 5], "burn_in": [100, 20, 5]},
)
_PAPER_DEPTH = 4950.0
# The flat bottom's posterior lies some 60 km from the others, and would feed them poorly. The error
# model moves it over, so coarse levels need less distrust and more of their proposals are accepted.
_REDUCED = _Hierarchy(
    cells=(25, 41, 79),
    distrust=((1.25, 2), (1, 4 / 3), (1, 1)),
    sampling={
        "samples": [5400, 900, 300],
        "subsampling": [6, 3],
        "burn_in": [100, 20, 5],
        "error_model": True,
    },
)
_START = 7.0, 7.0
_TOHOKU_DELAY = 142.0  # seconds from the earthquake to the start of the shipped event
_FILE_OPTIONS = ("relief", "source", "buoys", "origin_time", "epicentre")
_EVENT_OPTIONS = (
    *_FILE_OPTIONS,
    "domain_km",
    "shift_km",
    "end_time",
    "delay",
    "name",
    "fault_point",
)


def setup(
    paper: bool = False,
    *,
    event: Event | None = None,
    cells: Sequence[int] | None = None,
    height_std: float = 0.1,
    time_std: float = 0.75,
    scheme: str = "dg",
    boundary: str = "open",
    threads: int = 1,
    **files: Any,
) -> _Options:
    """The arguments of `ml.sample` for a three-level inversion, and a "figure" to draw its result.

    Args:
        paper: Use the paper's grids, likelihoods and sample counts, not the reduced ones.
        event: What to invert. By default the Tohoku tsunami, or the event that `files` describe.
        cells: Along the domain's longer side, over a flat bottom, smoothed relief and full relief.
        height_std: The error of a peak's height on the finest level, in metres.
        time_std: The error of a peak's time on the finest level, in minutes.
        scheme: "dg" for limited ADER-DG, or "fv" for finite volumes, which need more cells.
        boundary: "open", or "wall" to reflect as the paper's solver does.
        threads: For one solve on the finest level.
        files: Arguments of `event_from_files`. Without `origin_time` and `epicentre`, they
            replace parts of the Tohoku event.
    """
    if event is not None and files:
        raise ValueError(f"give an event or {', '.join(files)}, not both")
    hierarchy = _PAPER if paper else _REDUCED
    cells = hierarchy.cells if cells is None else cells
    if not isinstance(cells, list | tuple) or len(cells) != 3:
        raise ValueError(f"cells needs one number for each level, such as 25,41,79, not {cells!r}")
    for count in cells:
        check_options(count, scheme, boundary, threads)
    for name, value in ("height_std", height_std), ("time_std", time_std):
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise ValueError(f"{name} must be a positive number, not {value!r}")
    is_tohoku = event is None and "epicentre" not in files
    event = event or _event(files, paper)
    reliefs = _PAPER_DEPTH if paper and is_tohoku else "flat", "smoothed", "full"
    levels = [
        partial(
            _level,
            event,
            (height_std * height_factor, time_std * time_factor),
            cells=cells[level],
            relief=reliefs[level],
            scheme=scheme,
            boundary=boundary,
            threads=threads if level == 2 else 1,
        )
        for level, (height_factor, time_factor) in enumerate(hierarchy.distrust)
    ]
    lower, upper = _prior_bounds(event)
    start = _START if np.all((lower < _START) & (upper > _START)) else (lower + upper) / 2
    common = {
        "start": [float(value) for value in start],
        "seed": 1,
        "figure": partial(plot_inversion, event=event),
    }
    options = _Options(levels=levels, **deepcopy(hierarchy.sampling), chains=4, **common)
    # The paper's counts stay the default of its set-up.
    options.learnt = {"levels": [ml.Surrogate(), levels[-1]], **common}
    options.learnt |= {} if paper else {"tolerance": _TOLERANCE_KM}
    return options


def _prior_bounds(event: Event) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.reshape(event.shift_bounds, (2, 2)).T / 1e3
    return lower, upper


def _level(event: Event, errors: tuple[float, float], **model: Any) -> ml.InverseProblem:
    lower, upper = _prior_bounds(event)
    return ml.InverseProblem(
        BuoyModel(event, **model),
        prior=[stats.uniform(low, high - low) for low, high in zip(lower, upper, strict=True)],
        data=[buoy.peak_height for buoy in event.buoys]
        + [buoy.peak_time / 60 for buoy in event.buoys],
        noise_std=np.repeat(errors, len(event.buoys)),
        parameters=["x", "y"],
    )


def _event(files: dict[str, Any], paper: bool) -> Event:
    if unknown := [name for name in files if name not in _EVENT_OPTIONS]:
        raise ValueError(
            f"the tsunami model has no option {unknown[0]!r}; it has cells, height_std, time_std, "
            f"scheme, boundary, threads, {', '.join(_EVENT_OPTIONS)}"
        )
    if "origin_time" in files or "epicentre" in files:
        if missing := [name for name in _FILE_OPTIONS if name not in files]:
            raise ValueError(f"an event of your own also needs {', '.join(missing)}")
        return _announced(event_from_files(**files))
    # The rule against a source on land belongs to the paper's source and set-up.
    event = replace(tohoku(), offshore_only=paper or "source" not in files)
    if "buoys" in files:
        defaults: dict[str, Any] = {
            "relief": shipped.RELIEF_FILE,
            "source": shipped.SOURCE_FILE,
            "origin_time": event.start - timedelta(seconds=_TOHOKU_DELAY),
            "epicentre": (event.projection.lon, event.projection.lat),
            "domain_km": [metres / 1e3 for metres in event.domain],
            "shift_km": [metres / 1e3 for metres in event.shift_bounds],
            "delay": _TOHOKU_DELAY,
            "name": event.name,
        }
        own = event_from_files(**(defaults | files))
        return _announced(replace(own, offshore_only=event.offshore_only))
    if others := [name for name in files if name not in ("relief", "source", "fault_point")]:
        raise ValueError(f"{others[0]} applies only to an event with buoys of your own")
    if "relief" in files:
        event = replace(event, relief=read_relief(files["relief"], event.projection, event.domain))
    if "source" in files:
        source = read_displacement(files["source"], event.projection, files.get("fault_point"))
        event = replace(event, displacement=source)
    elif "fault_point" in files:
        raise ValueError("fault_point applies only to a source of your own")
    return event


def _announced(event: Event) -> Event:
    """Say which peaks were picked, before hours are spent on fitting them."""
    for buoy in event.buoys:
        peak = f"{buoy.peak_height:.3f} m at {buoy.peak_time / 60:.1f} min"
        print(f"Buoy {buoy.name}: the record peaks with {peak}", file=sys.stderr)
    return event
