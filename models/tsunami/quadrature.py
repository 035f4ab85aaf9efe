"""The posterior mean by quadrature: with two parameters, an independent check on the sampler."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .solver.basin import Array

Node = tuple[int, int]

_NEGLIGIBLE = 10.0  # below the highest log density: a Gaussian has 0.005% of its mass there
_WORTH_CLIMBING = 200.0
_WORTH_FOLLOWING = 3 * _NEGLIGIBLE  # a summit of the guide, which may misjudge its height


class Moments(NamedTuple):
    mean: Array
    std: Array
    evaluations: int


def posterior_moments(
    log_density: Callable[[Array], float],
    bounds: tuple[float, float, float, float],
    spacing: float | tuple[float, float],
    scan: int = 6,
    guide: Callable[[Array], float] | None = None,
) -> Moments:
    """Sum over a lattice within (x_min, x_max, y_min, y_max), leaving out what is negligible.

    Every `scan`-th node is evaluated. The search climbs from each local maximum among those, and
    spreads from the summits. The spacing, one for both axes or one for each, should be near the
    standard deviation along it. A mode much narrower than the scan's spacing can be missed.

    `guide` is a cheaper log density with the same modes. It takes over the scan and the climbs,
    so that `log_density` is evaluated only from the guide's summits on.
    """
    lower, upper = np.reshape(bounds, (2, 2)).T
    steps = np.asarray(spacing)
    counts = np.maximum((upper - lower) // steps, 1).astype(int)
    origin = (lower + upper - (counts - 1) * steps) / 2

    def on_the_lattice(function: Callable[[Array], float]) -> Any:
        return cache(lambda node: float(function(origin + steps * np.array(node))))

    value = on_the_lattice(log_density)
    rough = value if guide is None else on_the_lattice(guide)

    def around(node: Node, stride: int = 1) -> Iterator[Node]:
        for i, j in itertools.product(*((k, k - stride, k + stride) for k in node)):
            if 0 <= i < counts[0] and 0 <= j < counts[1]:
                yield i, j

    def summit(node: Node, height: Callable[[Node], float]) -> Node:
        while (higher := max(around(node), key=height)) != node:
            node = higher
        return node

    scanned = list(itertools.product(range(0, counts[0], scan), range(0, counts[1], scan)))
    floor = max(map(rough, scanned)) - _WORTH_CLIMBING
    if floor == -np.inf:
        raise ValueError("the density is zero at every scanned node; take a smaller scan")
    summits = [
        summit(node, rough)
        for node in scanned
        if rough(node) > floor and max(around(node, scan), key=rough) == node
    ]
    floor = max(map(rough, summits)) - _WORTH_FOLLOWING
    pending = [summit(node, value) for node in summits if rough(node) > floor]
    top, found = max(map(value, pending)), set(pending)
    while pending:
        if value(node := pending.pop()) > top - _NEGLIGIBLE:
            pending += [other for other in around(node) if other not in found]
            found.update(pending)
    nodes = sorted(found)
    points = origin + steps * np.array(nodes)
    weights = np.exp([value(node) - top for node in nodes])
    mean = np.average(points, axis=0, weights=weights)
    variance = np.average((points - mean) ** 2, axis=0, weights=weights)
    return Moments(mean, np.sqrt(variance), value.cache_info().currsize)
