"""Chains that wait for each other, so that a batched model sees all their candidates at once.

Advancing a chain is a generator for this alone: it yields what it wants evaluated on a batched
level, and yields nothing on any other.
"""

from __future__ import annotations

from collections.abc import Callable, Generator

from ..checks import Array
from ..levels.model import Evaluation

Requests = tuple[int, list[Array]]
Steps = Generator[Requests, list[Evaluation], None]


def together(members: list[Steps], out_of_time: Callable[[], bool]) -> Steps:
    waiting: dict[Steps, Requests] = {}

    def resume(member: Steps, answers: list[Evaluation] | None) -> None:
        try:
            waiting[member] = next(member) if answers is None else member.send(answers)
        except StopIteration:
            waiting.pop(member, None)

    try:
        for member in members:
            resume(member, None)
        while waiting:
            # The coarsest first: chains that got ahead wait there for a full finer batch.
            level = min(request[0] for request in waiting.values())
            batch = [(m, thetas) for m, (at, thetas) in waiting.items() if at == level]
            answers = iter((yield level, [theta for _, thetas in batch for theta in thetas]))
            for member, thetas in batch:
                resume(member, [next(answers) for _ in thetas])
            if out_of_time():
                return
    finally:
        for member in members:
            member.close()
