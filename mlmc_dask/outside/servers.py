"""Which of several equal servers to ask next."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from time import monotonic

_CROWDED = 1.4  # times the best response time seen; sharing a server doubles it
_TRIALS_IF_CROWDED = 0.5
_TRIALS_OTHERWISE = 0.03
_FIRST_CALLS = 6  # in which a worker cannot know yet what a free server is like
_REST_SECONDS = 30.0


class Servers:
    """One worker's choice. Workers cannot see each other, but they feel each other's queues.

    A worker stays with one server, now and then tries another, and moves if that was faster.
    """

    def __init__(self, urls: Sequence[str], rng: random.Random | None = None) -> None:
        self._rng = rng or random.Random()
        self._urls = list(urls)
        self._home = self._rng.choice(self._urls)
        self._usual = self._best = math.inf
        self._calls = 0
        self._failed_at = dict.fromkeys(urls, -math.inf)

    def in_order(self) -> list[str]:
        """All servers: the one to ask first, and last those that failed a moment ago."""
        order = [url for url in self._urls if url != self._home]
        self._rng.shuffle(order)
        restless = self._calls < _FIRST_CALLS or self._usual > _CROWDED * self._best
        trial = self._rng.random() < (_TRIALS_IF_CROWDED if restless else _TRIALS_OTHERWISE)
        order.insert(int(trial), self._home)
        long_ago = monotonic() - _REST_SECONDS
        return sorted(order, key=lambda url: max(self._failed_at[url], long_ago))

    def answered(self, url: str, seconds: float) -> None:
        self._calls += 1
        self._failed_at[url] = -math.inf
        if url == self._home and self._usual < math.inf:
            self._usual = (self._usual + seconds) / 2
        elif seconds < 0.8 * self._usual:
            self._home, self._usual = url, seconds
        self._best = min(self._best * 1.01, self._usual)  # forgets one lucky parameter

    def failed(self, url: str) -> None:
        self._failed_at[url] = monotonic()
        if url == self._home:
            self._usual = math.inf
