"""Progress while a run goes: bars in a terminal, lines in a log, a live table in a notebook."""

from __future__ import annotations

import sys
from typing import Any

from tqdm import tqdm

_LOG_SECONDS = (5.0, 300.0)
_PATIENCE_SECONDS = 5.0
_BAR = "{desc} {percentage:3.0f}%|{bar}| {n:,}/{total:,} steps{postfix}"


class Display:
    """Shows nothing, except what a run without workers is waiting for."""

    shows_estimate = False

    def __init__(self) -> None:
        self._waiting_since: float | None = None
        self._said: set[str] = set()

    def show(self, status: dict[str, Any]) -> None:
        if not status["waiting_for"]:
            self._waiting_since = None
        elif self._waiting_since is None:
            self._waiting_since = status["seconds"]
        elif status["seconds"] - self._waiting_since > _PATIENCE_SECONDS:
            self._say_once(f"Waiting for {status['waiting_for']}")

    def close(self, status: dict[str, Any] | None) -> None:
        pass

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            tqdm.write(text, file=sys.stderr)


class _Bars(Display):
    def __init__(self) -> None:
        super().__init__()
        self._bars: list[tqdm] = []

    def show(self, status: dict[str, Any]) -> None:
        super().show(status)
        if status["dashboard"]:
            self._say_once(f"Dashboard: {status['dashboard']}")
        self._draw(status)

    def _draw(self, status: dict[str, Any]) -> None:
        if not self._bars:
            self._bars = [
                tqdm(
                    desc=f"level {level['level']}",
                    total=1,
                    position=row,
                    bar_format=_BAR,
                    dynamic_ncols=True,
                )
                for row, level in enumerate(status["levels"])
            ]
        for bar, level in zip(self._bars, status["levels"], strict=True):
            bar.n, bar.total = level["steps"], max(level["total_steps"], 1)
            bar.set_postfix_str(_remark(status, level))

    def close(self, status: dict[str, Any] | None) -> None:
        for bar in self._bars:
            bar.close()


class _Lines(_Bars):
    """The same bars, whole and ever more seldom, where the cursor cannot move."""

    _next = _LOG_SECONDS[0]

    def _draw(self, status: dict[str, Any]) -> None:
        if status["seconds"] >= self._next:
            self._next = status["seconds"] + min(
                max(status["seconds"] / 2, _LOG_SECONDS[0]), _LOG_SECONDS[1]
            )
            self.close(status)

    def close(self, status: dict[str, Any] | None) -> None:
        for level in status["levels"] if status else ():
            assert status is not None
            line = tqdm.format_meter(
                level["steps"],
                max(level["total_steps"], 1),
                0,
                prefix=f"[{tqdm.format_interval(status['seconds'])}] level {level['level']}",
                ascii=True,
                bar_format=_BAR.replace("{bar}", "{bar:20}"),
                postfix=_remark(status, level),
            )
            print(line, file=sys.stderr, flush=True)


class _Notebook(Display):
    shows_estimate = True

    def __init__(self) -> None:
        from IPython.display import HTML, display

        super().__init__()
        self._handle = display(HTML("Starting"), display_id=True)

    def show(self, status: dict[str, Any]) -> None:
        from IPython.display import HTML

        from .report.status import status_html

        self._handle.update(HTML(status_html(status)))

    def close(self, status: dict[str, Any] | None) -> None:
        if status is not None:
            self.show(status)


def _remark(status: dict[str, Any], level: dict[str, Any]) -> str:
    parts = [status["phase"]] if status["phase"] != "sampling" else []
    if level["acceptance"] is not None:
        parts.append(f"{level['acceptance']:.0%} accepted")
    if status["seconds_left"] and level["steps"] < level["total_steps"]:
        parts.append(f"{tqdm.format_interval(status['seconds_left'])} left")
    return ", ".join(parts)


def display_for(progress: bool) -> Display:
    if not progress:
        return Display()
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _Notebook()
    return _Bars() if sys.stderr.isatty() else _Lines()
