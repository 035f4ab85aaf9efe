"""Calls a benchmark's function with today's package and with that of the first release."""

from __future__ import annotations

import importlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

FIRST_RELEASE = "66afef2"
ROOT = Path(__file__).resolve().parents[2]


@contextmanager
def both_releases(module: str, function: str) -> Iterator[list[Callable[..., Any]]]:
    """The first release's, then today's. Each has a process of its own, and the same solvers."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "mlmc_dask"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        children = [
            subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, module, function],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env=os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT / 'benchmarks'}"},
            )
            for tree in (folder, ROOT)
        ]
        yield [partial(_call, stack.enter_context(child)) for child in children]


def _call(child: subprocess.Popen[str], *arguments: Any) -> Any:
    assert child.stdin is not None and child.stdout is not None
    print(json.dumps(arguments), file=child.stdin, flush=True)
    return json.loads(child.stdout.readline())


def _serve(module: str, function: str) -> None:
    from threadpoolctl import threadpool_limits

    import mlmc_dask

    tree = os.environ["PYTHONPATH"].split(os.pathsep)[0]
    assert Path(mlmc_dask.__file__).is_relative_to(tree), "the other release was imported"
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # cores of a shared host differ
    call = getattr(importlib.import_module(module), function)
    with threadpool_limits(1):
        for line in sys.stdin:
            print(json.dumps(call(*json.loads(line))), flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
