"""A command as users give it, turned into words that no shell ever sees."""

from __future__ import annotations

import os
import shlex
from collections.abc import Sequence
from numbers import Real
from typing import Any

from ..checks import shown

Command = str | os.PathLike[str] | Sequence[str | os.PathLike[str] | float]

_SHELL_WORDS = {"|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "&>", "2>&1"}


def as_words(command: Any, name: str, example: str) -> list[str]:
    """Text is split as a shell would split it. Path objects become absolute."""
    words = _split(command, name, example) if isinstance(command, str) else command
    words = [words] if isinstance(words, os.PathLike) else words
    if not isinstance(words, list | tuple) or not all(
        isinstance(word, str | os.PathLike | Real) for word in words
    ):
        raise TypeError(f"{name} must be a list of words, such as {example}, not {shown(command)}")
    if not words or words[0] == "":
        raise ValueError(f"{name} is empty: give the program and its arguments, such as {example}")
    return [os.path.abspath(w) if isinstance(w, os.PathLike) else str(w) for w in words]


def _split(command: str, name: str, example: str) -> list[str]:
    if os.sep in command and os.path.isfile(command):  # a program with spaces in its path
        return [command]
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise ValueError(
            f"{name}={shown(command)} cannot be split into words ({error}): "
            f"pass a list, such as {example}"
        ) from None
    for word in words:
        if word in _SHELL_WORDS:
            raise ValueError(
                f"{name} holds {word!r}, but runs without a shell: put the line in a script, "
                "or pass a list of words if it is meant as an argument"
            )
    return words
