"""Files in the layouts of real ones, and real ones, which are kept outside the repository."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from mlmc_dask_models.tsunami import BuoyModel, event_from_files, plot_records, setup
from mlmc_dask_models.tsunami.data import Projection, read_displacement
from mlmc_dask_models.tsunami.data.dart import read_dart
from mlmc_dask_models.tsunami.data.faults import read_faults
from mlmc_dask_models.tsunami.data.okada import uplift
from mlmc_dask_models.tsunami.data.relief import read_region
from mlmc_dask_models.tsunami.data.shipped import PROJECTION, RELIEF_FILE
from mlmc_dask_models.tsunami.data.waves import find_peak, separate

SHARED = Path(__file__).resolve().parents[4] / "shared"
CASES, REAL = SHARED / "cases" / "files", SHARED / "data" / "formats"
pytestmark = [
    pytest.mark.skipif(
        not (CASES.is_dir() and REAL.is_dir()),
        reason="the files are not in ../shared/cases/files and ../shared/data/formats",
    ),
    pytest.mark.filterwarnings("error::UserWarning"),
]
EQUATOR = Projection(150.0, 0.0)


def event_with(record):
    buoys = [(CASES / record, 152.583, 42.617)]
    source, epicentre = CASES / "fault_under_coast.csv", (PROJECTION.lon, PROJECTION.lat)
    return event_from_files(RELIEF_FILE, source, buoys, "2011-03-11 05:46:00", epicentre)


def test_a_cluster_of_spikes_is_dropped_and_shown():
    (clean,) = event_with("dart_clean.txt").buoys
    with pytest.warns(UserWarning, match=r"4 bad reading.*0.400 m at 66.0 min.*plot_records"):
        event = event_with("dart_spike_cluster.txt")
    for buoy in clean, event.buoys[0]:
        assert (buoy.peak_height, buoy.peak_time / 60) == pytest.approx((0.4, 66), rel=2e-3)
    assert len(plot_records(event).axes[0].lines[-1].get_xdata()) == 4
    assert BuoyModel(event, 15)([0, 0])[0] > 0.005


def test_the_real_record_with_clusters():
    record = read_dart(REAL / "21416.txt", datetime(2011, 3, 11, 5, 46, 24, tzinfo=UTC))
    good, bad = separate(record, 0, 14400)
    assert np.abs(good.heights).max() < 0.35
    assert np.abs(bad.heights).min() > 2
    with pytest.warns(UserWarning, match="bad reading"):
        height, time = find_peak(good, 4000, 12500, "21416", bad)
    assert (height, time / 60) == (pytest.approx(0.346, abs=0.002), pytest.approx(142.7, abs=0.1))


def test_the_fault_under_the_coast_has_a_likelihood_where_it_is_published():
    options = setup(cells=(9, 11, 13), source=CASES / "fault_under_coast.csv")
    level = options["levels"][2]()
    assert np.isfinite([level.log_density(np.array(x)) for x in ([0, 0], options["start"])]).all()


def test_the_sift_tables():
    with pytest.warns(UserWarning, match="SIFT"):
        (patch,) = read_faults(CASES / "fault_sift.csv", EQUATOR)
    assert patch[:3] == pytest.approx((-48.3e3, 0, 5e3), abs=10)
    (patch,) = read_faults(CASES / "fault_sift_renamed.csv", EQUATOR)
    assert patch[:3] == pytest.approx((0, 0, 5e3), abs=10)


@pytest.mark.parametrize("name", ["fault_usgs.param", "fault_usgs.fsp"])
def test_the_small_usgs_model(name):
    x, depth = -5e3 * np.cos(np.radians(10)), 10e3 - 5e3 * np.sin(np.radians(10))
    patches = read_faults(CASES / name, EQUATOR)
    for patch, y, slip in zip(patches, (-9996.4, 9996.4), (1.5, 0.8), strict=True):
        assert patch == pytest.approx((x, y, depth, 0, 10, 90, 20e3, 10e3, slip), abs=0.05)


def test_the_small_grids():
    displacement = read_displacement(CASES / "dtopo.tt3", EQUATOR)
    found = displacement(*EQUATOR.to_metres([150, 149.5, 150], [0, 0, 0.5]))
    assert found == pytest.approx([2, 0, 0], abs=0.01)
    assert read_region(CASES / "relief.asc", 149, 151, 0, 1)(150, [1, 0]).tolist() == [-4100, -3100]
    etopo = read_region(REAL / "etopo1_10min.asc", -125, -124, 48, 48.5)
    assert etopo([-125, -124, -124.5], [48.5, 48, 48]) == pytest.approx([-89, 636, 108])


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


MODELS = [
    ("alaska1964.csv", "alaska1964_test_data.tt3", Projection(208, 57), 0.03),
    ("tohoku_ucsb.txt", "tohoku_test_data.tt3", PROJECTION, 0.01),
]


def final_uplift(name, projection):
    """The nodes in metres and the last layer of a dtopo file, read here by other means."""
    nx, ny, _, west, south, _, dx, dy, _ = np.loadtxt(REAL / name, usecols=0, max_rows=9)
    lon, lat = west + dx * np.arange(nx), south + dy * np.arange(ny)
    values = np.loadtxt(REAL / name, skiprows=9)[-int(ny) :][::-1]
    return *projection.to_metres(lon, lat[:, None]), values


@pytest.mark.parametrize(("model", "dtopo", "projection", "error"), MODELS)
def test_real_models_give_geoclaws_uplift(model, dtopo, projection, error):
    x, y, expected = final_uplift(dtopo, projection)
    found = sum(uplift(patch, x, y) for patch in read_faults(REAL / model, projection))
    assert relative_error(found, expected) < error
    # On the rim the grid steps to zero. Inside, it is only resampled.
    found = read_displacement(REAL / dtopo, projection)(x, y)
    assert relative_error(found[1:-1, 1:-1], expected[1:-1, 1:-1]) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("model", "dtopo", "projection", "error"), MODELS)
def test_real_models_keep_geoclaws_uplift_when_tabulated(model, dtopo, projection, error):
    x, y, expected = final_uplift(dtopo, projection)
    assert relative_error(read_displacement(REAL / model, projection)(x, y), expected) < error


def test_both_forms_of_a_real_usgs_model_give_one_uplift():
    projection, nodes = Projection(-70.31, -23.36), np.linspace(-250e3, 250e3, 21)
    param, fsp = (
        sum(uplift(patch, *np.meshgrid(nodes, nodes)) for patch in read_faults(path, projection))
        for path in (REAL / "p000714t.param", REAL / "p000714t.fsp")
    )
    assert relative_error(param, fsp) < 1e-3


@pytest.mark.slow
def test_both_forms_of_a_real_usgs_model_give_one_displacement():
    projection, nodes = Projection(-70.31, -23.36), np.linspace(-250e3, 250e3, 21)
    param, fsp = (
        read_displacement(REAL / f"p000714t.{form}", projection)(nodes, nodes[:, None])
        for form in ("param", "fsp")
    )
    assert relative_error(param, fsp) < 1e-3
