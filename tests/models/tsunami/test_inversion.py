"""The inversion as the command runs it, and the quadrature that checks it."""

import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mlmc_dask_models.tsunami import BuoyModel, plot_series, setup, tohoku
from mlmc_dask_models.tsunami.data import Series
from mlmc_dask_models.tsunami.quadrature import posterior_moments
from scipy import stats

import mlmc_dask as ml
from mlmc_dask import cli, commands

DATA = Path(__file__).resolve().parents[4] / "shared/data/tohoku"
PRIOR = -239.0, 739.0, -339.0, 339.0
SMALL = 9, 11, 13


def test_importing_the_package_loads_no_compiler():
    code = "import sys, mlmc_dask_models.tsunami; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_guide_spares_the_quadrature_its_scan_and_moves_nothing():
    exact = stats.multivariate_normal([-2, -44], [[76, -52], [-52, 142]])
    guide = stats.multivariate_normal([20, -10], 200)
    found = posterior_moments(exact.logpdf, PRIOR, (11.0, 17.0), 5, guide.logpdf)
    assert found.mean == pytest.approx(exact.mean, abs=0.02)
    assert found.std == pytest.approx(np.diag(exact.cov) ** 0.5, abs=0.05)
    assert found.evaluations < 80


def test_quadrature_finds_both_modes_of_a_mixture():
    modes = (
        stats.multivariate_normal([3, -20], [[150, -90], [-90, 400]]),
        stats.multivariate_normal([500, 200], 300),
    )
    found = posterior_moments(
        lambda x: np.logaddexp(np.log(3) + modes[0].logpdf(x), modes[1].logpdf(x)), PRIOR, 10.0
    )
    mean = 0.75 * modes[0].mean + 0.25 * modes[1].mean
    squares = [np.diag(mode.cov) + mode.mean**2 for mode in modes]
    assert found.mean == pytest.approx(mean, abs=0.05)
    assert found.std == pytest.approx(
        np.sqrt(0.75 * squares[0] + 0.25 * squares[1] - mean**2), abs=0.05
    )
    assert found.evaluations < 1000  # of 6499


@pytest.mark.parametrize(("level", "errors"), [(0, (0.15, 2.5)), (1, (0.1, 1.5)), (2, (0.1, 0.75))])
def test_each_level_has_the_papers_prior_and_likelihood(level, errors):
    problem = pickle.loads(pickle.dumps(setup(paper=True, cells=SMALL)["levels"][level]))()
    model = BuoyModel(tohoku(), SMALL[level], (4950, "smoothed", "full")[level])
    noise = stats.norm([1.85232, 0.6368, 30.23, 87.98], np.repeat(errors, 2))
    a, b = np.array([[10.0, -20.0], [738.0, -338.0]])
    ratio = noise.logpdf(model(a)).sum() - noise.logpdf(model(b)).sum()
    assert problem.log_density(a) - problem.log_density(b) == pytest.approx(ratio)
    for outside_or_on_land in [740.0, 0.0], [0.0, -340.0], [-220.0, 50.0]:
        assert problem.log_density(np.array(outside_or_on_land)) == -np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cells": 25}, "one number for each level"),
        ({"cells": (25, 0, 79)}, "cells must be an integer"),
        ({"threads": "many"}, "threads must be an integer"),
        ({"boundary": "periodic"}, "'open' or 'wall'"),
        ({"time_std": 0}, "time_std must be a positive number"),
        ({"bathymetry": "a.nc"}, "no option 'bathymetry'; it has .*relief"),
        ({"epicentre": (1, 2), "relief": "a.nc"}, "also needs source, buoys, origin_time"),
        ({"end_time": 100}, "buoys of your own"),
        ({"relief": "missing.nc"}, "missing.nc"),
        ({"event": tohoku(), "relief": "a.nc"}, "not both"),
    ],
)
def test_bad_options_are_refused_before_the_run(options, message):
    with pytest.raises(ValueError, match=message):
        setup(**options)


