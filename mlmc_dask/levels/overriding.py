"""Letting a subclass's methods take the place of the functions that a constructor is given."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any


class Given:
    """Stands in a class for a function that its instances are given, so that `super()` finds it."""

    def __set_name__(self, owner: type[Any], name: str) -> None:
        self._owner, self._name = owner, name

    def __get__(self, instance: Any, kind: type | None = None) -> Any:
        if instance is None:
            return self
        given = vars(instance).get("_given", {}).get(self._name)
        if given is None:
            return getattr(super(self._owner, instance), self._name, None)  # a mixin's
        return given

    def __call__(self, instance: Any, *arguments: Any) -> Any:
        return self.__get__(instance)(*arguments)


def give(problem: Any, **functions: Callable[..., Any] | None) -> None:
    """Make attributes of the functions, but for those that the problem's class overrides."""
    problem._given = functions
    for name, function in functions.items():
        found = getattr(type(problem), name)
        if isinstance(found, Given) or not callable(found):
            setattr(problem, name, function)


def overrides(problem: Any, kind: type, name: str) -> bool:
    """Whether a method of `kind` was replaced, in a subclass or on the object."""
    method = getattr(problem, name)
    return getattr(method, "__func__", None) is not getattr(kind, name)
