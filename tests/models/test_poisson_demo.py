import numpy as np
import pytest
import xarray as xr
from mlmc_dask_models import poisson

import mlmc_dask as ml
from mlmc_dask.cli import main


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_demo_mixes_and_recovers_the_field(tmp_path, capsys):
    store = tmp_path / "poisson.zarr"
    assert main(["run", "poisson", "--store", str(store)]) == 0
    printed = capsys.readouterr()
    assert "level 2 100%" in printed.err
    assert "running_sum" in printed.out
    assert (tmp_path / "poisson.png").exists()

    result = ml.open_run(store)
    assert result.summary()["r_hat"].max() < 1.05
    assert not result.warnings
    truth = poisson.Kappa().labelled(poisson.true_theta())
    assert xr.corr(np.log(result.mean), np.log(truth)) > 0.8
    assert (result.stderr < result.variance**0.5 / 4).all()
