import functools
import io
import tracemalloc
import warnings

import numpy as np
import pytest
import xarray as xr
from matplotlib.quiver import Quiver
from matplotlib.text import Text
from PIL import Image
from scipy import stats

import mlmc_dask as ml
from mlmc_dask.views.plots.canvas import label

KINDS = ("estimate", "pairs", "traces", "marginals", "corrections", "levels", "timeline")
AWKWARD = ["$\\nonsense{$", "<b>5$ or 6$</b> \\"]
X, Y = np.linspace(0, 1, 9), np.array([2.0, 1.0, 0.0])


def normal(mean, **options):
    return ml.Density(lambda theta: -0.5 * ((theta - mean) ** 2).sum(), **options)


def sampled(levels, samples=400, **options):
    fixed = {"burn_in": 20, "subsampling": 3} if isinstance(levels, list) else {"burn_in": 50}
    usual = {"start": [0.0, 0.0], "seed": 1, "workers": 0, "progress": False, "chains": 2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.SamplingWarning)
        return ml.sample(levels, samples, **(usual | fixed | options))


def with_qoi(like):
    """A QoI whose components all have different means."""
    base = np.arange(like.size, dtype=float).reshape(like.shape)
    return sampled([normal(0, qoi=lambda theta: like.copy(data=base + theta[0]))], subsampling=None)


RUNS = {
    "usual": lambda: sampled([normal(m, parameters=AWKWARD) for m in (0, 1, 1.2)], [900, 600, 200]),
    "one level": lambda: sampled(
        [normal(0, qoi=lambda theta: theta[0] ** 2)], start=[0.0], subsampling=None
    ),
    "wide": lambda: sampled([normal(0), normal(0.01)], 100, start=np.zeros(100)),
    "growing": lambda: sampled(
        [normal(0, parameters=n) for n in (1, 2, 3)], 100, start=[[0.0] * n for n in (1, 2, 3)]
    ),
    "thin": lambda: sampled([normal(0), normal(0.2), normal(0.3)], 100, thin=0),
    "multi-index": lambda: sampled(
        {(i, j): normal(i + j / 2) for i in (0, 1) for j in (0, 1)}, 1500
    ),
    "forward": lambda: sampled(
        [ml.ForwardProblem(lambda t, h=h: t[0] * h, [stats.norm()]) for h in (0.9, 1.0)],
        start=None,
        burn_in=None,
        subsampling=None,
    ),
    "stuck": lambda: sampled(
        [ml.Density(lambda theta: -np.inf if theta.any() else 0.0)],
        start=[0] * 7,
        subsampling=None,
        proposal=ml.RandomWalk(1.0),
    ),
    "empty": lambda: sampled([normal(0), normal(1)], max_seconds=1e-9),
}


@functools.cache
def run(name):
    return RUNS[name]()


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


def drawn_as(axes, name):
    return next(artist for artist in axes.get_children() if artist.get_gid() == name)


def histogram_mean(axes, level):
    density, edges, _ = drawn_as(axes, f"level-{level}").get_data()
    return density * np.diff(edges) @ (edges[1:] + edges[:-1]) / 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "name",
    [n if n == "empty" else pytest.param(n, marks=pytest.mark.slow) for n in RUNS],
)
def test_every_plot_of_every_run_renders(name, kind):
    file = io.BytesIO()
    run(name).plot(kind).savefig(file, dpi=30)
    assert np.ptp(np.asarray(Image.open(file).convert("L"))) > 0


def test_a_figure_shows_in_a_notebook_and_pyplot_knows_nothing_of_it():
    figure = run("one level").plot()
    picture, metadata = figure._repr_png_()
    assert Image.open(io.BytesIO(picture)).width >= metadata["width"]
    assert figure.canvas.manager is None


def test_labels_stay_as_they_are_unless_they_are_formulas():
    assert label(r"$\kappa_0$") == r"$\kappa_0$"
    for given in [*AWKWARD, r"\$a$", "$", "$$", "$a$ and $b$"]:
        assert Text()._preprocess_math(label(given)) == (given, False)


def test_few_components_show_their_partial_sums_and_errors():
    result = run("usual")
    for position, axes in enumerate(result.plot().axes):
        mean, error = result.mean.values[position], result.stderr.values[position]
        assert np.allclose(axes.lines[0].get_ydata(), result.terms["running_sum"][:, position])
        bar = axes.containers[0].lines[2][0].get_segments()[0]
        assert np.allclose(bar[:, 1], [mean - 2 * error, mean + 2 * error])


