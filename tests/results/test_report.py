import base64
import io
import shutil
import warnings
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from support.browser import browser_page

import mlmc_dask as ml
from mlmc_dask.cli import main
from mlmc_dask.views.report.page import report_html, result_html
from mlmc_dask.views.report.status import status_html
from mlmc_dask.views.report.style import duration, with_error

LABELS = ["<script>document.title='lost'</script>", '"><img src=x.png> $\\frac{$ &amp;']
TAGS = {"div", "style", "p", "b", "span", "table", "thead", "tbody", "tr", "th", "td"}
RUN = {
    "start": [0.0, 0.0],
    "subsampling": 3,
    "burn_in": 20,
    "seed": 7,
    "workers": 0,
    "progress": False,
}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(html)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def levels(qoi):
    def level(mean):
        def log_density(theta):
            return np.nan if theta[0] < -2 else -0.5 * ((theta - mean) ** 2).sum()

        return ml.Density(log_density, qoi, parameters=LABELS)

    return [level(0.0), level(0.3)]


def labelled(theta):
    return xr.DataArray(theta, {"<u>dim": LABELS}, name="<i>name")


def sampled(qoi, samples, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.SamplingWarning)
        return ml.sample(levels(qoi), samples, **RUN, **options)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return sampled(labelled, [1200, 300], store=tmp_path_factory.mktemp("report") / "<s>run.zarr")


@pytest.fixture(scope="module")
def report(result):
    assert main(["report", str(result.store)]) == 0
    return result.store.with_suffix(".html")


@pytest.fixture(scope="module")
def ended_run():
    run = ml.submit([ml.Density(lambda t: -t @ t)] * 2, 2000, **RUN)
    run.result()
    return run


@pytest.fixture
def status(ended_run):
    """A real run's status, as if it were in mid-run."""
    status = ended_run.status()
    status["levels"][1] |= {"steps": 250, "total_steps": 1000, "acceptance": 0.8, "workers": 6}
    status["levels"][1] |= {"busy_share": 0.9, "queue": 3, "throughput": 12.5, "cost": 0.4}
    status["levels"][1] |= {"seconds_left": 60.0}
    return status | {"phase": "sampling", "seconds_left": 4000.0, "estimates": [[1, 0.5, 0.012]]}


def test_the_view_of_a_result_has_its_numbers_warnings_and_advice(result):
    page = Page(result._repr_html_())
    row = page.texts.index(LABELS[1])
    assert float(page.texts[row + 1]) == pytest.approx(result.mean.values[1], rel=0.01)
    assert float(page.texts[row + 2]) == pytest.approx(result.stderr.values[1], rel=0.05)
    assert any("NaN" in warning for warning in result.warnings)
    assert {*result.warnings, *str(result.advice()).splitlines(), "300"} <= set(page.texts)


def test_labels_are_text_in_the_view_of_a_result(result):
    page = Page(result_html(result))
    assert page.tags <= TAGS | {"details", "summary"}
    assert {*LABELS, "<u>dim"} <= set(page.texts)


def test_a_large_qoi_is_described_and_not_listed():
    like = xr.DataArray(np.ones((4, 5)), dims=("<u>y", "x"), name="<i>name")
    page = Page(result_html(sampled(lambda theta: like.copy(data=like.data * theta[0]), 100)))
    assert "<i>name has 4 × 5 components (<u>y, x)" in page.text
    assert page.tags <= TAGS | {"details", "summary"}


def test_the_report_is_one_file_with_every_plot(result, report):
    page = Page(report.read_text(encoding="utf-8"))
    icon, *pictures = page.addresses
    assert (icon, len(pictures)) == ("data:,", 7)
    for address in pictures:
        Image.open(io.BytesIO(base64.b64decode(address.removeprefix("data:image/png;base64,"))))
    assert not page.tags & {"script", "u", "i", "s"}
    assert {"<s>run.zarr", *LABELS, *result.warnings, "subsampling", "[3]"} <= set(page.texts)


def test_a_run_without_samples_has_a_view_and_a_report():
    empty = sampled(None, 100, max_seconds=1e-9)
    for html in (result_html(empty), report_html(empty)):
        page = Page(html)
        assert "Run stopped" in page.texts
        assert "no samples yet" in page.text
        assert "nan" not in page.text.split()


@pytest.mark.slow
def test_a_report_outlives_the_draws(result, tmp_path):
    store = shutil.copytree(result.store, tmp_path / "run.zarr")
    shutil.rmtree(store / "posterior")
    page = Page(report_html(ml.open_run(store)))
    assert "are gone" in page.text
    assert len(page.addresses) == 1 + 3


def test_the_status_shows_the_load_of_each_level(status):
    page = Page(status_html(status))
    row = ["1", "25%", "250 / 1,000", "80%", "6", "90%", "10%", "3", "12.5", "5.0", "1 min 0 s"]
    assert page.texts[-len(row) :] == row
    assert "about 1 h 6 min left" in page.text
    assert "0.500 ± 0.012" in page.text


def test_the_status_says_what_it_waits_for_and_links_to_the_dashboard(status):
    link = 'http://127.0.0.1:8787/levels?"><i>'
    status |= {"waiting_for": LABELS[0], "dashboard": link, "component_name": LABELS[1]}
    page = Page(status_html(status))
    assert f"Waiting for {LABELS[0]}" in page.texts
    assert LABELS[1] in page.text
    assert (page.addresses, page.tags) == ([link], TAGS | {"a"})
    assert not Page(status_html(status | {"dashboard": "javascript:void(0)"})).addresses


def test_an_ended_run_shows_no_load(ended_run):
    page = Page(ended_run._repr_html_())
    assert {"Run finished", "100%"} <= set(page.texts)
    assert "workers" not in page.texts


@pytest.mark.parametrize(
    ("mean", "error", "shown"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (1234567.0, 2300.0, "1.2346e+06 ± 2.3e+03"),
        (3.14159e-9, 2e-11, "3.142e-09 ± 2.0e-11"),
        (0.0, 1e-9, "0e+00 ± 1.0e-09"),
        (2.5, 0.0, "2.5 ± 0"),
        (2.5, np.inf, "2.5 ± unknown"),
        (np.nan, np.nan, "no estimate"),
    ],
)
def test_a_mean_has_the_digits_that_its_error_supports(mean, error, shown):
    assert with_error(mean, error) == shown


def test_durations():
    shown = [duration(seconds) for seconds in (None, np.inf, 0.26, 59.7, 3661, 200_000)]
    assert shown == ["–", "–", "0.3 s", "1 min 0 s", "1 h 1 min", "2 d 7 h"]


@pytest.mark.cluster
def test_a_browser_shows_labels_as_text_and_asks_for_nothing_else(report):
    with browser_page() as page:
        requests, messages = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: messages.append(message.text))
        page.goto(report.as_uri())
        assert page.title() == "<s>run.zarr"
        assert all(label in page.inner_text("body") for label in LABELS)
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 7
        assert len([url for url in requests if not url.startswith("data:")]) == 1
        assert not messages  # such as of a request that the page's policy blocked

        def brightness(scheme):
            page.emulate_media(color_scheme=scheme)
            style = page.evaluate("""() => [
                getComputedStyle(document.body).backgroundColor,
                getComputedStyle(document.querySelector('td')).color]""")
            return [int(colour.removeprefix("rgb(").split(",")[0]) for colour in style]

        (paper, ink), (night, chalk) = brightness("light"), brightness("dark")
        assert min(paper, chalk) > 200 and max(ink, night) < 60
