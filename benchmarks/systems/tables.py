"""Markdown on standard output, progress on standard error."""

import statistics
import sys
from collections.abc import Iterable, Sequence


def spread(values: Iterable[float], form: str = ".2f") -> str:
    """The median, with the least and the greatest."""
    values = sorted(values)
    middle = format(statistics.median(values), form)
    return f"{middle} ({values[0]:{form}} to {values[-1]:{form}})" if len(values) > 1 else middle


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (headings, ["---"] * len(headings), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


def note(*words: object) -> None:
    print(*words, file=sys.stderr, flush=True)
