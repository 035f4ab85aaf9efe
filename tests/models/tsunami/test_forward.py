"""From a shift of the source to the peaks at the buoys."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mlmc_dask_models.tsunami import BuoyModel, tohoku
from mlmc_dask_models.tsunami.data import Box, Buoy, read_displacement
from mlmc_dask_models.tsunami.data.fields import Displacement, Grid
from mlmc_dask_models.tsunami.forward import interpolated_peak
from mlmc_dask_models.tsunami.seafloor import Uplift
from scipy.integrate import simpson
from scipy.special import j0

DATA = Path(__file__).resolve().parents[4] / "shared/data/tohoku"
RADIUS, DEPTH = 60e3, 4000.0
NOISE_STD = np.array([0.1, 0.1, 0.75, 0.75])


def hump(x, y):
    return np.exp(-(x**2 + y**2) / RADIUS**2)


@pytest.fixture(scope="module")
def round_source():
    nodes = np.arange(-240e3, 241e3, 2e3)
    return Displacement(Grid(nodes, nodes, hump(*np.meshgrid(nodes, nodes)).astype(np.float32)))


@pytest.fixture(scope="module")
def model():
    return BuoyModel(tohoku(), 41)


@pytest.mark.parametrize(("scheme", "cells"), [("dg", 60), ("fv", 450)])
def test_peaks_match_the_exact_wave_from_a_round_hump(round_source, scheme, cells):
    buoys = Buoy("a", 400e3, 90e3, 0, 0, (0, 2400)), Buoy("b", -100e3, -300e3, 0, 0, (0, 2000))
    domain = Box(-700e3, 800e3, -600e3, 500e3)
    event = replace(tohoku(), displacement=round_source, buoys=buoys, domain=domain)
    shift = np.array([30.0, -50.0])
    found = BuoyModel(event, cells, DEPTH, scheme=scheme)(shift)

    # The linear solution is a Hankel transform.
    k, times = np.linspace(0, 10 / RADIUS, 601), np.arange(0.0, 2400.0, 2.0)
    spectrum = RADIUS**2 / 2 * np.exp(-((k * RADIUS) ** 2) / 4) * k
    for n, buoy in enumerate(buoys):
        distance = np.hypot(*([buoy.x, buoy.y] - 1e3 * shift))
        waves = j0(k * distance) * np.cos(np.sqrt(9.81 * DEPTH) * k * times[:, None])
        exact = simpson(spectrum * waves, x=k)
        assert found[n] == pytest.approx(exact.max(), rel=0.02)
        assert 60 * found[2 + n] == pytest.approx(times[exact.argmax()], abs=10)


@pytest.mark.parametrize("shape", [(7, 5), (200, 333)])
def test_uplift_keeps_its_volume_and_moves_with_the_shift(round_source, shape):
    extent = -500e3, 400e3, -400e3, 600e3
    uplift = Uplift(round_source, extent, shape)
    area = 900e3 * 1000e3 / np.prod(shape)
    for shift in [0, 0], [123e3, -77e3]:
        assert uplift(np.array(shift)).sum() * area == pytest.approx(np.pi * RADIUS**2, rel=1e-6)
    on_the_edge = uplift(np.array([400e3, 0]))
    assert on_the_edge.sum() * area == pytest.approx(np.pi * RADIUS**2 / 2, rel=1e-6)
    assert not on_the_edge[:, : shape[1] // 2].any()
    assert not uplift(np.array([0, 5000e3])).any()


def test_a_peak_is_found_between_samples_and_inside_its_window():
    times = np.arange(0, 1000, 25.0)
    heights = np.exp(-(((times - 411) / 150) ** 2)) + 2 * np.exp(-(((times - 950) / 80) ** 2))
    assert interpolated_peak(times, heights, 0, 700) == pytest.approx((1, 411), rel=2e-4)
    assert interpolated_peak(times, heights, 0, 300)[1] == 300


def test_outputs_vary_smoothly_with_the_shift(model):
    """Over 2 km the wave moves by less than a time step, so a sampled peak would jump."""
    x = np.linspace(0, 2, 6)
    outputs = np.array([model([east, 0]) for east in x])
    lines = np.vander(x, 2) @ np.polyfit(x, outputs, 1)
    assert np.abs((outputs - lines) / NOISE_STD).max() < 0.01
    assert np.all(np.diff(outputs[:, 2:], axis=0) < 0)  # each move brings both peaks forward


def test_skipping_water_that_cannot_reach_a_buoy_keeps_the_peaks(model):
    for shift in [0, 0], [150, -120]:
        errors = model(shift) - model.peaks(model.series(shift))
        assert np.abs(errors / NOISE_STD).max() < 0.1


def test_a_solve_leaves_no_trace_in_the_next(model):
    first = model([5, 5])
    model([-40, 90])
    np.testing.assert_array_equal(model([5, 5]), first)


def test_a_source_on_land_has_no_prediction_on_any_level(model):
    assert model([-220, 50]) is None
    assert BuoyModel(tohoku(), 9, "flat")([-220, 50]) is None


@pytest.mark.parametrize("relief", ["flat", "full"])
def test_without_the_papers_rule_only_the_uplift_under_the_sea_makes_a_wave(round_source, relief):
    def coast(x, y):
        return np.where(x + 0 * y < 0, 500.0, -DEPTH)

    buoy, domain = Buoy("a", 300e3, 0, 0, 0, (0, 2000)), Box(-600e3, 600e3, -400e3, 400e3)
    event = replace(tohoku(), relief=coast, displacement=round_source, buoys=(buoy,), domain=domain)
    model = BuoyModel(replace(event, offshore_only=False), 12, relief)
    area = np.prod(model.basin.spacing)
    for east, share in (0, 0.5), (-60, 0.0786), (-350, 0):
        start = model.simulation([east, 0]).fields()
        volume = start.surface[start.depth > 0].sum() * area
        assert volume == pytest.approx(share * np.pi * RADIUS**2, rel=0.01)
    heights = [model([east, 0])[0] for east in (0, -60, -350)]
    assert heights[0] > heights[1] > heights[2] == pytest.approx(0, abs=1e-9)


def test_the_papers_rule_does_not_bar_a_source_that_is_published_under_land(round_source):
    grid = round_source.grid
    inland = replace(tohoku(), displacement=Displacement(replace(grid, x=grid.x - 140e3)))
    assert inland.offshore_only and inland.relief(-140e3, 0) > 0
    assert BuoyModel(inland, 15)([0, 0])[0] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cells": 2.5}, "cells must be an integer"),
        ({"cells": 9, "relief": "rough"}, "relief must be"),
        ({"cells": 9, "relief": -4000}, "depth in metres"),
        ({"cells": 9, "scheme": "fem"}, "'dg' or 'fv'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        BuoyModel(tohoku(), **options)


@pytest.mark.parametrize("shift", [[1.0], [np.nan, 0]])
def test_a_bad_shift_is_named(model, shift):
    with pytest.raises(ValueError, match="two finite numbers"):
        model(shift)


@pytest.mark.skipif(not DATA.is_dir(), reason="the Tohoku data are not in ../shared/data")
@pytest.mark.parametrize("cells", [41, pytest.param(241, marks=pytest.mark.slow)])
def test_the_reference_displacement_reproduces_the_records(cells):
    event = tohoku()
    reference = read_displacement(DATA / "displacement_ucsb3_2km.nc", event.projection)
    found = BuoyModel(replace(event, displacement=reference), cells)([0, 0])
    for n, buoy in enumerate(event.buoys):
        times, heights = np.loadtxt(
            DATA / f"dart/{buoy.name}_detided.csv", delimiter=",", skiprows=1, unpack=True
        )
        peak = np.where(times > 900, heights, 0).argmax()  # after the shaking
        assert found[n] == pytest.approx(heights[peak], rel=0.35)
        # Whether the sea floor moves when the earthquake begins, or at the event's start.
        for delay in 0, 142:
            assert found[2 + n] == pytest.approx((times[peak] - delay) / 60, abs=5)
