"""The written-out densities against SciPy's, and priors that cannot work."""

import pickle

import numpy as np
import pytest
from scipy import stats
from support.models import errors_off, run

import mlmc_dask as ml
from mlmc_dask.levels.formulas import FORMULAS, written_out
from mlmc_dask.levels.model import Model
from mlmc_dask.levels.prior import Prior

SHAPES = {
    **dict.fromkeys(["cauchy", "expon", "gumbel_r", "halfcauchy", "halfnorm", "laplace"], ()),
    **dict.fromkeys(["logistic", "norm", "rayleigh", "uniform"], ()),
    **dict.fromkeys(["chi", "chi2", "gamma", "invgamma", "lognorm", "pareto", "powerlaw"], (0.7,)),
    **dict.fromkeys(["t", "triang", "truncexpon", "weibull_min"], (0.6,)),
    **dict.fromkeys(["beta", "loguniform", "reciprocal", "truncnorm"], (0.8, 3.0)),
    "erlang": (3,),
}
EXTREME = [
    stats.vonmises(2.0, 1.0),
    stats.triang(0),
    stats.triang(1),
    stats.truncnorm(40, np.inf),
    stats.truncnorm(-np.inf, 1e9),
    stats.gamma(1e5),
    stats.beta(500, 2000),
    stats.loguniform(1e-30, 1e30),
    stats.lognorm(s=1e-3, scale=1e-12),
    stats.weibull_min(80),
    stats.gamma(np.arange(1, 7).reshape(2, 3)),
    stats.t(np.inf),
    stats.skewnorm(3),
]


