"""Runs tinyDA in an environment of its own, because it needs NumPy 1."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
ENVIRONMENT = ROOT / ".venv-peers"
PYTHON = ENVIRONMENT / "bin" / "python"
# It imports Ray without declaring it. The solver gets the same compiler as in our own runs.
REQUIREMENTS = ["tinyDA==0.9.21", "ray", "matplotlib<3.10", f"numba=={version('numba')}"]


def _install() -> None:
    stamp, wanted = ENVIRONMENT / "requirements.txt", "\n".join(REQUIREMENTS)
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing tinyDA in {ENVIRONMENT.name}", file=sys.stderr)
    subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
    install = [PYTHON, "-m", "pip", "install", "--quiet", *REQUIREMENTS]
    subprocess.run(install, check=True, stdout=sys.stderr)
    stamp.write_text(wanted)


class TinyDA:
    """A child process that runs the functions of tinyda_side.py, while this one waits."""

    def __enter__(self) -> TinyDA:
        _install()
        variables = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
        variables["NUMBA_CACHE_DIR"] = str(ENVIRONMENT / "numba")
        self._child = subprocess.Popen(
            [PYTHON, "-P", Path(__file__).with_name("tinyda_side.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | variables,
        )
        return self

    def __exit__(self, *_: object) -> None:
        self._child.communicate()

    def call(self, function: str, **arguments: Any) -> Any:
        assert self._child.stdin is not None and self._child.stdout is not None
        # As lists, since the two versions of NumPy cannot read each other's pickles.
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in arguments.items()}
        pickle.dump((function, plain), self._child.stdin)
        self._child.stdin.flush()
        return pickle.load(self._child.stdout)
