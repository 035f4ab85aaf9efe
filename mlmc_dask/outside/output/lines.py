"""Bytes as lines of text, without comments and without what R and pandas add when they print."""

from __future__ import annotations

import codecs
import re
from typing import NamedTuple

from ...checks import shown
from .fields import OWN_READER, starts_with_value

_MARKS = [  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PLAIN = str.maketrans({"\ufeff": "", "\x1a": "", "−": "-", "\xa0": " "})
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_NUMPY_SCALAR = re.compile(r"np\.(?:float|int)[0-9]+\(([^()]*)\)")
# Windows writes 1.#INF and spreadsheets #N/A where a number belongs: those start no comment.
_COMMENT = re.compile(
    r"(?=[#!/%])((?<!1\.)#(?!N/A|DIV/0|(?:NUM|VALUE|REF)!|NAME\?)|//|(?<!\S)%"
    r"|(?<!#DIV/0)(?<!#VALUE)(?<!#NUM|#REF)!).*"
)
_R_VECTOR = re.compile(r"\s*\[([0-9]{1,9})\](?=\s+[^\s\[\],])")
_R_ROW = re.compile(r"\s*\[[0-9]+,\](?=\s)")
_R_COLUMNS = re.compile(r"(?:\s*\[,[0-9]+\])+\s*")
_R_ITEM = re.compile(r"\[\[[0-9]+\]\]|\$([\w.]+)")
_SERIES_END = re.compile(r"(?:Name: .*, )?dtype: \w+")
_FAILURE = re.compile(
    r"\b(?:diverg(?:ed|es|ing)|fail(?:ed|s|ure)?|abort(?:ed|ing)?|fatal|warning|exception"
    r"|(?:no|not|non|un)[ _-]?converge\w*|crash(?:ed)?|killed|stopp(?:ed|ing)|terminated"
    r"|cancell?ed|interrupted|singular|unstable|invalid|illegal|infeasible|overflow|underflow"
    r"|bl[oe]w[ -]?up|time(?:d[ -])?out|exceeded|detected|too (?:many|small|large)"
    r"|cannot|could not|unable|segmentation|segfault|traceback)\b"
    r"|^\W*(?-i:Error|ERROR|ERR|STOP)\b(?:\W*$|\s*:|\s+(?:at|in|on|code|while|[0-9]+)\b)",
    re.I,
)


class Line(NamedTuple):
    number: int
    raw: str
    text: str  # without its comment

    def error(self, words: object) -> ValueError:
        return ValueError(f"line {self.number} ({shown(self.raw.strip())}) {words}")

    def check_is_no_failure(self) -> None:
        """A solver that gives up may say so, write zeros and still exit with status 0."""
        if _FAILURE.search(self.text):
            raise self.error(
                "is not a number, and reads like the report of a failure: if it is a title or "
                "a name, say what to read with columns="
            )


def lines_of(content: bytes) -> list[Line]:
    """Those that are not blank."""
    text = _NUMPY_SCALAR.sub(r"\1", _COLOUR.sub("", _decoded(content).translate(_PLAIN)))
    lines = [
        Line(number, raw, _COMMENT.sub("", raw))
        for number, raw in enumerate(re.split(r"\r\n|\r|\n", text), 1)
        if raw.strip()
    ]
    return _without_series_index(_without_r_labels(lines))


def _decoded(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:  # code pages differ in names and comments only
        text = content.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    if "\0" in text:
        raise ValueError(f"it is binary, or UTF-16 without a byte-order mark: {OWN_READER}")
    return text


def _without_r_labels(lines: list[Line]) -> list[Line]:
    plain: list[Line] = []
    following = 1
    for line in lines:
        text = line.text
        label = _R_VECTOR.match(text) or _R_ROW.match(text)
        if label and (starts_with_value(text[label.end() :]) or '"' in text):
            text = " " * label.end() + re.sub(r" NA\b", " nan", text[label.end() :])
            if label.re is _R_VECTOR:
                if int(label[1]) not in (1, following):
                    raise line.error(f"starts with [{label[1]}], which may be a number or a label")
                following = int(label[1]) + len(text.split())
            if plain and (item := _R_ITEM.fullmatch(plain[-1].text.strip())):
                plain[-1] = plain[-1]._replace(text=f"{item[1]} =" if item[1] else "")
        elif _R_COLUMNS.fullmatch(text):
            text = re.sub(r"\[,([0-9]+)\]", r"  V\1", text)
        plain.append(line if text is line.text else line._replace(text=text))
    return plain


def _without_series_index(lines: list[Line]) -> list[Line]:
    if not lines or not _SERIES_END.fullmatch(lines[-1].text.strip()):
        return lines
    if any(len(line.text.split()) != 2 for line in lines[:-1]):
        raise lines[-1].error("ends a pandas Series that is not plain: write it with to_csv")
    return [line._replace(text=line.text.split()[1]) for line in lines[:-1]]
