"""The levels, the settings and the figure."""

import io
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from mlmc_dask_models import poisson


def test_levels_survive_pickling_and_give_the_posterior():
    truth = poisson.true_theta()
    data = poisson.PoissonModel(256)(truth)
    other = np.random.default_rng(2).standard_normal(113)
    factories = pickle.loads(pickle.dumps(poisson.levels()))
    for cells, factory in zip((16, 64, 256), factories, strict=True):
        level, model = factory(), poisson.PoissonModel(cells)
        energy = [np.sum((model(t) - data) ** 2) / 2e-4 + t @ t / 8 for t in (truth, other)]
        change = level.log_density(other) - level.log_density(truth)
        assert change == pytest.approx(energy[0] - energy[1], rel=1e-12)
        np.testing.assert_array_equal(level.qoi(truth), poisson.Kappa(33)(truth))
        assert level.qoi_like.sizes == {"y": 33, "x": 33}


def test_data_do_not_depend_on_the_levels_chosen():
    truth = poisson.true_theta()
    alone, first = poisson.levels([16])[0](), poisson.levels()[0]()
    assert alone.log_density(truth) == first.log_density(truth)


@pytest.mark.parametrize("cells", [16, "16", (), (64, 16), (16, 16), (16, 0.5), (16, 1001)])
def test_refuses_bad_cells(cells):
    with pytest.raises((TypeError, ValueError), match="cells"):
        poisson.levels(cells)


def test_setup_has_a_setting_for_each_level():
    demo, paper = poisson.setup(), poisson.setup(paper=True)
    assert (paper["samples"], paper["subsampling"]) == ([10_000, 1_000, 100], [206, 17])
    for settings in (demo, paper):
        lengths = [len(settings[name]) for name in ("levels", "samples", "burn_in", "subsampling")]
        assert lengths == [3, 3, 3, 2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unresolved_rows", [0, 2, 33])
def test_figure_shows_each_field_and_marks_negative_variance(unresolved_rows):
    truth = poisson.Kappa().labelled(poisson.true_theta())
    variance = 9 * truth**2
    variance[:unresolved_rows] = -1.0
    result = SimpleNamespace(mean=2 * truth, variance=variance, stderr=truth / 10)
    figure = poisson.setup()["figure"](result)
    figure.savefig(io.BytesIO(), format="png", dpi=30)

    shown = [axes.collections[0].get_array() for axes in figure.axes[:4]]
    for values, factor in zip(shown, (1, 2, 3, 0.1), strict=True):
        assert np.ma.allclose(values, factor * truth.values)
    assert [np.ma.count_masked(values) for values in shown] == [0, 0, 33 * unresolved_rows, 0]
    assert ("Grey" in figure.get_supxlabel()) == (unresolved_rows > 0)
