"""Filling the parameters into a command or a template."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..checks import shown, suggestion, unmasked
from ..levels.outputs import ShapeError

_BY_POSITION = "[0-9]+|theta"
_INDEX = r"(?:\[[0-9]+(?:, ?[0-9]+)*\])?"


class Placeholders:
    """Of theta, or of a dict, whose values in order then take the place of theta."""

    def __init__(self, theta: Any) -> None:
        named = isinstance(theta, Mapping)
        self._named = {str(name): unmasked(v) for name, v in theta.items()} if named else {}
        self._arrays = list(self._named.values()) if named else [theta]
        key = _BY_POSITION
        if named:  # any word, so that a misspelt name does not reach the solver as text
            names = "|".join([*map(re.escape, self._named), r"[^\W\d]\w*"])
            key += rf"|(?<!\$\{{)(?:{names}){_INDEX}"  # ${name} is a shell's
        self._pattern = re.compile(rf"\{{(\{{(?:{key})\}})\}}|\{{({key})\}}")

    @cached_property
    def every(self) -> list[str]:
        return [number for array in self._arrays for number in _written(array)]

    def words(self, word: str) -> list[str]:
        """An argument that is only a placeholder becomes an argument for each of its numbers."""
        match = self._pattern.fullmatch(word)
        if match and match[2]:
            return self._numbers(match[2], "command")
        return [self.filled(word, "command")]

    def filled(self, text: str, where: str) -> str:
        return self._pattern.sub(lambda m: m[1] or " ".join(self._numbers(m[2], where)), text)

    def _numbers(self, key: str, where: str) -> list[str]:
        name, _, index = key.removesuffix("]").rpartition("[")
        if key in self._named:
            return _written(self._named[key])
        if key == "theta":
            return self.every
        if key.isdigit():
            if int(key) < len(self.every):
                return [self.every[int(key)]]
            fault = f"theta has {len(self.every)} entries, counted from 0"
        elif name in self._named:
            try:
                return _written(self._named[name][tuple(map(int, index.split(",")))])
            except IndexError:
                fault = f"{name!r} has the shape {self._named[name].shape}, counted from 0"
        else:
            names = list(self._named)
            fault = f"the prior's names are {shown(names)}{suggestion(name or key, names)}"
        raise ShapeError(
            f"{where} holds {{{key}}}, but {fault}: "
            f"write {{{{{key}}}}} if the braces are meant as text"
        )


def _written(values: np.ndarray) -> list[str]:
    """At full precision. Whole numbers stay whole, and truth values are 0 and 1."""
    return list(map(repr, np.ravel(values * 1).tolist()))
