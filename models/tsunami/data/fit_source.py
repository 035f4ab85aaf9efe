"""Fit the shipped fault patches to a displacement grid of the Tohoku earthquake."""

import argparse

import numpy as np
from scipy.optimize import least_squares

from .displacement import read_displacement
from .faults import write_faults
from .fields import Displacement
from .files import DataError
from .okada import Patch, uplift
from .projection import Array
from .shipped import PROJECTION

# Bounds that keep each patch a plausible part of a thrust along the Japan Trench.
_LOW = np.array(Patch(-250e3, -400e3, 1e3, 170, 3, 45, 20e3, 15e3, 0))
_HIGH = np.array(Patch(250e3, 400e3, 60e3, 230, 30, 135, 500e3, 250e3, 80))
_SPACING = 8e3  # of the points that are fitted


def fit_patches(target: Displacement, start: list[Patch]) -> list[Patch]:
    """The least-squares fit of all nine values of each patch, from a starting guess."""
    box = target.box
    # A rim of still water keeps the patches from raising the sea beyond the target's grid.
    x, y = np.meshgrid(
        np.arange(box.x_min - 50e3, box.x_max + 50e3, _SPACING),
        np.arange(box.y_min - 50e3, box.y_max + 50e3, _SPACING),
    )
    wanted = target(x, y).ravel()

    def field(values: Array) -> Array:
        return uplift(Patch(*values), x, y).ravel()

    def residual(values: Array) -> Array:
        return sum(map(field, values.reshape(-1, 9))) - wanted

    def jacobian(values: Array) -> Array:
        # A value changes only its own patch, so the others need not be computed again.
        columns = []
        for patch in values.reshape(-1, 9):
            base = field(patch)
            steps = np.diag(1e-6 * (_HIGH - _LOW))
            columns += [(field(patch + step) - base) / step.sum() for step in steps]
        return np.column_stack(columns)

    low, high = np.tile(_LOW, len(start)), np.tile(_HIGH, len(start))
    fit = least_squares(
        residual, np.ravel(start), jacobian, (low, high), x_scale=high - low, ftol=1e-4
    )
    return [Patch(*values) for values in fit.x.reshape(-1, 9).tolist()]


def misfit(source: Displacement, target: Displacement) -> dict[str, float]:
    """How far a source is from the target, on the nodes of the target's grid."""
    wanted = target.grid.values.astype(float)
    fitted = source(target.grid.x, target.grid.y[:, None])
    return {
        "RMS misfit (m)": float(np.sqrt(np.mean((fitted - wanted) ** 2))),
        "relative misfit": float(np.linalg.norm(fitted - wanted) / np.linalg.norm(wanted)),
        "largest misfit (m)": float(np.abs(fitted - wanted).max()),
        "ratio of highest uplifts": float(fitted.max() / wanted.max()),
        "ratio of net volumes": float(fitted.sum() / wanted.sum()),
    }


def _two_rows(columns: int) -> list[Patch]:
    """A shallow and a deep row of patches along the trench."""
    strike, length = 198.0, 400e3 / columns
    sin, cos = np.sin(np.radians(strike)), np.cos(np.radians(strike))
    patches = []
    for across, depth in (0.0, 2e3), (70e3, 14e3):
        for along in (np.arange(columns) - (columns - 1) / 2) * length:
            x, y = 135e3 + along * sin + across * cos, -15e3 + along * cos - across * sin
            patches.append(Patch(x, y, depth, strike, 10, 90, length, 70e3, 15))
    return patches


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grid", help="the displacement to fit, as NetCDF")
    parser.add_argument("table", help="the fault table to write, as CSV")
    parser.add_argument("--patches", type=int, default=12, choices=range(2, 21, 2))
    options = parser.parse_args(arguments)
    try:
        target = read_displacement(options.grid, PROJECTION)
        patches = fit_patches(target, _two_rows(options.patches // 2))
        comment = "Fitted to the uplift of UCSB model 3 (Shao et al. 2011); not a slip model."
        write_faults(options.table, patches, PROJECTION, comment)
    except (DataError, OSError) as error:
        parser.error(str(error))
    for name, value in misfit(read_displacement(options.table, PROJECTION), target).items():
        print(f"{name}: {value:.3f}")


if __name__ == "__main__":
    main()
