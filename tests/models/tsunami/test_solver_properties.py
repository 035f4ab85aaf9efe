"""What the schemes promise over real relief, and the errors they raise."""

from dataclasses import replace

import numpy as np
import pytest
from mlmc_dask_models.tsunami import BuoyModel, tohoku
from mlmc_dask_models.tsunami.solver import (
    AderDG,
    Basin,
    FiniteVolume,
    UnlimitedAderDG,
    cell_centres,
)
from scipy.ndimage import binary_dilation

both_schemes = pytest.mark.parametrize("scheme", [FiniteVolume, AderDG])


@pytest.fixture(scope="module")
def model():
    return BuoyModel(tohoku(), 41, boundary="wall")


@pytest.fixture(scope="module")
def quake(model):
    """The basin and the surface just after the earthquake."""
    simulation = model.simulation()
    return simulation.basin, simulation.fields().surface


@both_schemes
@pytest.mark.parametrize(("level", "boundary"), [(0.0, "open"), (0.0, "wall"), (37.3, "wall")])
def test_a_lake_stays_at_rest_over_real_relief_with_coasts(model, scheme, level, boundary):
    basin = replace(model.basin, boundary=boundary)
    wet = basin.bed < level
    assert 0.05 < 1 - wet.mean() < 0.5
    simulation = scheme(basin, level, calm=-1)  # no water counts as calm, so all of it is computed
    simulation.run(2000)
    fields = simulation.fields()
    assert np.abs(fields.surface[wet] - level).max() < 1e-10
    assert not fields.depth[~wet].any()
    assert np.abs([fields.x_flow, fields.y_flow]).max() < 1e-7  # the tsunami's are above 100


@both_schemes
def test_mass_is_conserved_while_the_coast_floods(quake, scheme):
    basin, surface = quake
    simulation = scheme(basin, surface)
    before = simulation.fields()
    simulation.run(5600)
    after = simulation.fields()
    displaced = np.abs(surface - np.maximum(basin.bed, 0)).sum()
    assert (after.depth[before.depth == 0] > 0).any()
    assert after.depth.min() >= 0
    assert abs((after.surface - before.surface).sum()) < 1e-11 * displaced


def test_a_tsunami_is_limited_at_the_coast_only(model):
    simulation = model.simulation()
    simulation.run(5600)
    limited = simulation.limited_steps > 0
    shallowest = model.basin.bed.reshape(41, 5, 41, 5).max(axis=(1, 3))
    assert limited.sum() > 50
    assert not limited[~binary_dilation(shallowest > -200, np.ones((3, 3)))].any()


@both_schemes
def test_threads_do_not_change_a_bit(quake, scheme):
    results = []
    for threads in 1, 3:
        simulation = scheme(*quake, threads=threads)
        series = simulation.run(1500, gauges=[(200e3, 0.0)])
        results.append([*series, *simulation.fields()])
    for one, many in zip(*results, strict=True):
        np.testing.assert_array_equal(one, many)


@both_schemes
def test_a_collapsing_column_stays_symmetric_on_any_number_of_threads(scheme):
    """Bores cross the rows of different threads, run up an island and hit the walls."""
    extent = -1, 1, -1, 1
    radius = np.hypot(*np.meshgrid(*cell_centres(extent, (85, 85))))
    basin = Basin(0.4 * np.exp(-(((radius - 0.7) / 0.1) ** 2)) - 0.3, extent)
    depths = []
    for threads in 1, 2:
        simulation = scheme(basin, np.where(radius < 0.3, 1.0, 0.0), threads=threads)
        start = simulation.fields().depth
        simulation.run(0.6)
        depths.append(simulation.fields().depth)
    np.testing.assert_array_equal(*depths)
    depth = depths[0]
    assert depth.sum() == pytest.approx(start.sum(), rel=1e-12)
    for image in depth.T, depth[::-1], depth[:, ::-1]:
        assert np.abs(image - depth).max() < 1e-6


def test_a_bore_with_no_limiter_is_reported():
    surface = np.tile(np.where(np.arange(100) < 50, 1.0, 1e-3), (5, 1))
    with pytest.raises(FloatingPointError, match="need a limiter"):
        UnlimitedAderDG(Basin(np.zeros((5, 100)), (0, 10, 0, 1)), surface).run(2.0)


SEA = Basin(np.full((10, 10), -1.0), (0, 1, 0, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Basin(np.zeros(4), (0, 1, 0, 1)), "2 rows and 2 columns"),
        (lambda: replace(SEA, bed=SEA.bed * np.nan), "bed holds NaN"),
        (lambda: replace(SEA, extent=(1, 0, 0, 1)), "west, east"),
        (lambda: replace(SEA, boundary="periodic"), "'wall' or 'open'"),
        (lambda: replace(SEA, dry_depth=0), "dry_depth must be positive"),
        (lambda: FiniteVolume(SEA, np.zeros((3, 3))), r"surface has shape \(3, 3\)"),
        (lambda: FiniteVolume(SEA, threads=0), "threads must be"),
        (lambda: FiniteVolume(SEA).run(-1), "until must be"),
        (lambda: FiniteVolume(SEA).run(1, [(2, 0.5)]), r"gauge at \(2, 0.5\) is outside"),
        (lambda: AderDG(replace(SEA, bed=SEA.bed[:7])), "multiple of 5"),
        (lambda: UnlimitedAderDG(SEA, -2.0), "needs the limiter"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
