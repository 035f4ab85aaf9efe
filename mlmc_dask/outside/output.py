"""Numbers from the text that solvers write. What could be misread is refused."""

from __future__ import annotations

import codecs
import re

import numpy as np

from ..checks import Array, shown

_MARKS = [  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PLAIN = str.maketrans({"\ufeff": " ", "\x1a": " ", "−": "-", "[": " ", "]": " ", '"': " "})
# Windows writes 1.#INF and spreadsheets #N/A where a number belongs: those start no comment.
_COMMENT = re.compile(r"((?<!1\.)#(?!N/A|DIV/0|(?:NUM|VALUE|REF)!|NAME\?)|!|//|(?<!\S)%).*")
_MANTISSA = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_NUMBER = re.compile(rf"[+-]?(?:{_MANTISSA}(?:[edq][+-]?[0-9]+)?|nan|inf|infinity)", re.I)
_WINDOWS_NAN = re.compile(r"[+-]?(?:nan\(\w*\)|1\.#(?:IND|QNAN|SNAN)0*(?:e\+0+)?)", re.I)
_WINDOWS_INF = re.compile(r"([+-]?)1\.#INF0*(?:e\+0+)?", re.I)
# Fortran drops the letter from an exponent of three digits, and may write 3*1.5 for a run.
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})")
_REPEAT = re.compile(r"([1-9][0-9]{0,6})\*([^*]+)")
_TOUCHING = re.compile(r"(?<=[0-9])(?=-[0-9]*\.)")  # fixed-width columns that a sign fills
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]+,[0-9]+(?:[edq][+-]?[0-9]+)?", re.I)
_GROUPED = re.compile(r"[+-]?[0-9]{1,3}(?:,[0-9]{3})+\.[0-9]+")
_MISSING = {"na", "n/a", "null", "none", "missing"}
_OWN_READER = "read it with a function of your own, as output="
_WAYS_OUT = f"start such lines with #, write the results to a file of their own, or {_OWN_READER}"


def read_numbers(content: bytes) -> Array:
    """All the numbers in reading order. A ValueError names the line that cannot be read."""
    lines = [
        (number, line)
        for number, raw in enumerate(re.split(r"\r\n|\r|\n", _decoded(content)), 1)
        if (line := _COMMENT.sub("", raw).translate(_PLAIN).strip()).strip(",; \t")
    ]
    names = _column_names(lines[0][1]) if lines else []
    header = lines.pop(0) if names else (0, "")
    if not lines:
        raise ValueError("it holds no numbers" + (f", only {shown(header[1])}" if names else ""))
    has_points = any("." in line for _, line in lines)
    values: list[float] = []
    for number, line in lines:
        try:
            _check_commas(line, has_points)
            for field in _fields(line):
                values += _numbers(field)
        except ValueError as error:
            raise ValueError(f"line {number} ({shown(line)}) {error}") from None
    if names and len(names) != len(_fields(lines[0][1])):  # a message, then, and not a header
        raise ValueError(f"line {header[0]} ({shown(header[1])}) is not a number: {_WAYS_OUT}")
    return np.array(values)


def _decoded(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    text = content.decode(encoding, errors="replace")  # other code pages differ in comments only
    if "\0" in text:
        raise ValueError(f"it is binary, or UTF-16 without a byte-order mark: {_OWN_READER}")
    return text


def _fields(line: str) -> list[str]:
    return re.split(r"\s*[,;]\s*|\s+", re.sub(r"[,;\s]+$", "", line))


def _column_names(line: str) -> list[str]:
    """Empty if the line cannot be a header."""
    names = re.split(r"\s*[,;\t]\s*", line.rstrip(",; \t"))
    names = names if len(names) > 1 else line.split()
    return names if all(map(_is_name, names)) else []


def _is_name(text: str) -> bool:
    words = text.split()
    numeric = any(_NUMBER.fullmatch(word) or _WINDOWS_NAN.fullmatch(word) for word in words)
    return text[:1].isalpha() and not numeric and text.lower() not in _MISSING


def _check_commas(line: str, has_points: bool) -> None:
    words = re.split(r"[;\s]+", line)
    for word in words:
        # Beside other separators, a comma with no space after it is hardly one of them.
        decimal = _DECIMAL_COMMA.fullmatch(word) and (len(words) > 1 or not has_points)
        if decimal or _GROUPED.fullmatch(word):
            raise ValueError(
                f"holds {word!r}, which may be one number or several: write decimal points and "
                'no thousands separators (try env={"LC_ALL": "C"}), or a space after each comma'
            )


def _numbers(field: str) -> list[float]:
    if _NUMBER.fullmatch(field):
        return [float(re.sub("[dqDQ]", "e", field))]
    if match := _BARE_EXPONENT.fullmatch(field):
        return [float(f"{match[1]}e{match[2]}")]
    if _WINDOWS_NAN.fullmatch(field):
        return [np.nan]
    if match := _WINDOWS_INF.fullmatch(field):
        return [float(f"{match[1]}inf")]
    if match := _REPEAT.fullmatch(field):
        return int(match[1]) * _numbers(match[2])
    if "." in (parts := _TOUCHING.split(field))[0] and len(parts) > 1:
        return [value for part in parts for value in _numbers(part)]
    if not field:
        raise ValueError("has an empty field: write nan where there is no value")
    if "**" in field:
        raise ValueError("holds asterisks for a number too wide for its Fortran format: widen that")
    if field == "...":
        raise ValueError("holds '...' for numbers left out: write them all, as numpy.savetxt does")
    raise ValueError(f"holds {shown(field)}, which is not a number: {_WAYS_OUT}")
