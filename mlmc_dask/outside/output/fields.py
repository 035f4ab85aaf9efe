"""Single fields of text: numbers as C, Fortran and Windows spell them, and units."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from ...checks import shown

MOST_NUMBERS = 1 << 25
OWN_READER = "read it with a function of your own, as output="
WAYS_OUT = f"say what to read with columns=, start other lines with #, or {OWN_READER}"
EMPTY_FIELD = "has an empty field: write nan where there is no value"
MISSING = {"na", "<na>", "n/a", "#n/a", "null", "none", "missing"}

_MANTISSA = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_NUMBER = re.compile(rf"[+-]?(?:{_MANTISSA}(?:[edq][+-]?[0-9]+)?|nan|inf|infinity)", re.I)
_EXPONENT_LETTERS = str.maketrans("dqDQ", "eeee")
_WINDOWS_NAN = re.compile(r"[+-]?(?:nan\(\w*\)|1\.#(?:IND|QNAN|SNAN)0*(?:e\+0+)?)", re.I)
_WINDOWS_INF = re.compile(r"([+-]?)1\.#INF0*(?:e\+0+)?", re.I)
# Fortran drops the letter from an exponent of three digits, and may write 3*1.5 for a run.
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})")
_REPEAT = re.compile(r"([1-9][0-9]{0,6})\*([^*]+)")
_TOUCHING = re.compile(r"(?<=[0-9])(?=-[0-9]*\.)")  # fixed-width columns that a sign fills
DECIMAL_COMMA = re.compile(r"[+-]?[0-9]+,[0-9]+(?:[edq][+-]?[0-9]+)?", re.I)
_GROUPED = re.compile(r"[+-]?[0-9]{1,3}(?:,[0-9]{3})+\.[0-9]+")
_BRACKETS = str.maketrans('[]"', "   ")
# OpenFOAM's vectors. With a comma, Fortran and C++ mean a complex number.
_VECTOR = re.compile(r"(?<![^\s(,;])\(( *[^\s(),]+(?:\s+[^\s(),]+)+ *)\)")
_FIRST_FIELD = re.compile(r'[^\s,;|"\[\]()]+')
_SYMBOL = (
    r"(?:[pnuµμmcdhkMG]?(?:m|g|s|A|K|mol|Hz|N|Pa|J|W|C|V|F|S|T|H|L|l|Ω|bar|eV|rad|Wh)"
    r"|°[CF]?|%|h|d|t|min|hr|yr|sec|deg[CFK]?|atm|psi|ft|in|lbf?|dB|ppm|rpm|Ohm"
    r"|(?i:(?:kilo|centi|milli)?(?:second|minute|hour|day|year|met(?:er|re)|gram|degree|kelvin"
    r"|newton|pascal|joule|watt|volt)s?))(?:(?:\^|\*\*)?-?[0-9]|[²³])?"
)
_UNIT = re.compile(rf"(?:1/)?{_SYMBOL}(?:[/*.· ]{_SYMBOL}){{0,5}}|-")
_BRACKETED = re.compile(r"\[([^\[\]]*)\]|\(([^()]*)\)|<([^<>]*)>")


def without_brackets(text: str) -> str:
    text = text.translate(_BRACKETS)
    for _ in range(3 if "(" in text else 0):  # forces are vectors of vectors
        text = _VECTOR.sub(r" \1 ", text)
    return text.strip()


def fields_of(text: str) -> list[str]:
    """Separators at the end of a line are left out."""
    parts = re.split("[,;]", without_brackets(text).rstrip(",; \t"))
    return [field for part in parts for field in part.split() or [""]]


def numbers_in(text: str, has_points: bool) -> list[float]:
    """`has_points` says whether the file has decimal points, which makes commas separators."""
    check_commas(text, has_points)
    values: list[float] = []
    for field in fields_of(text):
        values += numbers(field)
        check_count(values)
    return values


def check_count(values: list[float]) -> None:
    if len(values) > MOST_NUMBERS:
        raise ValueError(f"takes it past the limit of {MOST_NUMBERS:,} numbers")


def check_commas(text: str, has_points: bool) -> None:
    words = re.split(r"[;\s]+", without_brackets(text)) if "," in text else []
    for word in words:
        # Beside other separators, a comma with no space after it is hardly one of them.
        decimal = DECIMAL_COMMA.fullmatch(word) and (len(words) > 1 or not has_points)
        if decimal or _GROUPED.fullmatch(word):
            raise ValueError(unclear_comma(word))


def unclear_comma(word: str) -> str:
    return (
        f"holds {shown(word)}, which may be one number or several: write decimal points and "
        'no thousands separators (try env={"LC_ALL": "C"}), or a space after each comma'
    )


def numbers(field: str) -> list[float]:
    if _NUMBER.fullmatch(field):
        return [float(field.translate(_EXPONENT_LETTERS))]
    if match := _BARE_EXPONENT.fullmatch(field):
        return [float(f"{match[1]}e{match[2]}")]
    if _WINDOWS_NAN.fullmatch(field):
        return [math.nan]
    if match := _WINDOWS_INF.fullmatch(field):
        return [float(f"{match[1]}inf")]
    if match := _REPEAT.fullmatch(field):
        return int(match[1]) * numbers(match[2])
    if "." in (parts := _TOUCHING.split(field))[0] and len(parts) > 1:
        return [value for part in parts for value in numbers(part)]
    if not field:
        raise ValueError(EMPTY_FIELD)
    if "**" in field:
        raise ValueError("holds asterisks for a number too wide for its Fortran format: widen that")
    if field in ("...", ".."):
        raise ValueError("holds '...' for numbers left out: write them all, as numpy.savetxt does")
    raise ValueError(f"holds {shown(field)}, which is not a number: {WAYS_OUT}")


def is_value(field: str) -> bool:
    """Whether it is a number, or stands in the place of one."""
    if _NUMBER.fullmatch(field):
        return True
    if field.lower() in MISSING or field.startswith("#") or set(field) in ({"*"}, {"."}):
        return True
    try:
        return bool(numbers(match[2] if (match := _REPEAT.fullmatch(field)) else field))
    except ValueError:
        return False


def starts_with_value(text: str) -> bool:
    first = _FIRST_FIELD.search(text)
    return is_value(first[0]) if first else text.strip() == '""'  # pandas' lone NaN


def is_unit(text: str) -> bool:
    if match := _BRACKETED.fullmatch(text):
        return not any(map(is_value, fields_of(text[1:-1]))) or match[0][1:-1] == "1"
    return _UNIT.fullmatch(text) is not None


def without_unit(name: str) -> str:
    return re.sub(r"(?<=\S) ?(?:\([^()]*\)|\[[^\[\]]*\])$", "", name)


def positions_in(width: int, columns: Sequence[int]) -> Sequence[int]:
    """All of them, if none is asked for."""
    for position in columns:
        if not -width <= position < width:
            raise ValueError(f"it has {width} columns, counted from 0, so no column {position}")
    return columns or range(width)