def check_against_scipy(parts):
    prior, rng = pickle.loads(pickle.dumps(Prior(parts))), np.random.default_rng(0)
    shares = [rng.uniform(0.02, 0.98, np.shape(part.median())) for part in parts]
    points = [getattr(p, "ppf", None) or p.icdf for p in parts]
    points = [inverse(share) for inverse, share in zip(points, shares, strict=True)]
    heights, slopes = 0.0, []
    for part, x in zip(parts, points, strict=True):
        step = 1e-6 * np.minimum(1e-4 / part.pdf(x), np.abs(x)) * 100
        heights += np.sum(part.logpdf(x))
        slopes.append(np.ravel(part.logpdf(x + step) - part.logpdf(x - step)) / np.ravel(2 * step))
    theta = np.concatenate([np.ravel(x) for x in points])
    assert prior.log_density(theta) == pytest.approx(heights, rel=1e-10, abs=1e-8)
    np.testing.assert_allclose(prior.gradient(theta), np.concatenate(slopes), rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize("size", [3, 40], ids=["in a loop", "as arrays"])
@pytest.mark.parametrize("family", SHAPES)
def test_density_and_gradient_are_scipys(family, size):
    frozen = getattr(stats, family)(*SHAPES[family], np.linspace(-1, 2, size), scale=1.7)
    assert written_out(frozen, *frozen.support()) is not None
    check_against_scipy([frozen, stats.expon()])


def test_every_formula_is_tested():
    assert set(FORMULAS) - set(SHAPES) == {"vonmises"}


@pytest.mark.parametrize("frozen", EXTREME, ids=lambda frozen: frozen.dist.name)
def test_extreme_arguments(frozen):
    check_against_scipy([frozen])


def test_families_mixed_in_a_list():
    parts = [getattr(stats, name)(*shapes) for name, shapes in SHAPES.items()]
    newer = [stats.Normal(mu=1, sigma=2), stats.Uniform(a=1, b=4), stats.Normal()]
    check_against_scipy([*parts, stats.skewnorm(2), *newer, *parts[::-1]])


@pytest.mark.parametrize("size", [1, 40])
@pytest.mark.parametrize(
    "frozen",
    [stats.expon(), stats.gamma(1), stats.gamma(0.5), stats.beta(1, 2), stats.weibull_min(3)],
)
def test_on_and_beyond_the_bounds(frozen, size):
    prior = Prior([frozen] * size)
    for x in (-1e-300, 0.0, 1.0, 1.5, 1e200, np.inf, np.nan):
        with np.errstate(all="ignore"):
            expected = size * frozen.logpdf(x)
        expected = expected if np.isfinite(expected) else -np.inf
        assert prior.log_density(np.full(size, x)) == pytest.approx(expected), x


def test_subclass_of_a_scipy_family_keeps_its_own_density():
    class Tilted(type(stats.expon)):
        def _logpdf(self, x):
            return np.log(2) - 2 * x

    prior = Prior(Tilted(a=0.0, name="expon")())
    assert prior.log_density(np.array([3.0])) == pytest.approx(np.log(2) - 6)


def test_digest_is_that_of_earlier_stores():
    prior = [stats.lognorm(1), stats.norm(1, 2), stats.uniform(0, 3), stats.gamma([2, 3])]
    traits = Model(ml.ForwardProblem(sum, prior), 0).traits()
    assert traits.digests == {"prior": "107861872c0df8ae"}


def test_log_normal_prior_is_gaussian_in_free_coordinates():
    assert Prior([stats.lognorm([1, 2]), stats.norm(), stats.uniform()]).support().gaussian
    assert not Prior([stats.lognorm(1), stats.gamma(2)]).support().gaussian


def test_other_usual_forms():
    histogram = stats.rv_histogram(([1, 3], [0, 1, 2]))
    prior = Prior([[stats.norm()] * 2, (stats.expon() for _ in range(2)), histogram])
    expected = 2 * stats.norm.logpdf(1.5) - 3 + np.log(0.75)
    assert prior.log_density(np.full(5, 1.5)) == pytest.approx(expected)


class NoSeed:
    def rvs(self):
        return 0.0

    def logpdf(self, x):
        return -np.inf


class Disagreeing(NoSeed):
    def rvs(self, random_state):
        return 0.0


class OfAnotherLibrary:
    log_prob = sample = None


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (None, "continuous SciPy"),
        ([], "empty"),
        ([(0, 1), (2, 5)], r"stats.uniform\(low, high - low\)"),
        ([stats.norm(), 2.0], "To fix a value"),
        (np.zeros((9, 2)), "gaussian_kde"),
        (lambda theta: 0.0, "log prior of your own"),
        (stats.randint(0, 5), "round it"),
        ({stats.norm(), stats.expon()}, "no order"),
        (stats.norm(1, 0), r"norm\(1, 0\) has invalid.*To fix"),
        (stats.norm(np.nan, 1), "invalid"),
        (stats.norm([]), "no parameters"),
        (stats.truncnorm(2, 1), "invalid"),
        (stats.loguniform(0, 1), "invalid"),
        (stats.uniform(-np.inf, np.inf), "invalid"),
        (stats.uniform(0, np.inf), "invalid|flat"),
        (stats.norm(0, np.inf), "flat"),
        (stats.halfnorm(scale=1e200), "flat"),
        (stats.invgamma(0.001, scale=0.001), "very vague"),
        (stats.norm(1e20, 1), "another origin"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), True), "not positive definite"),
        (stats.matrix_normal(np.zeros((2, 2))), "not supported"),
        (NoSeed(), r"rvs\(random_state"),
        (Disagreeing(), "one of its own draws"),
        (OfAnotherLibrary(), "other libraries"),
        ([{"a": stats.norm()}], "whole prior"),
        ({}, "nothing to infer"),
        ({"a": 1.0}, "nothing to infer"),
        ({0: stats.norm()}, "must be names"),
        ({"a": (0, 1)}, r"prior\['a'\] is the pair.*stats.uniform"),
        ({"a": stats.norm}, r"prior\['a'\] must be a frozen"),
        ({"a": stats.gamma(-1)}, r"prior\['a'\] gamma\(-1\) has invalid"),
        ({"a": stats.norm(), "b": np.nan}, r"prior\['b'\] holds NaN"),
        ({"a": stats.norm(), "b": "fine"}, r"prior\['b'\] must be a continuous"),
        ({"a": {"b": stats.norm()}}, "no dict inside"),
        ({"a": [(0, 1), (2, 3)]}, "stats.uniform"),
        ({"a": [stats.norm()], "a[0]": stats.norm()}, "twice"),
    ],
)
def test_prior_that_cannot_work_is_refused_with_the_cause(prior, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ml.InverseProblem(sum, prior, 1, 1)


def test_prior_on_which_chains_stick_is_refused_but_may_be_drawn_from():
    prior = {"mean": stats.norm(), "precision": stats.gamma(0.001, scale=1000)}
    with pytest.raises(ValueError, match="'precision' on level 0 is too vague"):
        run(ml.InverseProblem(lambda p: p["mean"], prior, 1, 1), samples=10, max_seconds=10)
    assert errors_off(run(ml.ForwardProblem(lambda p: p["mean"], prior), samples=50, seed=1), 0) < 4