def test_a_source_of_ones_own_replaces_the_shipped_one(tmp_path):
    heights = []
    for slip in 1, 2:
        table = tmp_path / f"{slip}.csv"
        table.write_text(
            "lon,lat,top_depth_km,strike,dip,rake,length_km,width_km,slip_m\n"
            f"143.8,38.0,5,198,12,90,200,80,{slip}\n"
        )
        heights.append(setup(cells=SMALL, source=table)["levels"][0]().forward([0, 0])[0])
    assert heights[1] == pytest.approx(2 * heights[0], rel=0.01)


def test_the_rule_against_a_source_on_land_holds_only_for_the_papers_set_up(tmp_path):
    (tmp_path / "own.csv").write_text(
        "lon,lat,top_depth_km,strike,dip,rake,length_km,width_km,slip_m\n"
        "143.8,38.0,5,198,12,90,200,80,1\n"
    )
    for paper in False, True:
        level = setup(paper, cells=SMALL, source=tmp_path / "own.csv")["levels"][0]()
        assert (level.forward([-238, 100]) is None) == paper


@pytest.mark.skipif(not DATA.is_dir(), reason="the Tohoku data are not in ../shared/data")
def test_a_record_of_ones_own_replaces_the_shipped_buoys(capsys):
    options = setup(cells=SMALL, buoys=f"{DATA}/dart/21418_raw.txt,148.694,38.711")
    model = options["levels"][0]().forward
    (buoy,) = model.event.buoys
    assert "Buoy 21418: the record peaks with 1.890 m at 30.1 min" in capsys.readouterr().err
    assert model([0, 0]).shape == (2,)
    assert (buoy.peak_height, buoy.peak_time / 60) == pytest.approx((1.873, 30.23), rel=0.02)
    measured, simulated, _ = plot_series(model.event, {"flat": model.series()}).axes[0].lines
    assert np.interp(buoy.peak_time, 60 * measured.get_xdata(), measured.get_ydata()) > 1.7
    assert simulated.get_ydata().max() == pytest.approx(model([0, 0])[0], rel=0.05)


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_the_figure_shows_the_samples_and_an_arrow_for_each_rejection():
    options = setup(cells=SMALL) | {"samples": [30, 20, 20], "subsampling": 2, "burn_in": 2}
    draw = options.pop("figure")
    options |= {"chains": 2, "error_model": False, "proposal": ml.RandomWalk(40.0)}
    result = ml.sample(**options, workers=0, progress=False)
    _, samples, finest, _, corrections, _ = draw(result).axes
    draws = result.draws(1)
    fine, coarse = draws["theta"].values, draws["coarse_theta"].values
    np.testing.assert_array_equal(samples.collections[-1].get_offsets(), fine)
    assert finest.lines[-2].get_xdata()[0] == pytest.approx(result.mean.values[0])
    arrows, rejected = corrections.collections[-1], (fine != coarse).any(axis=1)
    tips = np.c_[arrows.X, arrows.Y] + np.c_[arrows.U, arrows.V] / 0.15
    assert rejected.any() and tips == pytest.approx(fine[rejected])

    buoy = replace(tohoku().buoys[0], series=Series(np.array([0.0, 60.0]), np.array([0.0, 1.0])))
    maps, records = draw(result, event=replace(tohoku(), buoys=(buoy,))).subfigs
    assert (len(maps.axes), records.axes[0].get_title()) == (6, "Buoy 21418: 1.852 m at 30.2 min")


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_the_default_inversion_agrees_with_quadrature():
    options = setup().learnt
    del options["figure"]
    result = ml.sample(**options, progress=False)
    exact = posterior_moments(options["levels"][-1]().log_density, PRIOR, spacing=10.0)
    assert np.all(result.stderr.values <= 0.5) and not result.warnings
    assert np.all(np.abs(result.mean.values - exact.mean) < 3 * result.stderr.values)


@pytest.mark.parametrize(
    ("flags", "levels"),
    [
        ("", 2),
        ("--tolerance 1", 2),
        ("--paper --tolerance 1", 2),
        ("--paper", 3),
        ("--samples 9,9,9", 3),
        ("--tolerance 1 --burn-in 9,9,9", 3),
    ],
)
def test_the_command_learns_a_level_unless_it_is_told_of_the_three(flags, levels):
    _, options = commands._model(cli._parser().parse_args(["run", "tsunami", *flags.split()]))
    assert len(options["levels"]) == levels