def test_a_curve_has_its_coordinate_and_its_band():
    result = with_qoi(xr.DataArray(X, {"x": X[::-1]}, name="height", attrs={"units": "m"}))
    top, bottom = result.plot().axes
    assert np.allclose(top.lines[0].get_xydata().T, [X, result.mean[::-1]])
    band = top.collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((result.mean + 2 * result.stderr).max())
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("height [m]", "x")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "labels", [[f"${k}_" for k in range(30)], np.arange("2011-03-01", "2011-03-12", dtype="M8[D]")]
)
def test_coordinates_may_be_words_or_dates(labels):
    figure = with_qoi(xr.DataArray(np.zeros(len(labels)), {"at": labels})).plot()
    figure.savefig(io.BytesIO(), dpi=30)
    assert ("$0_" if isinstance(labels, list) else "2011-Mar") in words(figure)


def test_a_field_is_three_images_and_more_dimensions_are_cut():
    result = with_qoi(xr.DataArray(np.zeros((3, 3, 9)), {"t": [10, 20, 30], "y": Y, "x": X}))
    fields = (result.mean, np.sqrt(result.variance), result.stderr)
    for select, time in ((None, 20), ({"t": 30}, 30)):
        figure = result.plot(select=select)
        assert f"t = {time}" in words(figure)
        for axes, field in zip(figure.axes, fields, strict=False):
            assert np.allclose(axes.collections[0].get_array(), field.sel(t=time).sortby("y"))


def test_an_infinite_error_is_called_unknown():
    result = run("stuck")
    assert np.isinf(result.stderr).all()
    assert "± unknown" in words(result.plot(select={"parameter": 0}))
    assert "unknown: the chains" in words(result.plot())


def test_traces_are_the_chains_draws():
    result = run("usual")
    axes, density = result.plot("traces", parameters=AWKWARD[1], draws=25).axes
    shown = result.posterior.isel(draw=slice(None, None, 4))
    assert np.array_equal([line.get_ydata() for line in axes.lines], shown["theta"][..., 1])
    assert np.array_equal(density.lines[1].get_xydata().T, [shown.draw, shown.log_density[1]])
    assert "one in 4" in density.get_xlabel()


def test_many_parameters_are_cut_short_and_say_so():
    figure = run("wide").plot("marginals")
    assert len(figure.axes) == 12
    assert "12 of 100 parameters" in words(figure)
    assert run("wide").plot("marginals", parameters=-1).axes[0].get_xlabel() == "θ[99]"


def test_marginals_are_those_of_each_level():
    result = run("usual")
    axes = result.plot("marginals", bins=200).axes[0]
    for level in range(3):
        mean = result.draws(level)["theta"][:, 0].values.mean()
        assert histogram_mean(axes, level) == pytest.approx(mean, abs=0.02)


def test_multi_index_marginals_are_reweighted_to_their_own_level():
    # The chain of (1, 1) samples a mixture of its corners, whose mean is 0.75.
    axes = run("multi-index").plot("marginals").axes[0]
    assert histogram_mean(axes, 3) == pytest.approx(1.5, abs=0.35)


def test_a_marginal_has_only_the_levels_that_know_its_parameter():
    grid = run("growing").plot("marginals").axes
    assert [sum(bool(patch.get_gid()) for patch in axes.patches) for axes in grid] == [3, 2, 1]


def test_parameters_are_matched_by_name_and_never_guessed_after_combine():
    def levels(*names):
        return [normal(5, parameters=names[0]), ml.Density(fine, parameters=names[1])]

    def fine(theta):
        return -0.5 * (theta[0] ** 2 + (theta[1] - 5) ** 2)

    options = {"start": [[5.0], [0.0, 5.0]], "combine": lambda coarse, new: np.r_[new, coarse]}
    named = sampled(levels(["a"], ["b", "a"]), **options).plot("marginals").axes
    assert histogram_mean(named[1], 0) == pytest.approx(5, abs=0.5)
    assert "do not share" in words(sampled(levels(1, 2), 50, **options).plot("corrections"))


