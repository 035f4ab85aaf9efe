"""Every released name, argument and flag stays. Add lines to the list; never remove one.

`python tests/test_public_surface.py` adds those that are new.
"""

import argparse
import dataclasses
import inspect
from pathlib import Path

import mlmc_dask as ml
from mlmc_dask.cli import _parser

LIST = Path(__file__).with_name("public_surface.txt")
RELEASED = set(LIST.read_text().splitlines())


def arguments(name, function):
    """With the position of those that may be given by it, and whether each may be left out."""
    for position, one in enumerate(inspect.signature(function).parameters.values()):
        if one.kind in (one.KEYWORD_ONLY, one.POSITIONAL_OR_KEYWORD) and one.name != "self":
            place = "" if one.kind is one.KEYWORD_ONLY else f" at {position}"
            yield f"{name}({one.name}){place}"
            if one.default is not one.empty:
                yield f"{name}({one.name}) is optional"


def members(name, kind):
    for member in dir(kind):
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isfunction(getattr(kind, member)):
                yield from arguments(f"{name}.{member}", getattr(kind, member))


def surface():
    for name in ml.__all__:
        value = getattr(ml, name)
        yield f"ml.{name}"
        if name in ("Result", "Run"):  # which only the package makes
            yield from members(f"ml.{name}", value)
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield from (f"ml.{name} is a {base.__name__}" for base in value.__mro__[1:-1])
        elif callable(value) and name != "SamplingProblem":
            yield from arguments(f"ml.{name}", value)
    yield from arguments("ml.Pools.from_file", ml.Pools.from_file)
    yield from arguments("ml.Pools.job_scripts", ml.Pools.job_scripts)
    advice = inspect.signature(ml.Result.advice, eval_str=True).return_annotation
    yield from (f"advice.{field.name}" for field in dataclasses.fields(advice))
    actions = _parser()._actions
    commands = next(one for one in actions if isinstance(one, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            yield from (f"mlmc-dask {command} {flag}" for flag in action.option_strings)
            yield from [] if action.option_strings else [f"mlmc-dask {command} <{action.dest}>"]


def test_all_that_was_released_is_still_there():
    assert len(RELEASED) > 200
    assert not RELEASED - set(surface())


def test_nothing_has_become_required():
    present = set(surface())
    owners = {line.partition("(")[0] for line in RELEASED}
    added = {line.partition(")")[0] + ")" for line in present - RELEASED if "(" in line}
    of_old_calls = {one for one in added if one.partition("(")[0] in owners}
    known = {line.partition(")")[0] + ")" for line in RELEASED}
    assert all(f"{one} is optional" in present for one in of_old_calls - known)


if __name__ == "__main__":
    LIST.write_text("".join(f"{line}\n" for line in sorted(RELEASED | set(surface()))))
