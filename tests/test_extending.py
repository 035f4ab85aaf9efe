"""A coupling and a likelihood from outside the package, as docs/architecture.md adds them."""

import numpy as np
from scipy import integrate, stats
from support.models import errors_off, normal, run

import mlmc_dask as ml
from mlmc_dask.levels.gaussian import Gaussian
from mlmc_dask.mcmc.couplings.base import Coupling


class DelayedAcceptance(Coupling):
    """Christen and Fox (2005): one coarse step from the fine state is the offer."""

    name = "delayed"
    estimator = "subchains"
    feeders_run_ahead = False

    def hand_back(self, chain, feeder, before, uniform):
        feeder.move_to(chain.state.coarse)

    def align(self, chain):
        chain.move_to(chain.state)

    def subsampling(self, time, coarse_cost, fine_cost):
        return 1


class Laplace:
    def __init__(self, noise):
        self.data, self.scale = noise.mean, noise.root
        self.outline = Gaussian(self.data, np.sqrt(2) * self.scale)

    def log_density(self, predictions):
        return -float(np.sum(np.abs(predictions - self.data) / self.scale))

    def gradient(self, predictions):
        return -np.sign(predictions - self.data) / self.scale


def test_a_new_coupling_is_exact_and_its_store_opens_without_it(tmp_path):
    levels, store = [normal(0, 1), normal(0.8, 0.7)], tmp_path / "run.zarr"
    result = run(levels, samples=6000, start=0.0, coupling=DelayedAcceptance(), store=store)
    assert errors_off(result, 0.8) < 4 < errors_off(result, 0.0)
    assert result.settings["subsampling"] == [1]
    assert ml.open_run(store).settings["coupling"] == "delayed"
    assert ml.open_run(store).mean.identical(result.mean)


def test_a_new_likelihood_works_with_a_fitted_proposal_and_the_error_model():
    data = np.array([0.0, 0.1, 0.2, 3.0])

    def level(offset):
        problem = ml.InverseProblem(lambda t: np.full(4, t[0] + offset), stats.norm(), data, 0.5)
        problem.likelihood = Laplace(problem.likelihood.outline)
        return problem

    def density(x):
        return np.exp(-0.5 * x**2 - np.abs(x - data).sum() / 0.5)

    mass, moment = (integrate.quad(lambda x, k=k: x**k * density(x), -6, 6)[0] for k in (0, 1))
    options = {"samples": [4000, 2000], "error_model": True, "proposal": ml.LaplacePCN()}
    result = run([level(1.0), level(0.0)], **options)
    gaussian_answer = data.sum() / 0.25 / (1 + 4 / 0.25)
    assert errors_off(result, moment / mass) < 4 < errors_off(result, gaussian_answer)
