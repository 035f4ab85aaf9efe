"""What the two schemes share: the initial state, the time loop, gauges and threads."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .activity import Tiles, activate, make_tiles
from .basin import Array, Basin
from .muscl import DEPTH, SURFACE, Step, U, V, interior, padded_grid


class Fields(NamedTuple):
    """Cell averages on the basin's grid. On dry land the surface is the bed."""

    surface: Array
    depth: Array
    x_flow: Array
    y_flow: Array


class Series(NamedTuple):
    """The surface at each gauge after each step: `heights[step, gauge]`."""

    times: Array
    heights: Array


class Scheme(ABC):
    """A shallow-water simulation that starts from `surface` and the flows hu and hv.

    Where `surface` is below the bed, the land is dry. Threads do not change a bit of the result.
    Two options save work. Water that has never been further than `calm` from level zero is left
    alone. So is a cell once the time has passed its entry in `needed_until` (see
    `last_influence`): from then on only the gauges are right, not the fields.
    """

    #: dt (1/dx + 1/dy) times the fastest signal, on the basin's grid.
    _courant: float
    _tile_shape: tuple[int, int]

    def __init__(
        self,
        basin: Basin,
        surface: ArrayLike = 0.0,
        x_flow: ArrayLike = 0.0,
        y_flow: ArrayLike = 0.0,
        *,
        threads: int = 1,
        calm: float = 1e-14,
        needed_until: Array | None = None,
    ) -> None:
        if not isinstance(threads, int) or threads < 1:
            raise ValueError(f"threads must be a positive integer, not {threads!r}")
        self.basin, self.threads = basin, threads
        self.time, self.steps = 0.0, 0
        self._pool: ThreadPoolExecutor | None = None
        level = np.maximum(basin.field("surface", surface), basin.bed)
        flows = basin.field("x_flow", x_flow), basin.field("y_flow", y_flow)
        self._cells, self._bed = padded_grid(basin, level, *flows)
        cells = interior(self._cells, basin)
        moving = np.abs(level - np.maximum(basin.bed, 0.0)) > calm
        self._least_speed = math.sqrt(basin.gravity * max(cells[:, DEPTH].max(), basin.dry_depth))
        self._speed = self._least_speed
        if np.any(x_flow) or np.any(y_flow):
            current = np.abs(cells[:, U:]).max(axis=1)
            moving |= current > 0
            self._speed += 2 * current.max()
        self._absurd_speed = 100 * self._speed
        if needed_until is not None:
            needed_until = basin.field("needed_until", needed_until)
        self._tiles: Tiles = make_tiles(moving, needed_until, self._tile_shape, calm)
        self._prepare()

    def run(self, until: float, gauges: ArrayLike = ()) -> Series:
        """Advance to the time `until`, and return the surface at each (x, y) of `gauges`."""
        if not self.time <= until < math.inf:
            raise ValueError(f"until must be finite and at least {self.time:g}, not {until}")
        read = self._gauge_reader(*self.basin.locate(gauges))
        dx, dy = self.basin.spacing
        reach = self._courant / (1 / dx + 1 / dy)
        basin = self.basin
        constants = float(basin.gravity), float(basin.dry_depth), basin.boundary == "wall"
        times, heights = [self.time], [read()]
        with ThreadPoolExecutor(max(self.threads - 1, 1)) as self._pool:
            while self.time < until:
                later = min(self.time + reach / self._speed, float(until))
                dt = later - self.time
                activate(self._tiles, self.time)
                speed = self._step(Step(dt / dx, dt / dy, *constants))
                # A blow-up shows in the speed long before anything overflows.
                if not speed < self._absurd_speed:
                    raise FloatingPointError(
                        f"the solution blew up at t = {later:g} s; shocks and coasts need a limiter"
                    )
                self._speed = max(speed, self._least_speed)
                self.time, self.steps = later, self.steps + 1
                times.append(later)
                heights.append(read())
        self._pool = None
        return Series(np.array(times), np.array(heights))

    def fields(self) -> Fields:
        """The present state."""
        cells = interior(self._cells, self.basin)
        depth = cells[:, DEPTH].copy()
        return Fields(cells[:, SURFACE].copy(), depth, depth * cells[:, U], depth * cells[:, V])

    def _in_parallel(self, kernel: Callable[..., float], work: list[Array], *shared: Any) -> float:
        """The largest result of `kernel(*shared, work[part], part, parts)` over all parts."""
        if self.threads == 1:
            return kernel(*shared, work[0], 0, 1)
        assert self._pool is not None
        others = [
            self._pool.submit(kernel, *shared, work[part], part, self.threads)
            for part in range(1, self.threads)
        ]
        return max(kernel(*shared, work[0], 0, self.threads), *(job.result() for job in others))

    @abstractmethod
    def _prepare(self) -> None:
        """Set up the scheme's own arrays."""

    @abstractmethod
    def _step(self, step: Step) -> float:
        """Advance the active tiles, and return the speed of the fastest signal in them."""

    @abstractmethod
    def _gauge_reader(self, rows: Array, columns: Array) -> Callable[[], Array]:
        """A function that gives the present surface at these positions on the grid."""
