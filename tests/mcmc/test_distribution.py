"""One test of the sampled distribution, for every proposal and coupling."""

import numpy as np
import pytest
from scipy import stats
from support.models import Linear, errors_off, linear, normal, run
from truth.families import quadrature

import mlmc_dask as ml
from mlmc_dask.mcmc.proposals.default import Default

LIMIT = 4.0  # standard errors


def drifting(theta, rng):
    step = 0.3 + 0.6 * rng.standard_normal(theta.size)
    return theta + step, ((step - 0.3) ** 2 - (step + 0.3) ** 2).sum() / (2 * 0.6**2)


def drifting_without_its_ratio(theta, rng):
    return drifting(theta, rng)[0], 0.0


def shrinking_without_its_ratio(theta, rng):
    """Right in the mean, which is the point that it shrinks towards, and wrong in variance."""
    centre = linear().mean
    return centre + 0.5 * (theta - centre) + 0.5 * rng.standard_normal(theta.size), 0.0


class SelfTuning:
    def propose(self, theta, rng, tuning):
        return theta + tuning.get("step", 50.0) * rng.standard_normal(theta.size), 0.0

    def adapt(self, theta, accepted, tuning):
        tuning["step"] = tuning.get("step", 50.0) * (1.2 if accepted else 0.9)


class Paths(Default):
    """The default for many parameters and a gradient, on few."""

    def uses_gradient(self, dimension):
        return True


PROPOSALS = [
    None,
    Paths(),
    ml.RandomWalk(),
    ml.RandomWalk([0.6, 0.7]),
    ml.RandomWalk(cov=[[0.4, -0.1], [-0.1, 0.4]]),
    ml.AdaptiveMetropolis(),
    ml.PCN(),
    ml.PCN(0.6, mean=[1.0, 0.0], cov=[[1.0, -0.3], [-0.3, 0.7]]),
    ml.LaplacePCN(),
    ml.DILI(4),
    ml.MALA(),
    ml.HMC(leapfrogs=3),
    ml.DifferentialEvolution(16, 40),
    drifting,
    SelfTuning(),
]


def moments_off(levels, truth, **options):
    """Standard errors between estimate and closed form, in the means and in the covariances."""

    def qoi(theta):
        gap = theta - truth.mean
        return (gap[0], gap[1], gap[0] ** 2, gap[1] ** 2, gap[0] * gap[1])

    result = run([level.problem(qoi=qoi) for level in levels], **options)
    expected = np.array([0, 0, *np.diag(truth.cov), truth.cov[0, 1]])
    off = np.abs(result.mean.values - expected) / result.stderr.values
    assert (result.stderr.values[:2] < 0.1 * np.sqrt(np.diag(truth.cov))).all()
    return off[:2].max(), off[2:].max()


@pytest.mark.parametrize("proposal", PROPOSALS, ids=lambda p: repr(p).split(" at ")[0])
def test_proposal_samples_the_posterior(proposal):
    off = moments_off([linear()], linear(), samples=16_000, burn_in=400, proposal=proposal)
    assert max(off) < LIMIT


def nonlinear_off(proposal, prior, samples=16_000, **options):
    """A curved posterior with a long tail, which no fitted Gaussian matches."""
    data = np.array([1.0, 0.3])

    def forward(t):
        return np.array([np.exp(t[0]), t[1] - 0.3 * t[0] ** 2])

    def adjoint(t, weights):
        return [weights[0] * np.exp(t[0]) - 0.6 * weights[1] * t[0], weights[1]]

    def qoi(t):
        return np.array([t[0], t[1], t[0] ** 2, t[0] * t[1]])

    def log_density(t):
        misfit = (forward(t).T - data) / 0.5
        return prior[0].logpdf(t[0]) + prior[1].logpdf(t[1]) - 0.5 * (misfit**2).sum(axis=1)

    box = [np.clip(one.support(), -8, 8) for one in prior]
    level = ml.InverseProblem(forward, prior, data, 0.5, qoi, gradient=adjoint)
    result = run(level, samples=samples, proposal=proposal, **options)
    assert (result.stderr[:2] < 0.1).all()
    return errors_off(result, quadrature(log_density, box, qoi).mean)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.parametrize("proposal", PROPOSALS, ids=lambda p: repr(p).split(" at ")[0])
def test_proposal_samples_a_nonlinear_posterior(proposal):
    assert nonlinear_off(proposal, [stats.norm(), stats.norm()]) < LIMIT


@pytest.mark.parametrize("proposal", [None, ml.DILI(4)], ids=["default", "dili"])
def test_bounded_parameters_keep_their_posterior(proposal):
    assert nonlinear_off(proposal, [stats.uniform(-2, 2.2), stats.uniform(0, 3)]) < LIMIT


def test_paths_keep_the_posterior_of_bounded_parameters():
    """By hand, so that no jumps do the work for them."""
    prior = [stats.uniform(-2, 2.2), stats.expon()]
    assert nonlinear_off(Paths(), prior, samples=2000, burn_in=100) < LIMIT


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_a_wrong_kernel_fails_on_the_nonlinear_posterior_too():
    assert nonlinear_off(drifting_without_its_ratio, [stats.norm(), stats.norm()]) > 2 * LIMIT


@pytest.mark.slow
def test_wrong_kernels_fail_the_same_test():
    options = {"samples": 16_000, "burn_in": 400}
    assert moments_off([linear()], linear(), proposal=drifting_without_its_ratio, **options)[0] > 8
    mean, variance = moments_off(
        [linear()], linear(), proposal=shrinking_without_its_ratio, **options
    )
    assert mean < LIMIT < 8 < variance


