"""Plots of the draws: traces, marginals by level, and the paper's coarse-to-fine arrows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...checks import Array, as_count, as_positive, is_sequence, shown, suggestion
from ...control.record import POSTERIOR, Record
from ...levels.labels import positions_of
from ...results.findings import Findings
from ..report.style import level_colour
from .canvas import Canvas, NothingToDraw, label, legend, panels

_MOST_NUMBERS = 4_000_000  # read for one level
_MOST_CHAINS = 10  # as many as there are colours in matplotlib's cycle
_MOST_PAIRS = 12
_NO_DRAWS = "There are no draws yet."
_NOT_KEPT = "No draws of level {} were kept: there are none yet, or thin=0."
_ARROW = "#3a3f47"


def traces(
    result: Findings, parameters: Any = None, level: Any = None, draws: int = 1000
) -> Canvas:
    """At most `draws` evenly spaced draws of each chain on `level`, by default the finest."""
    record, most = result._record, as_count(draws, "draws")
    position = len(record.names) - 1 if level is None else _position(record, level)
    chosen = chosen_parameters(record, position, parameters, 5)
    groups = _groups(record, position)
    if not groups:
        raise NothingToDraw(_NOT_KEPT.format(record.names[position]))
    group = max(groups, key=groups.__getitem__)
    chains = len(record.draws[group])
    every = _stride(record, position, groups[group] * chains, most * chains)
    kept = result._read(group, groups[group], every=every, columns=("theta", "log_density"))
    series = [(parameter_name(record, position, i), kept["theta"].values[..., i]) for i in chosen]
    if record.estimator.markov:
        series.append(("log density", kept["log_density"].values))
    figure, grid = panels(len(series), 1, (9, max(1.25, 3 / len(series))))
    for axes, (name, values) in zip(grid, series, strict=True):
        marker = "." if values.shape[1] < 30 else ""
        lines = axes.plot(kept["draw"], values[:_MOST_CHAINS].T, lw=0.6, alpha=0.8, marker=marker)
        axes.set_ylabel(label(name, 14))
        axes.margins(x=0.005)
        axes.tick_params(labelbottom=axes is grid[-1])
    grid[-1].set_xlabel("draw" + (f" (one in {every:,} is shown)" if every > 1 else ""))
    grid[-1].locator_params(axis="x", integer=True)
    figure.align_ylabels()
    notes = [f"Level {record.names[position]}", _some(len(chosen), record, position)]
    notes += [f"{_MOST_CHAINS} of {chains} chains" if chains > _MOST_CHAINS else ""]
    figure.suptitle(", ".join(filter(None, notes)), size="medium")
    keys = [Line2D([], [], c=line.get_color(), label=f"chain {i}") for i, line in enumerate(lines)]
    legend(figure, keys)
    return figure


def marginals(result: Findings, parameters: Any = None, bins: int | None = None) -> Canvas:
    """A histogram for each parameter and each level that has it."""
    record, finest = result._record, len(result._record.names) - 1
    bins = None if bins is None else as_count(bins, "bins", most=10_000)
    chosen = chosen_parameters(record, finest, parameters, 12)
    found = {k: _sample(result, k, 100_000, ("theta", "weight")) for k in range(finest + 1)}
    kept = {level: sample for level, sample in found.items() if sample}
    if not kept:
        raise NothingToDraw(_NO_DRAWS)
    figure, grid = panels(
        len(chosen), 4 if len(chosen) > 6 else 3, (2.7, 2.1) if len(chosen) > 6 else (3.4, 2.6)
    )
    for axes, parameter in zip(grid, chosen, strict=True):
        series = {
            level: sample["theta"][:, at]
            for level, sample in kept.items()
            if (at := _counterpart(record, finest, parameter, level)) is not None
        }
        _histograms(axes, series, bins, finest)
        axes.set(xlabel=label(parameter_name(record, finest, parameter), 28), yticks=[])
        axes.spines["left"].set_visible(False)
    keys = [Line2D([], [], c=level_colour(k), label=f"level {record.names[k]}") for k in kept]
    absent = ", ".join(str(record.names[level]) for level in found if level not in kept)
    legend(figure, keys, f"No draws were kept of level {absent}" if absent else None)
    if note := _some(len(chosen), record, finest):
        figure.suptitle(note, size="medium")
    return figure


def _histograms(axes: Axes, series: dict[int, Array], bins: int | None, finest: int) -> None:
    for level, values in series.items():
        # A few far draws would squeeze all others into one bin.
        low, high = np.quantile(values, (0.001, 0.999))
        margin = max(0.05 * (high - low), 1e-9 * abs(high)) or 1e-9
        count = bins or int(np.clip(2 * len(np.unique(values)) ** (1 / 3), 5, 60))
        mass, edges = np.histogram(values, count, (low - margin, high + margin))
        density, colour = mass / len(values) / np.diff(edges), level_colour(level)
        axes.stairs(density, edges, color=colour, lw=1.4, gid=f"level-{level}")
        if level == finest:
            axes.stairs(density, edges, color=colour, fill=True, alpha=0.15)
    axes.locator_params(axis="x", nbins=5)


def corrections(
    result: Findings,
    parameters: Any = None,
    level: Any = None,
    draws: int = 400,
    scale: float = 0.15,
) -> Canvas:
    """Arrows from coarse proposals towards their fine samples, `scale` times the way long.

    A panel for each fine level, or for `level` only, with at most `draws` pairs in the plane of
    two `parameters`. For one parameter, fine is plotted against coarse.
    """
    record, most, scale = result._record, as_count(draws, "draws"), as_positive(scale, "scale")
    fine_levels = record.choices.in_use[1:][-_MOST_PAIRS:]
    if level is not None:
        fine_levels = [_position(record, level)]
    if not set(fine_levels) & set(record.choices.in_use[1:]):
        skipped = " Others were skipped." if record.choices.skipped else ""
        raise NothingToDraw(
            f"The coarsest level has no corrections: they need two levels.{skipped}"
        )
    if record.estimator.reweights:
        raise NothingToDraw(
            "In multi-index and forward runs the levels of a term share their parameters, so "
            'there are no arrows. The plot "levels" shows the size of the corrections.'
        )
    finest = fine_levels[-1]
    chosen = chosen_parameters(record, finest, parameters, 2)
    if len(chosen) > 2:
        raise ValueError(f"parameters={shown(parameters)} must name one or two parameters")
    samples = {k: _sample(result, k, most, ("theta", "coarse_theta")) for k in fine_levels}
    if not any(samples.values()):
        raise NothingToDraw(_NOT_KEPT.format(", ".join(map(str, fine_levels))))
    figure, grid = panels(len(fine_levels), 3, (4.4, 3.9) if len(fine_levels) < 3 else (3.6, 3.3))
    for axes, (fine, sample) in zip(grid, samples.items(), strict=True):
        below = record.estimator.below(fine) or 0
        axes.set_title(f"Level {below} to {fine}", size="medium")
        places = {
            parameter_name(record, finest, i): [
                _counterpart(record, finest, i, k) for k in (below, fine)
            ]
            for i in chosen
        }
        shared = {name: pair for name, pair in places.items() if None not in pair}
        if sample and shared:
            before, after = np.array(list(shared.values())).T
            coarse, moved = sample["coarse_theta"][:, before], sample["theta"][:, after]
            _pairs(axes, coarse, moved, list(shared), scale, level_colour(fine))
        else:
            reason = "The levels do not share these parameters" if sample else "No draws were kept"
            axes.text(0.5, 0.5, reason, ha="center", transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
    planes = [axes for axes in grid if axes.get_gid() == "arrows"]
    for axes in planes[1:]:
        axes.sharex(planes[0])
        axes.sharey(planes[0])
    for axes in planes:
        axes.autoscale()
    notes = ["Coloured dots: accepted coarse proposals."]
    if planes:
        notes.append(f"Arrows: from a rejected one, {scale:.0%} of the way to the fine sample.")
    if any(axes.get_gid() == "against" for axes in grid):
        notes.append("Grey dots: rejected ones, with the fine sample that stayed.")
    figure.supxlabel("\n".join(notes), size="small")
    return figure


def _pairs(
    axes: Axes, coarse: Array, fine: Array, names: list[str], scale: float, colour: str
) -> None:
    accepted = (coarse == fine).all(axis=1)
    if len(names) == 1:
        points = np.hstack([coarse, fine])
        axes.set_gid("against")
        names = [f"{names[0]}, coarse", f"{names[0]}, fine"]
        axes.plot(*points[~accepted].T, "o", ms=3, c=_ARROW, mew=0, alpha=0.7)
    else:
        points = coarse
        axes.set_gid("arrows")
        starts, steps = coarse[~accepted], scale * (fine - coarse)[~accepted]
        if len(starts):
            axes.update_datalim(starts + steps)
            axes.quiver(
                *starts.T,
                *steps.T,
                angles="xy",
                scale_units="xy",
                scale=1,
                width=0.0035,
                headwidth=4,
                color=_ARROW,
                zorder=3,
            )
    axes.plot(*points[accepted].T, "o", ms=3.5, c=colour, mew=0, alpha=0.7, gid="accepted")
    axes.set(xlabel=label(names[0]), ylabel=label(names[1]))
    axes.locator_params(nbins=6)


def _position(record: Record, level: Any) -> int:
    if is_sequence(level):
        level = tuple(level)
    if level not in record.names:
        raise ValueError(f"level must be one of {record.names}, not {shown(level)}")
    return record.names.index(level)


def _names(record: Record, level: int) -> list[str] | None:
    return record.parameters[level] if record.parameters else None


def parameter_name(record: Record, level: int, parameter: int) -> str:
    names = _names(record, level)
    return names[parameter] if names else f"θ[{parameter}]"


def _counterpart(record: Record, level: int, parameter: int, other: int) -> int | None:
    """A parameter's position on a level no finer than its own: by name, if both give names."""
    mine, theirs = _names(record, level), _names(record, other)
    if mine and theirs:
        return theirs.index(mine[parameter]) if mine[parameter] in theirs else None
    if any(record.asked["combine"][other:level]):  # which may put a parameter anywhere
        return None
    return parameter if parameter < record.choices.dimensions[other] else None


