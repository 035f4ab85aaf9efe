"""Results that are saved, pickled, returned from a task or converted."""

import gc
import pickle
import shutil

import pytest
import xarray as xr
from scipy import stats
from support.models import SETTINGS, assert_same_run, run, three_levels

import mlmc_dask as ml

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")

SHORT = SETTINGS | {"samples": [600, 90, 40]}


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_a_run_without_a_store_is_saved_opened_and_resumed(tmp_path, unbroken):
    result = run(three_levels(), **SHORT)
    pickle.loads(pickle.dumps(result)).save(tmp_path / "first.zarr")
    ml.open_run(tmp_path / "first.zarr").save(store := tmp_path / "a folder" / "run.zarr")
    assert_same_run(ml.open_run(store), result)
    tree = xr.open_datatree(store, engine="zarr")
    assert (tree["posterior/theta"].values == result.posterior["theta"].values).all()
    assert (tree["statistics/mean"].values == result.mean.values).all()

    before, stale = contents(tmp_path), ml.open_run(store)
    for taken in (store, store / "zarr.json", tmp_path):
        with pytest.raises(ml.StoreError, match="never overwritten"):
            result.save(taken)
    with pytest.raises(ml.StoreError, match="inside"):
        ml.open_run(store).save(store / "posterior" / "copy.zarr")
    assert contents(tmp_path) == before

    resumed = run(three_levels(), store=store, resume=True, **SETTINGS)
    assert resumed.posterior.identical(unbroken.posterior)
    with pytest.raises(ml.StoreError, match="open it again"):
        stale.save(tmp_path / "stale.zarr")


def test_a_pickle_outlives_the_store(tmp_path):
    store = tmp_path / "run.zarr"
    result = run(three_levels(), store=store, **SHORT)
    copy = pickle.loads(pickle.dumps(ml.open_run(store)))
    assert_same_run(copy, result)
    shutil.rmtree(store)
    assert copy.draws(0).sizes["sample"] > 100
    assert pickle.loads(pickle.dumps(result)).posterior.identical(copy.posterior)
    with pytest.raises(ml.StoreError, match="gone"):
        result.save(tmp_path / "copy.zarr")
    folder = copy._path
    del copy
    gc.collect()
    assert not folder.exists()


@pytest.mark.slow
def test_a_task_returns_a_result_and_the_evidence_is_the_same_on_any_workers():
    from distributed import Client

    def calibrate(**options):
        levels = [
            ml.InverseProblem(lambda t, g=g: g * t, stats.norm(), [1.0], 0.5) for g in (0.9, 1)
        ]
        return ml.sample(levels, 200, subsampling=2, burn_in=50, seed=1, progress=False, **options)

    here = calibrate(workers=0)
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as c:
        returned = c.submit(calibrate).result()
        assert calibrate(client=c).log_evidence == here.log_evidence
        outliving = calibrate(client=c)
    assert_same_run(returned, here)
    assert returned.log_evidence == outliving.log_evidence == here.log_evidence


@pytest.mark.slow
def test_every_group_of_a_store_converts_to_netcdf(tmp_path):
    def level(gain):
        def qoi(theta):
            return xr.DataArray(theta * [1, 2], {"well": ["north", "süd"]}, attrs={"units": "m"})

        prior = stats.norm([0, 0])
        return ml.InverseProblem(lambda t: gain * t, prior, [0.5, 1], 1, qoi, parameters=["a", "b"])

    store, file = tmp_path / "run.zarr", tmp_path / "run.nc"
    run([ml.Surrogate(), level(0.9), level(1.0)], tolerance=0.3, store=store, seed=2**70)
    tree = xr.open_datatree(store, engine="zarr")
    assert {"posterior", "coarse", "solves", "statistics"} <= set(tree)
    tree.to_netcdf(file)
    with xr.open_datatree(file) as converted:
        xr.testing.assert_identical(converted, tree)