@pytest.mark.parametrize("error_model", [False, True])
@pytest.mark.parametrize(
    ("coupling", "subsampling", "coarse_chains"),
    [("swap", [1, 1], 1), ("swap", [3, 2], [4, 2]), ("mlda", [3, 2], 1), ("paper", [12, 3], 4)],
)
@pytest.mark.slow
def test_coupling_samples_the_finest_posterior(coupling, subsampling, coarse_chains, error_model):
    levels = [linear(-0.3, 0.2), linear(-0.1, 0.1), linear()]
    off = moments_off(
        levels,
        linear(),
        samples=[1, 1, 6000 // subsampling[1]],
        subsampling=subsampling,
        burn_in=[300, 50, 50],
        coarse_chains=coarse_chains,
        coupling=coupling,
        error_model=error_model,
    )
    assert max(off) < LIMIT


def fine_chain_off(coupling, rate):
    result = run(
        [normal(0, 1), normal(0.5, 0.7)],
        samples=[1, 40_000],
        subsampling=rate,
        burn_in=200,
        coarse_chains=1,
        chains=40,
        start=0.0,
        proposal=ml.RandomWalk(0.5),
        coupling=coupling,
    )
    means = result.posterior["theta"].mean("draw").values.ravel()
    return abs(means.mean() - 0.5) / stats.sem(means), errors_off(result, 0.5)


@pytest.mark.parametrize("coupling", ["swap", "mlda"])
def test_exact_couplings_are_unbiased_at_subsampling_one(coupling):
    assert max(fine_chain_off(coupling, 1)) < LIMIT


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_paper_coupling_is_biased_at_subsampling_one():
    assert min(fine_chain_off("paper", 1)) > 10


def test_mlda_telescopes_when_subchains_drift_far():
    """With the subchain's last state for a proposal, the sum would be off by a tenth or more."""
    result = run(
        [normal(-1, 1), normal(1, 0.5)],
        samples=[1, 12_000],
        subsampling=6,
        burn_in=100,
        start=1.0,
        proposal=ml.RandomWalk(0.4),
        coupling="mlda",
    )
    assert errors_off(result, 1.0) < LIMIT
    assert result.stderr < 0.025


def growing(parameters):
    matrix = np.array([[1.0, 0.4, 0.2, 0.3], [0.3, -1.0, 0.3, -0.1], [0.5, 0.5, -0.4, 0.2]])
    mean = np.array([0.5, -0.5, 0.4, -0.3])
    return Linear(matrix[:, :parameters], [1, 0.4, 0.3], 0.7, mean[:parameters], np.eye(parameters))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"coupling": "mlda"},
        {"fine_proposal": [drifting, ml.RandomWalk(1.0)]},
        {"combine": lambda coarse, fine: np.r_[coarse - 0.2 * fine.sum(), fine]},
    ],
    ids=["default", "mlda", "fine_proposal", "combine"],
)
@pytest.mark.slow
def test_dimension_may_grow_with_the_level(options):
    levels = [growing(parameters).problem() for parameters in (2, 3, 4)]
    result = run(
        levels, samples=[1, 1, 4000], subsampling=[3, 2], burn_in=[300, 100, 100], **options
    )
    assert errors_off(result, growing(4).mean) < LIMIT
    assert result.posterior["theta"].shape == (4, 1000, 4)
    assert result.draws(0)["theta"].shape[1] == 2


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_densities_grow_by_a_start_for_each_level():
    levels = [normal(0, 1), normal([0.3, 2.0], [0.8, 0.01])]
    result = run(levels, samples=[1, 6000], subsampling=4, burn_in=[200, 400], start=[[0], [0, 2]])
    assert errors_off(result, [0.3, 2.0]) < LIMIT
    assert result.summary()["acceptance"][1] > 0.15  # the fine step found its scale


@pytest.mark.parametrize("coupling", ["swap", "mlda"])
@pytest.mark.slow
def test_posterior_variance_telescopes(coupling):
    far = 1e9  # sums of squares about zero would lose every digit
    levels = [normal(far, 1.0), normal(far + 0.3, 0.7)]
    options = {"subsampling": 3, "burn_in": 100, "start": far, "coupling": coupling}
    variances = [
        run(levels, samples=[1, 800], seed=s, **options).variance.item() for s in range(12)
    ]
    assert abs(np.mean(variances) - 0.49) < LIMIT * stats.sem(variances)
    assert stats.sem(variances) < 0.03


def test_differential_evolution_weighs_two_modes():
    def log_density(theta):
        return np.logaddexp(
            np.log(0.3) - 50 * (theta[0] + 2) ** 2, np.log(0.7) - 50 * (theta[0] - 2) ** 2
        )

    level = ml.Density(log_density, qoi=lambda theta: theta[0] > 0)
    starts = [[-2], [-2], [-2], [2]]
    result = run(
        level, samples=20_000, burn_in=300, start=starts, proposal=ml.DifferentialEvolution()
    )
    assert errors_off(result, 0.7) < LIMIT
    assert result.stderr < 0.03


def many_parameters():
    rng = np.random.default_rng(0)
    return Linear(
        rng.standard_normal((5, 40)), rng.standard_normal(5), 0.05, np.ones(40), np.eye(40)
    )


@pytest.mark.parametrize("proposal", [None, ml.DILI(2)], ids=["default", "dili"])
def test_informed_proposals_mix_fast_in_many_dimensions(proposal):
    truth = many_parameters()
    level = ml.InverseProblem(truth.forward, truth.prior, truth.data, truth.noise_std)
    result = run(level, samples=8000, burn_in=300, proposal=proposal)
    assert errors_off(result, truth.mean) < LIMIT + 0.5  # the largest of 40
    assert result.terms["autocorrelation_time"].max() < 10
