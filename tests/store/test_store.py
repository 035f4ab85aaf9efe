"""What is written, and what is refused."""

import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support.models import SETTINGS, assert_same_run, run, three_levels
from support.processes import steps, wait_until

import mlmc_dask as ml

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    store = tmp_path_factory.mktemp("stores") / "a folder" / "run ü.zarr"
    run(three_levels(), store=store, **SETTINGS)
    return store


@pytest.fixture
def store(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "run.zarr"))


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.filterwarnings("error")
def test_xarray_alone_opens_a_finished_store(finished, unbroken):
    tree = xr.open_datatree(finished, engine="zarr")
    assert tree["posterior/theta"].dims == ("chain", "draw", "parameter")
    np.testing.assert_array_equal(tree["posterior/theta"], unbroken.posterior["theta"])
    np.testing.assert_array_equal(tree["statistics/stderr"], unbroken.stderr)
    assert tree.attrs["seed"] == SETTINGS["seed"]
    assert json.loads(tree.attrs["settings"])["subsampling"] == SETTINGS["subsampling"]
    assert json.loads(tree.attrs["versions"])["mlmc-dask"] == ml.__version__
    assert tree.attrs["mlmc_dask_format"] == 2


def test_arviz_reads_the_posterior(unbroken):
    import arviz

    assert (arviz.ess(unbroken.posterior)["theta"] > 20).all()


def test_open_run_never_unpickles(finished, unbroken, monkeypatch):
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, None)
    assert_same_run(ml.open_run(str(finished)), unbroken)


def test_thinning_changes_what_is_kept_and_no_statistic(unbroken):
    everything, nothing = (run(three_levels(), thin=thin, **SETTINGS) for thin in (1, 0))
    for result in (everything, nothing):
        assert result.summary().drop(columns="cost").equals(unbroken.summary().drop(columns="cost"))
        assert result.stderr.identical(unbroken.stderr)
    with pytest.raises(ValueError, match="thin=0"):
        nothing.draws(0)
    assert unbroken.draws(0).sizes["sample"] * 4 == everything.draws(0).sizes["sample"]


def test_all_draws_give_the_sum_where_a_sample_is_one_outcome():
    result = run(three_levels(), thin=1, coupling="mlda", **SETTINGS)
    draws = [result.draws(level) for level in range(3)]
    terms = [(d["theta"] - d.get("coarse_theta", 0)).mean("sample") for d in draws]
    np.testing.assert_allclose(sum(terms), result.mean, rtol=1e-12)


def test_existing_store_or_file_is_never_overwritten(store):
    notes = store.parent / "notes.txt"
    notes.write_text("mine")
    before = contents(store.parent)
    for path in (store, notes, store.parent):
        with pytest.raises(ml.StoreError, match="exists already"):
            run(three_levels(), store=path, **SETTINGS)
    for path in (notes, store.parent):
        with pytest.raises(ml.StoreError, match="not a store"):
            run(three_levels(), store=path, resume=True, **SETTINGS)
    assert contents(store.parent) == before


def test_second_writer_is_refused_while_readers_are_welcome(tmp_path):
    options = {**SETTINGS, "samples": [1, 1, 1e9], "store": tmp_path / "run.zarr", "workers": 0}
    running = ml.submit(three_levels(), **options)
    try:
        assert ml.open_run(running.store).status == "running"
        with pytest.raises(ml.StoreError, match="Another run is writing"):
            ml.sample(three_levels(), resume=True, **options)
        wait_until(lambda: ml.open_run(running.store).posterior.sizes["draw"] > 8)
        meanwhile = ml.open_run(running.store)
        assert np.isfinite(meanwhile.mean).all()
        assert steps(running) > 0
    finally:
        running.stop()
    early = meanwhile.posterior
    assert running.result().posterior.isel(draw=early["draw"]).identical(early)


def test_damage_and_future_formats_are_named(store):
    (store / "posterior/theta/c.1.0.0").unlink()
    with pytest.raises(ml.StoreError, match="lacks draws"):
        _ = ml.open_run(store).posterior
    checkpoint = store / "checkpoint/files/checkpoint.zip"
    with zipfile.ZipFile(checkpoint, "w") as archive:
        archive.writestr("record.json", '{"system": {"command": "true"}}')
        archive.writestr("record.bin", "")
    with pytest.raises(ml.StoreError, match="damaged"):
        ml.open_run(store)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["mlmc_dask_format"] = 99
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ml.StoreError, match=r"format 99.*upgrade"):
        ml.open_run(store)
    with pytest.raises(ml.StoreError, match="no store at"):
        ml.open_run(store / "nothing")


def test_temporary_store_goes_with_its_result():
    import gc

    result = run(three_levels(), **{**SETTINGS, "samples": 8})
    path = result._path
    assert result.store is None
    assert path.exists()
    del result
    gc.collect()
    assert not path.exists()