def chosen_parameters(record: Record, level: int, parameters: Any, default: int) -> list[int]:
    if not record.choices.dimensions:
        raise NothingToDraw(_NO_DRAWS)
    size, names = record.choices.dimensions[level], _names(record, level) or []
    if parameters is None:
        return list(range(min(size, default)))
    chosen = []
    for one in parameters if is_sequence(parameters) else [parameters]:
        if isinstance(one, str) and positions_of(one, names):
            chosen += positions_of(one, names)
        elif isinstance(one, int | np.integer) and -size <= one < size:
            chosen.append(int(one) % size)
        else:
            raise ValueError(
                f"parameters has {shown(one)}{suggestion(one, names)}: give positions below {size}"
                + (f", or names from {shown(names)}" if names else "")
            )
    if not chosen:
        raise ValueError("parameters is empty: give at least one position or name")
    return list(dict.fromkeys(chosen))


def _some(count: int, record: Record, level: int) -> str:
    size = record.choices.dimensions[level]
    return f"{count} of {size:,} parameters" if count < size else ""


def _groups(record: Record, level: int) -> dict[str, int]:
    """The groups of the store with draws of a level that count, and the rows of each chain."""
    rows = {}
    for family in record.counted():
        group = record.group(family.level, level)
        if group != POSTERIOR:
            rows[group] = min(record.draws.get(group, [0]))
        elif family.level == level:
            rows[group] = family.steps
    return {group: count for group, count in rows.items() if count}


def _stride(record: Record, level: int, available: int, wanted: int) -> int:
    affordable = max(100, _MOST_NUMBERS // record.choices.dimensions[level])
    return math.ceil(available / min(wanted, affordable))


def _sample(result: Findings, level: int, most: int, columns: tuple[str, ...]) -> dict[str, Array]:
    """About `most` evenly spaced draws of all chains, without ever holding the others."""
    record = result._record
    groups = _groups(record, level)
    if not groups:
        return {}
    available = sum(rows * len(record.draws[group]) for group, rows in groups.items())
    every = _stride(record, level, available, most)
    parts = [result._read(g, rows, every=every, columns=columns) for g, rows in groups.items()]
    return {str(name): np.concatenate([_pooled(p[name]) for p in parts]) for name in parts[0]}


def _pooled(draws: xr.DataArray) -> Array:
    return draws.values.reshape(-1, *draws.shape[2:])
