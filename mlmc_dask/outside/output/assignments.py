"""Lines such as `drag = 1.5 N` or `drag: 1.5`, and so also namelists and flat JSON."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ...checks import shown
from . import fields
from .lines import Line

_SIGN = re.compile(r"=|:(?=\s|$)|(?<=[\"']):")
_PUNCTUATION = str.maketrans("{}\"'", "    ")
_FRAME = re.compile(r"[\s{}\[\],]*|\s*(?:&\w+|/)\s*|[\s=_-]{3,}")
_WORD = re.compile(r"[^\s,;\[\]()]+")
_NAME = re.compile(r"(?:[^\W\d]|\|)(?!.*\s[+-]?[0-9]*\.[0-9]).*")


@dataclass
class _Entry:
    """A name, which is empty for a line of other text, and its value as written."""

    name: str
    parts: list[tuple[Line, str]]
    unit: str = ""
    depth: int = 0  # of open brackets

    @property
    def line(self) -> Line:
        return self.parts[0][0]

    def add(self, line: Line, text: str) -> None:
        self.parts.append((line, text))
        self.depth += text.count("[") - text.count("]")

    def goes_on(self) -> bool:
        """After one whole number, as in `n = 3`, the lines below may be something else."""
        first = self.parts[0][1]
        return self.depth > 0 or first.endswith(",") or len(_WORD.findall(first)) != 1

    def values(self, has_points: bool) -> list[float]:
        values: list[float] = []
        if len(self.parts) > 1 and not self.goes_on() and "[" not in self.parts[0][1]:
            raise self.parts[1][0].error(
                f"may or may not belong to {self.name!r} above it: give it a name of its own, "
                "or read a table by its positions, as in columns=[0, 1]"
            )
        for line, text in self.parts:
            try:
                if text.strip(" ,;").lower() in fields.MISSING:
                    values.append(math.nan)
                elif _WORD.search(text):
                    values += fields.numbers_in(text, has_points)
                fields.check_count(values)
            except ValueError as error:
                raise line.error(error) from None
        if not values or self.depth > 0:
            raise self.line.error(f"gives no whole value for {self.name!r}: {fields.WAYS_OUT}")
        return values


def is_assignment(line: Line) -> bool:
    return any(fields.starts_with_value(value) for _, value, _ in _split(line.text))


def names_in(lines: list[Line]) -> list[str]:
    """Those that are given a number."""
    if not any(_SIGN.search(line.text) for line in lines):
        return []
    return [
        entry.name
        for entry in _entries(lines)
        if entry.name and any(fields.starts_with_value(text) for _, text in entry.parts)
    ]


def has(lines: list[Line], names: Sequence[str]) -> bool:
    known = {form for name in names_in(lines) for form in (name, fields.without_unit(name))}
    return known.issuperset(names)


def from_labels(lines: list[Line], names: Sequence[str]) -> list[Line]:
    """With `drag 1.5` as `drag = 1.5`. That is too like a log to be read unasked."""
    label = re.compile(rf'^\s*"?({"|".join(map(re.escape, names))})"?(?:\s*[,;]|\s+(?![\s=:]))')
    return [line._replace(text=label.sub(r"\1 = ", line.text)) for line in lines]


def read_all(lines: list[Line]) -> list[float]:
    entries = _entries(lines)
    for line in lines:
        line.check_is_no_failure()
    while not entries[0].name and not fields.starts_with_value(entries[0].line.text):
        if _SIGN.search(entries.pop(0).line.text):  # no title, but a value that went wrong
            raise lines[0].error(f"is no `name = number`: {fields.WAYS_OUT}")
    for entry in entries:
        if not entry.name:
            raise entry.line.error(f"is no `name = number`, as other lines are: {fields.WAYS_OUT}")
    return _values(entries, lines)


def read(lines: list[Line], names: Sequence[str]) -> list[float]:
    """A name that comes again starts another row."""
    entries, found = _entries(lines), []
    for name in names:
        exact = [entry for entry in entries if entry.name == name]
        found.append(exact or [e for e in entries if fields.without_unit(e.name) == name])
        if len(meant := {entry.name for entry in found[-1]}) > 1:
            raise ValueError(f"{name!r} may be any of {shown(sorted(meant))}: give the full name")
    if len({len(one) for one in found}) > 1:
        counts = {name: len(one) for name, one in zip(names, found, strict=True)}
        raise ValueError(f"its names do not come equally often ({shown(counts)})")
    return _values([entry for row in zip(*found, strict=True) for entry in row], lines)


def _values(entries: list[_Entry], lines: list[Line]) -> list[float]:
    has_points = any("." in line.text for line in lines)
    units: dict[str, str] = {}
    values: list[float] = []
    for entry in entries:
        values += entry.values(has_points)
        fields.check_count(values)
        if units.setdefault(entry.name, entry.unit) != entry.unit:
            raise entry.line.error(f"changes the unit of {entry.name!r}: write it in one unit")
    return values


def _entries(lines: list[Line]) -> list[_Entry]:
    entries: list[_Entry] = []
    for line in lines:
        last = entries[-1] if entries and entries[-1].name else None
        if found := list(_split(line.text)):
            for name, value, unit in found:
                entries.append(_Entry(name, [], unit))
                entries[-1].add(line, value)
        elif last and (last.depth > 0 or fields.starts_with_value(line.text)):
            last.add(line, line.text.translate(_PUNCTUATION).strip().removesuffix("/"))
        elif not _FRAME.fullmatch(line.text):
            entries.append(_Entry("", [(line, line.text)]))
    return entries


def _split(text: str) -> Iterator[tuple[str, str, str]]:
    """The name, value and unit of each assignment on a line."""
    head, *parts = (part.translate(_PUNCTUATION).strip() for part in _SIGN.split(text))
    name = re.sub(r"^(?:&\w+\s|[\s\[])+", "", head)
    if not parts or not _NAME.fullmatch(name) or fields.starts_with_value(name):
        return
    for count, part in enumerate(parts, 1):
        text_at = next((w.start() for w in _WORD.finditer(part) if not fields.is_value(w[0])), None)
        value = part[:text_at].rstrip(" ([") if text_at is not None else part
        rest, following = part[len(value) :].strip(), ""
        if count < len(parts):
            rest, following = ("", rest) if value.endswith((",", ";")) else _unit_and_name(rest)
        else:
            rest = rest.removesuffix("/").rstrip(" ,;]" if "[" not in rest else " ,;")
        if rest and not (value and fields.is_unit(rest)):
            value, rest = f"{value} {rest}", ""  # to be refused, if it is asked for
        if count < len(parts) and not _NAME.fullmatch(following):
            yield " ".join(name.split()), " = ".join(parts[count - 1 :]), ""
            return
        yield " ".join(name.split()), value, rest
        name = following


def _unit_and_name(text: str) -> tuple[str, str]:
    """Of what stands between one value and the next equals sign."""
    if match := re.fullmatch(r"(.*)[,;]([^,;)]*(?:\(.*\))?)", text):
        return match[1].strip(), match[2].strip()
    first, _, rest = text.partition(" ")
    return (
        (first, rest.strip())
        if rest.strip()[:1].isalpha() and fields.is_unit(first)
        else ("", text)
    )
