"""Text files as people save them: any common encoding, line end and decimal mark."""

import codecs
import gzip
import io
import math
import os
import re
import unicodedata
import zlib
from collections.abc import Iterable

from .files import DataError, FilePath, first_bytes

MAX_TEXT_BYTES = 32_000_000

_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive (unpack it first) or a spreadsheet workbook",
    b"\xd0\xcf\x11\xe0": "a spreadsheet workbook",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"\x89HDF": "a NetCDF file",
    b"II*\0": "a TIFF image",
    b"MM\0*": "a TIFF image",
    b"%PDF": "a PDF document",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
_DASHES = re.compile("[\u2212\u2013]")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's errors, such as #VALUE! and #N/A, are bad values and not comments.
_COMMENT = re.compile(r"""(^[\s"]*|\s)(?!#[A-Z/0]+[!?]|#N/A)[#%!].*""")
_SPACES = str.maketrans(";|\"'", "    ")
_COMMA_NUMBER = re.compile(r"[^,]+|[-+]?\d+,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ .,'’]\d{3})+")


def read_lines(path: FilePath, limit: int = MAX_TEXT_BYTES) -> list[str]:
    """The lines of a text file, which may be gzipped."""
    too_long = DataError(
        f"{path} holds more than the limit of {limit // 10**6} MB of text. "
        "Cut it down to the event."
    )
    if os.path.isfile(file := os.path.expanduser(path)) and os.path.getsize(file) > limit:
        raise too_long
    content = first_bytes(path, limit + 1)
    packed = content.startswith(b"\x1f\x8b")
    if packed:
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limit + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"{path} is a damaged gzip file: {error}.") from None
    for signature, kind in _NOT_TEXT.items():
        if content.startswith(signature):
            advice = "Unpack it first." if packed else "Plain text or CSV is needed here."
            raise DataError(f"{path} is {kind}{', gzipped' * packed}. {advice}")
    if len(content) > limit:
        raise too_long
    text = _decode(content)
    if "\0" in text:
        raise DataError(f"{path} is a binary file, but plain text or CSV is needed here.")
    if not text.isascii() or "\x1a" in text:
        text = _DASHES.sub("-", _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)))
    if text.lstrip()[:14].lower().startswith(("<!doctype html", "<html")):
        raise DataError(f"{path} is a web page, not data. Save the data as plain text.")
    return text.replace("\r\r\n", "\n").splitlines()


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    head = content[:200]
    for encoding, high_bytes in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return content.decode(encoding, "replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        # Only digits and column names are read, and all code pages agree on those.
        return content.decode("cp1252", "replace")


def without_comment(line: str) -> str:
    return _COMMENT.sub("", line)


def split_numbers(line: str) -> list[str]:
    """The cells of a line of numbers. A comma divides them unless it is a decimal comma."""
    cells = line.translate(_SPACES).split()
    if "," in line and not (len(cells) > 1 and all(map(_COMMA_NUMBER.fullmatch, cells))):
        return line.translate(_SPACES).replace(",", " ").split()
    return cells


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first number that settles it; 1,234 and 1.234 do not."""
    for cell in cells:
        marks = re.findall("[.,]", cell)
        if len(set(marks)) == 2 or (len(marks) == 1 and not _MAYBE_THOUSANDS.fullmatch(cell)):
            return marks[-1]
    return None


def parse_number(cell: str, mark: str | None) -> float:
    """A finite number written with the decimal mark of its file; else a ValueError saying why."""
    if mark is None and "," in cell and _MAYBE_THOUSANDS.fullmatch(cell):
        raise ValueError(
            f"{cell!r} could be {cell.replace(',', '.')} or {cell.replace(',', '')}; "
            "write one of those"
        )
    whole, _, fraction = cell.partition(mark or ".")
    if not whole.isdigit() and _GROUPED.fullmatch(whole):
        whole = re.sub("[ .,'’]", "", whole)
    try:
        number = float(f"{whole}.{fraction}" if fraction else whole)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        other_mark = "." if mark == "," else ","
        hint = f" with the file's decimal mark {mark!r}" if mark and other_mark in cell else ""
        raise ValueError(f"{cell!r} is not a number{hint}" if cell else "the value is missing")
    return number
