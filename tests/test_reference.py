"""Every public name has a full docstring, whose example runs."""

import doctest
import inspect
import re
from functools import cached_property

import numpy as np
import pytest
from scipy import stats
from support.manual import in_this_process

import mlmc_dask as ml

NAMES = sorted(set(ml.__all__) - {"__version__"})
# Of other classes only the constructor is public.
WITH_MEMBERS = ("Result", "Run", "Pools")
MADE_BY_THE_PACKAGE = {"Result", "Run", "SamplingProblem"}
RAISES_NOTHING = {
    *("Load", "LogNormal", "Poisson", "Pools.job_scripts", "Result.advice"),
    *("Run.done", "Run.status", "Run.stop"),
}


def documented(name):
    """The thing itself, and then its public members."""
    value = getattr(ml, name)
    members = [one for one in dir(value) if name in WITH_MEMBERS and not one.startswith("_")]
    return {name: value} | {f"{name}.{one}": getattr(value, one) for one in members}


def sections(value):
    text = value.__doc__ or ""  # not inherited, as inspect.getdoc would allow
    summary, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(text), flags=re.MULTILINE)
    return {"Summary": summary.strip(), **dict(zip(rest[::2], rest[1::2], strict=True))}


def entries(section):
    """The names in a section that have a description below them."""
    heads = re.findall(r"^(\S[^:\n]*)(?: : .*)?\n {4}\S", section, re.MULTILINE)
    return {name.strip("* ") for head in heads for name in head.split(",")}


def faults(name, value):
    parts = sections(value)
    if not parts["Summary"]:
        yield "no summary"
    if isinstance(value, property | cached_property):
        return
    if ">>>" not in parts.get("Examples", ""):
        yield "no example"
    if name in MADE_BY_THE_PACKAGE or (inspect.isclass(value) and issubclass(value, Exception)):
        return
    signature = inspect.signature(value)
    taken = set(signature.parameters) - {"self", "unknown"}
    told = entries(parts.get("Parameters", "") + parts.get("Other Parameters", ""))
    if taken != told:
        yield f"Parameters and the signature differ in {sorted(taken ^ told)}"
    returns = not inspect.isclass(value) and signature.return_annotation != "None"
    if returns != bool(entries(parts.get("Returns", ""))):
        yield "Returns does not match the signature"
    if (name in RAISES_NOTHING) == bool(entries(parts.get("Raises", ""))):
        yield "it needs either Raises or a place in RAISES_NOTHING"


@pytest.mark.parametrize("name", NAMES)
def test_a_docstring_is_complete(name):
    found = [f"{one}: {f}" for one, value in documented(name).items() for f in faults(one, value)]
    assert not found


def test_a_docstring_that_lacks_an_argument_is_caught():
    def function(given, forgotten) -> int:
        """Summary.

        Parameters
        ----------
        given : int
            Described.
        """

    found = list(faults("function", function))
    assert len(found) == 4
    assert "['forgotten']" in found[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_examples_run(name, tmp_path):
    text = "\n\n".join(inspect.cleandoc(value.__doc__) for value in documented(name).values())
    names = {"ml": ml, "np": np, "stats": stats}
    test, report = doctest.DocTestParser().get_doctest(text, names, name, None, 0), []
    with in_this_process(tmp_path):
        outcome = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)
