"""An event's relief and displacement as cell averages on the solver's grid."""

from numbers import Real
from typing import Literal

import numpy as np
from scipy.ndimage import gaussian_filter

from .data import Event
from .data.fields import Displacement
from .solver import cell_centres
from .solver.basin import Array, Extent

#: A number is the depth of a flat bottom, in metres.
Relief = Literal["flat", "smoothed", "full"] | float

_SAMPLES_ACROSS = 1000  # of the relief, at least, so that coarse cells get averages
_SMOOTHING = 1 / 160  # of the domain's width: half a cell of the paper's level 1


def bed(event: Event, shape: tuple[int, int], relief: Relief) -> Array:
    """The sea floor before the earthquake."""
    if relief == "flat":
        return np.full(shape, -_equivalent_depth(event))
    if isinstance(relief, Real) and relief > 0:
        return np.full(shape, -float(relief))
    if relief not in ("smoothed", "full"):
        raise ValueError(
            f"relief must be 'flat', 'smoothed', 'full' or a depth in metres, not {relief!r}"
        )
    samples = _samples(event, shape)
    if relief == "smoothed":
        samples = gaussian_filter(samples, _SMOOTHING * max(samples.shape), mode="nearest")
    return _cell_means(samples, shape)


def sea_share(event: Event, shape: tuple[int, int]) -> Array:
    """The part of each cell that lies below sea level."""
    return _cell_means(_samples(event, shape) < 0, shape)


def _samples(event: Event, shape: tuple[int, int]) -> Array:
    split = -(-_SAMPLES_ACROSS // max(shape))
    x, y = cell_centres(event.domain, (split * shape[0], split * shape[1]))
    return event.relief(x[None, :], y[:, None])


def _cell_means(samples: np.ndarray, shape: tuple[int, int]) -> Array:
    split = len(samples) // shape[0]
    return samples.reshape(shape[0], split, shape[1], split).mean(axis=(1, 3))


def source_centre(displacement: Displacement) -> Array:
    """The centroid of the uplift, or of the subsidence if nothing rises."""
    grid = displacement.grid
    weights = np.maximum(grid.values, 0.0) if grid.values.max() > 0 else -grid.values
    return np.array([(weights * grid.x).sum(), (weights * grid.y[:, None]).sum()]) / weights.sum()


def _equivalent_depth(event: Event) -> float:
    """The depth at which a wave takes as long from the source to the buoys as over the relief."""
    centre = source_centre(event.displacement)
    paths = np.array([(buoy.x, buoy.y) for buoy in event.buoys]) - centre
    x, y = (centre + np.linspace(0, 1, 200)[:, None, None] * paths).T
    depths = -event.relief(x, y)
    # A wave goes round land and shoals on the straight path, so they count as deeper water.
    slowness = (np.maximum(depths, depths.max() / 4) ** -0.5).mean(axis=1)
    return float(np.average(slowness, weights=np.hypot(*paths.T)) ** -2)


class Uplift:
    """The mean displacement in each cell, for any shift of the source.

    Differences of the displacement's running integral give exact averages. They keep the displaced
    volume on any grid and vary continuously with the shift, as point samples on wide cells do not.
    """

    def __init__(self, displacement: Displacement, extent: Extent, shape: tuple[int, int]) -> None:
        grid = displacement.grid
        self._source_edges = _edges_around(grid.x), _edges_around(grid.y)
        widths, heights = map(np.diff, self._source_edges)
        volumes = grid.values * widths * heights[:, None]
        self._integral = np.pad(volumes.cumsum(axis=0).cumsum(axis=1), (1, 0))
        self._edges = np.linspace(*extent[:2], shape[1] + 1), np.linspace(*extent[2:], shape[0] + 1)
        self._shape = shape

    def __call__(self, shift: Array) -> Array:
        means, window = self._integral, []
        for edges, source_edges, offset in zip(self._edges, self._source_edges, shift, strict=True):
            first, last = np.searchsorted(edges, source_edges[[0, -1]] + offset)
            cells = slice(max(first - 1, 0), min(last, len(edges) - 1))
            position = np.interp(
                edges[cells.start : cells.stop + 1] - offset,
                source_edges,
                np.arange(len(source_edges)),
            )
            k = np.minimum(position.astype(int), len(source_edges) - 2)
            at_edges = means[:, k] + (position - k) * (means[:, k + 1] - means[:, k])
            means = np.diff(at_edges).T / (edges[1] - edges[0])  # turned, for the other axis
            window.append(cells)
        uplift = np.zeros(self._shape)
        uplift[window[1], window[0]] = means
        return uplift


def _edges_around(nodes: Array) -> Array:
    return np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
