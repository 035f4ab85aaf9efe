"""The posterior mean by quadrature: with two parameters, an independent check on the sampler."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from .solver.basin import Array

Node = tuple[int, int]

_NEGLIGIBLE = 10.0  # below the highest log density: a Gaussian has 0.005% of its mass there
_WORTH_CLIMBING = 200.0


class Moments(NamedTuple):
    mean: Array
    std: Array
    evaluations: int


def posterior_moments(
    log_density: Callable[[Array], float],
    bounds: tuple[float, float, float, float],
    spacing: float,
    scan: int = 6,
) -> Moments:
    """Sum over a lattice within (x_min, x_max, y_min, y_max), leaving out what is negligible.

    Every `scan`-th node is evaluated. The search climbs from each local maximum among those, and
    spreads from the summits. The spacing should be near the least standard deviation, and a
    mode much narrower than the scan's spacing can be missed.
    """
    lower, upper = np.reshape(bounds, (2, 2)).T
    counts = np.maximum((upper - lower) // spacing, 1).astype(int)
    origin = (lower + upper - (counts - 1) * spacing) / 2

    @cache
    def value(node: Node) -> float:
        return float(log_density(origin + spacing * np.array(node)))

    def around(node: Node, stride: int = 1) -> Iterator[Node]:
        for i, j in itertools.product(*((k, k - stride, k + stride) for k in node)):
            if 0 <= i < counts[0] and 0 <= j < counts[1]:
                yield i, j

    def summit(node: Node) -> Node:
        while (higher := max(around(node), key=value)) != node:
            node = higher
        return node

    scanned = list(itertools.product(range(0, counts[0], scan), range(0, counts[1], scan)))
    floor = max(map(value, scanned)) - _WORTH_CLIMBING
    if floor == -np.inf:
        raise ValueError("the density is zero at every scanned node; take a smaller scan")
    pending = [
        summit(node)
        for node in scanned
        if value(node) > floor and max(around(node, scan), key=value) == node
    ]
    top, found = max(map(value, pending)), set(pending)
    while pending:
        if value(node := pending.pop()) > top - _NEGLIGIBLE:
            pending += [other for other in around(node) if other not in found]
            found.update(pending)
    nodes = sorted(found)
    points = origin + spacing * np.array(nodes)
    weights = np.exp([value(node) - top for node in nodes])
    mean = np.average(points, axis=0, weights=weights)
    variance = np.average((points - mean) ** 2, axis=0, weights=weights)
    return Moments(mean, np.sqrt(variance), value.cache_info().currsize)