def test_arrows_lead_from_rejected_proposals_towards_fine_samples():
    result = run("usual")
    coarse, fine = (result.draws(2)[name].values for name in ("coarse_theta", "theta"))
    rejected = (coarse != fine).any(axis=1)
    (axes,) = result.plot("corrections", level=2, scale=0.5).axes
    (arrows,) = axes.findobj(Quiver)
    assert 0 < rejected.sum() < len(rejected)
    assert np.allclose(arrows.get_offsets(), coarse[rejected])
    assert np.allclose(np.c_[arrows.U, arrows.V], 0.5 * (fine - coarse)[rejected])
    assert np.allclose(drawn_as(axes, "accepted").get_xydata(), fine[~rejected])


def test_one_shared_parameter_is_plotted_fine_against_coarse():
    first, second = run("growing").plot("corrections").axes
    assert (first.get_xlabel(), first.get_ylabel()) == ("θ[0], coarse", "θ[0], fine")
    assert second.findobj(Quiver)


def test_levels_show_the_summary():
    result = run("usual")
    table = result.summary(0)
    grid = result.plot("levels", component=0).axes
    for axes, column in zip(grid, ("variance", "mean", "cost", "samples"), strict=True):
        assert np.allclose(axes.lines[0].get_ydata(), table[column].abs(), atol=0)


def test_the_timeline_gives_each_level_the_area_of_its_model_time():
    result = run("usual")
    trace = result.trace
    lanes, load = result.plot("timeline").axes

    def area(name):
        return sum(np.ptp(p.vertices, axis=0).prod() for p in drawn_as(lanes, name).get_paths())

    lane_height = area("waiting") / lanes.get_xlim()[1]
    for level, seconds in trace.groupby("level")["model_seconds"].sum().items():
        assert area(f"level-{level}") / lane_height == pytest.approx(seconds)
    assert area("burn-in") == pytest.approx((trace["end"] - trace["start"])[trace["burn_in"]].sum())
    busy, edges, _ = load.patches[-1].get_data()
    assert busy @ np.diff(edges) == pytest.approx(trace["model_seconds"].sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "kind", "options", "reason"),
    [
        ("empty", "estimate", {}, "no estimate yet"),
        ("empty", "traces", {}, "no draws yet"),
        ("one level", "corrections", {}, "need two levels"),
        ("forward", "corrections", {}, "share their parameters"),
        ("thin", "traces", {"level": 0}, "thin=0"),
        ("thin", "marginals", {}, "No draws were kept of level 0, 1"),
        ("usual", "timeline", {"between": (1e6, 2e6)}, "in that time"),
    ],
)
def test_a_plot_says_why_it_has_nothing_to_show(name, kind, options, reason):
    assert reason in words(run(name).plot(kind, **options))


@pytest.mark.parametrize(
    ("kind", "options", "error", "message"),
    [
        ("trace", {}, ValueError, "'trace' is unknown.*'traces'"),
        ("traces", {"parameter": 0}, TypeError, "parameter is no option.*'parameters'"),
        ("traces", {"parameters": ["z"]}, ValueError, "parameters has 'z'"),
        ("traces", {"parameters": 2}, ValueError, "positions below 2"),
        ("traces", {"parameters": []}, ValueError, "parameters is empty"),
        ("traces", {"level": 3}, ValueError, "level must be one of"),
        ("marginals", {"bins": 0}, ValueError, "bins"),
        ("corrections", {"scale": -1}, ValueError, "scale"),
        ("estimate", {"select": {"z": 1}}, ValueError, "select=.*picks nothing"),
        ("levels", {"component": 9}, ValueError, "component=9"),
        ("timeline", {"between": (2, 1)}, ValueError, "between"),
    ],
)
def test_a_mistake_is_refused_by_name(kind, options, error, message):
    with pytest.raises(error, match=message):
        run("usual").plot(kind, **options)


@pytest.mark.slow
def test_millions_of_draws_are_never_all_in_memory(tmp_path):
    level = ml.Density(lambda thetas: -0.5 * (thetas**2).sum(axis=-1), batched=True)
    result = sampled(
        [level], 2_000_000, start=np.zeros(10), subsampling=None, chains=4, store=tmp_path / "run"
    )
    tracemalloc.start()
    try:
        traces = result.plot("traces")
        marginals = result.plot("marginals", parameters=0)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2_000_000 * 10 * 8 / 3
    assert len(traces.axes[0].lines[0].get_xdata()) == 1000
    assert histogram_mean(marginals.axes[0], 0) == pytest.approx(0, abs=0.05)
