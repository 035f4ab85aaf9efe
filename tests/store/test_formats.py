"""Stores written by released versions. Never change a fixture: add one for each new format.

Run this file to write the present format's fixture, with the values that it must keep giving.
"""

import dataclasses
import inspect
import json
import runpy
import shutil
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mlmc_dask as ml
from mlmc_dask.control.stages.diagnose import Diagnose
from mlmc_dask.store.schema import FORMAT, SCHEMA

FIXTURES = Path(__file__).with_name("fixtures")
STOPPED = runpy.run_path(str(Path(__file__).with_name("stopped_runs.py")))


def inverse(gain):
    def qoi(theta):
        return xr.DataArray(theta * [1, 2], {"well": ["north", "south"]}, attrs={"units": "m"})

    prior = stats.norm([0, 0], 1)
    return ml.InverseProblem(lambda t: gain * t, prior, [0.5, 1], 0.8, qoi, parameters=["a", "b"])


def density(mean):
    return ml.Density(lambda theta: -0.5 * (theta[0] - mean) ** 2)


RUNS = {
    "nested": {"levels": [inverse(0.9), inverse(1)], "samples": [160, 32], "subsampling": 3},
    "multi-index": {
        "levels": {(0, 0): density(0), (0, 1): density(0.1)},
        "samples": 32,
        "start": 0,
    },
}


def values_of(result):
    draws = [result.draws(level)["theta"].values.tolist() for level in result._record.names]
    return {
        "draws": draws,
        "mean": result.mean.values.tolist(),
        "variance": result.variance.values.tolist(),
    }


@pytest.fixture(params=sorted(FIXTURES.glob("format-*.zip")), ids=lambda file: file.stem)
def folder(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def test_present_format_has_a_fixture():
    assert (FIXTURES / f"format-{FORMAT}.zip").exists()
    assert (FIXTURES / f"stopped-format-{FORMAT}.zip").exists()


@pytest.mark.parametrize("tag", SCHEMA)
def test_schema_names_every_field(tag):
    entry = SCHEMA[tag]
    assert sorted(entry.attributes.values()) == sorted(
        field.name for field in dataclasses.fields(entry.kind)
    )


@pytest.mark.parametrize("line", (FIXTURES / "names-format-2.txt").read_text().splitlines())
def test_stored_names_stay_and_later_ones_have_defaults(line):
    tag, *names = line.split()
    entry = SCHEMA[tag]
    assert set(names) <= entry.attributes.keys()
    inspect.signature(entry.kind).bind(**{entry.attributes[name]: None for name in names})


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.parametrize(
    ("archive", "name"),
    [
        pytest.param(archive, name, id=f"{archive.stem}-{name}")
        for archive in sorted(FIXTURES.glob("stopped-*.zip"))
        for name in STOPPED["RUNS"]
        if zipfile.Path(archive, f"{name}.json").exists()
    ],
)
def test_store_stopped_in_any_stage_opens_unaltered_and_resumes(
    tmp_path, archive, name, monkeypatch
):
    shutil.unpack_archive(archive, tmp_path)
    store, expected = tmp_path / name, json.loads((tmp_path / f"{name}.json").read_text())
    before, opened = contents(store), ml.open_run(store)
    table = opened.summary()
    assert all(table[column].tolist() == expected[column] for column in ("samples", "evaluations"))
    np.testing.assert_allclose(opened.mean, expected["mean"], rtol=1e-12)
    assert expected["settings"].items() <= json.loads(json.dumps(opened.settings)).items()
    assert opened.posterior["theta"][..., 0].size == expected["samples"][-1]
    assert contents(store) == before

    levels, options, _ = STOPPED["RUNS"][name]
    counter = STOPPED["Counter"]()
    given, solves, diagnose = levels(counter), {}, Diagnose.advance

    def advance(stage, run):
        """Chains this short may not mix, and the solves that look for a cause are not recorded."""
        solves.update(counter.solves)
        return diagnose(stage, run)

    monkeypatch.setattr(Diagnose, "advance", advance)
    result = ml.sample(given, **options, **STOPPED["COMMON"], store=store, resume=True)
    assert result.status == "finished"
    assert (abs(result.mean - STOPPED["TRUTH"]) < 4 * result.stderr).all()
    added = result.summary()["evaluations"].values - expected["evaluations"]
    own = [k for k, level in enumerate(given) if not isinstance(level, ml.Surrogate)]
    assert solves == {level: added[level] for level in own}
    assert ml.open_run(store).posterior.identical(result.posterior)
    assert xr.open_datatree(store, engine="zarr").attrs["mlmc_dask_format"] == FORMAT


@pytest.mark.parametrize("name", RUNS)
def test_store_opens_whole(folder, name):
    expected, result = json.loads((folder / f"{name}.json").read_text()), ml.open_run(folder / name)
    found = values_of(result)
    assert found["draws"] == expected["draws"]
    for statistic in ("mean", "variance"):
        np.testing.assert_allclose(found[statistic], expected[statistic], rtol=1e-12)
    assert np.isfinite(result.stderr).all()
    assert len(result.trace) > 0
    tree = xr.open_datatree(folder / name, engine="zarr")
    xr.testing.assert_allclose(tree["statistics/mean"], result.mean)


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.parametrize("name", RUNS)
def test_store_can_be_extended(folder, name):
    before = xr.open_datatree(folder / name, engine="zarr")["posterior/theta"].values
    options = {**RUNS[name], "samples": 200, "workers": 0, "progress": False}
    ml.sample(**options, store=folder / name, resume=True)
    after = xr.open_datatree(folder / name, engine="zarr")["posterior/theta"].values
    assert after.shape[1] == 100
    np.testing.assert_array_equal(after[:, :16], before)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.SamplingWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for name, options in RUNS.items():
            common = {"burn_in": 60, "chains": 2, "seed": 1, "workers": 0, "progress": False}
            result = ml.sample(**options, **common, store=Path(scratch, name))
            Path(scratch, f"{name}.json").write_text(json.dumps(values_of(result)))
        shutil.make_archive(str(FIXTURES / f"format-{FORMAT}"), "zip", scratch)
