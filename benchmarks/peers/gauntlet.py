"""The gauntlet's problems, which live with the tests, and a count of every solve of one."""

import copy
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

from truth.problems import PROBLEMS, learnt, modes

__all__ = ["PROBLEMS", "Counted", "learnt", "modes"]


class Counted:
    """An inverse problem that also counts the solves which a run leaves out of its table."""

    def __init__(self, level: Any) -> None:
        self.level, self.solves, self._forward = copy.copy(level), 0, level.forward
        self.level.forward = self

    def __call__(self, theta: Any) -> Any:
        self.solves += 1
        return self._forward(theta)
