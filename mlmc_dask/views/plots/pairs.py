"""The corner plot: each parameter against its prior, and each pair against each other."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

from ...checks import Array, as_count
from ...levels.prior import SCORES
from ...results.findings import Findings
from ...results.parameters import noise_draws, parameter_draws, prior_quantiles
from ..report.style import level_colour
from ..words import SHARES, parameter_places, rounded
from .canvas import Canvas, NothingToDraw, canvas, label, legend, styled
from .draws import chosen_parameters, parameter_name

_USUAL, _MOST, _MOST_NOISES = 6, 12, 3  # rows
_COLOUR, _PRIOR, _MARK = level_colour(0), "#d9552e", "#3a3f47"
_MARGIN = 0.15  # of the draws' range, over which the prior goes on
_CLEARLY_NARROWER = 0.8


def pairs(result: Findings, parameters: Any = None, draws: int = 2000) -> Canvas:
    """Of the finest level, with at most `draws` dots in a panel. Unknown noise comes last."""
    record, most = result._record, as_count(draws, "draws")
    finest = len(record.names) - 1
    chosen = chosen_parameters(record, finest, parameters, _USUAL)
    if len(chosen) > _MOST:
        raise ValueError(f"parameters names {len(chosen)}, and a corner plot has room for {_MOST}")
    size, priors = record.choices.dimensions[finest], prior_quantiles(record)
    thetas = parameter_draws(result, np.arange(size))
    if not len(thetas):
        raise NothingToDraw("There are no draws yet.")
    if not np.isfinite(thetas).all():
        raise NothingToDraw("The draws have overflowed: see the warnings.")
    note = f"{len(chosen)} of {size:,} parameters" if len(chosen) < size else ""
    if note and parameters is None and priors is not None and record.estimator.markov:
        chosen, note = _most_narrowed(thetas, priors), f"{note}: those that the data narrow most"

    noise = dict(list(noise_draws(result).items())[:_MOST_NOISES])
    names = [*(parameter_name(record, finest, k) for k in chosen), *noise]
    columns = [*thetas.T[chosen], *noise.values()]
    places = [*parameter_places(result, np.array(chosen)).T]
    places += [np.quantile(values, SHARES) for values in noise.values()]
    count, every = len(names), math.ceil(len(thetas) / most)
    side = float(np.clip(9.5 / count, 1.45, 2.6))
    figure = canvas(max(count * side + 0.5, 5.0), max(count * side, 2.9) + 0.6)
    limits = [_limits(values) for values in columns]
    for row in range(count):
        for column in range(row + 1):
            axes = styled(figure.add_subplot(count, count, row * count + column + 1))
            axes.locator_params(nbins=4 if count > 3 else 5)
            if row > column:
                _dots(axes, columns[column][::every], columns[row][::every])
                axes.set(ylim=limits[row], ylabel="" if column else label(names[row], 16))
            else:
                _histogram(axes, columns[row], places[row], limits[row])
                low, middle, high = rounded(places[row])
                axes.set_title(f"{label(names[row], 14)}: {middle}\n{low} to {high}", size="small")
                if priors is not None and row < len(chosen):
                    _prior(axes, priors[:, chosen[row]], limits[row])
                elif row >= len(chosen) and (grids := _noise_priors(result)):
                    _prior(
                        axes, grids[row - len(chosen)].prior_quantiles(ndtr(SCORES)), limits[row]
                    )
            last = row == count - 1
            axes.set(xlim=limits[column], xlabel=label(names[column], 16) if last else "")
            axes.tick_params(labelbottom=last, labelleft=not column)
            axes.tick_params(axis="x", labelrotation=30 * (count > 3))
    keys: list[Any] = [Patch(color=_COLOUR, alpha=0.45, lw=0, label="posterior")]
    keys += [] if priors is None else [Line2D([], [], c=_PRIOR, label="prior")]
    keys.append(Line2D([], [], c=_MARK, lw=0.9, ls=":", label="median and 90% range"))
    legend(figure, keys)
    figure.align_labels()
    if note:
        figure.suptitle(note, size="medium")
    return figure


def _noise_priors(result: Findings) -> list[Any]:
    """A store has none of those of a user's own likelihood."""
    measurements = result._record.measurements
    likelihood = measurements.likelihood if measurements else None
    return [group.scale for group in likelihood.unknown] if likelihood else []


def _most_narrowed(thetas: Array, priors: Array) -> list[int]:
    """By the distance between quartiles. Among those that hardly differ, the first ones."""
    before = [np.diff(np.interp([0.25, 0.75], ndtr(SCORES), one)).item() for one in priors.T]
    shares = np.diff(np.quantile(thetas, [0.25, 0.75], axis=0), axis=0)[0] / before
    return sorted(np.argsort(np.fmin(shares, _CLEARLY_NARROWER), kind="stable")[:_USUAL].tolist())


def _limits(values: Array) -> tuple[float, float]:
    """A few far draws would squeeze all others into one bin."""
    low, high = np.quantile(values, (0.002, 0.998))
    margin = max(_MARGIN * (high - low), 1e-9 * abs(high)) or 1e-9
    return low - margin, high + margin


def _dots(axes: Axes, across: Array, up: Array) -> None:
    alpha, size = np.clip(12 / len(up) ** 0.5, 0.15, 0.7), 3.2 if len(up) < 500 else 2.2
    axes.plot(across, up, "o", ms=size, mew=0, c=_COLOUR, alpha=alpha, gid="draws")


def _histogram(axes: Axes, values: Array, places: Array, limits: tuple[float, float]) -> None:
    inside = values[(limits[0] <= values) & (values <= limits[1])]
    bins = int(np.clip(2 * len(np.unique(values)) ** (1 / 3), 5, 40))
    # From draw to draw, so that no bin reaches past a bound of the prior.
    roomy = np.ptp(inside) > 0.1 * (limits[1] - limits[0])
    mass, edges = np.histogram(inside, bins, None if roomy else limits)
    density = mass / len(values) / np.diff(edges)
    axes.stairs(density, edges, color=_COLOUR, fill=True, alpha=0.45, gid="posterior")
    for place in places:
        axes.axvline(place, c=_MARK, lw=0.9, ls=":")
    axes.set(yticks=[], ylim=(0, 1.15 * density.max()))
    axes.spines["left"].set_visible(False)


def _prior(axes: Axes, quantiles: Array, limits: tuple[float, float]) -> None:
    """Its density, on the histogram's scale, from the slope of its quantiles."""
    rising = np.isfinite(quantiles) & (np.diff(quantiles, prepend=-np.inf) > 0)
    if rising.sum() < 3:
        return
    places, grid = quantiles[rising], np.linspace(*limits, 400)
    # Shares are straight for a flat prior and normal scores for a bell, so take the straighter.
    flat = np.ptp(np.diff(ndtr(SCORES[rising])) / np.diff(places)) * np.ptp(places) < 1e-3
    curve = PchipInterpolator(
        places, ndtr(SCORES[rising]) if flat else SCORES[rising], extrapolate=False
    )
    bell = 1.0 if flat else np.exp(-0.5 * curve(grid) ** 2) / math.sqrt(math.tau)
    density = np.nan_to_num(curve(grid, 1) * bell)
    axes.plot(grid, density, c=_PRIOR, lw=1.4, gid="prior", zorder=3)
