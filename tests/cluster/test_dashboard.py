import gc
import json
import re
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager

import pytest
from bokeh.client import pull_session
from bokeh.document import Document
from distributed import Client, LocalCluster, Variable
from support.browser import browser_page

import mlmc_dask as ml
from mlmc_dask.runtime.names import PREFIX, Names
from mlmc_dask.views.dashboard import page as dashboard_page
from mlmc_dask.views.dashboard.install import add_page

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")

LABEL = "<img src=x.png> $$a$$"
INDIVIDUAL = {"/individual-levels", "/individual-levels-timeline", "/individual-levels-estimate"}


@contextmanager
def cluster_with_dashboard(threads=0, prefix=""):
    """A client, and the address that the dashboard's pages lie under."""
    with (
        LocalCluster(
            n_workers=int(threads > 0),
            threads_per_worker=threads or 1,
            processes=False,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"http_prefix": prefix or "/"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client, f"http://127.0.0.1:{cluster.scheduler.http_server.port}{prefix}"


def fetched(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        url, timeout=60
    ) as reply:
        return reply.read().decode()


def eventually(condition):
    limit = time.monotonic() + 120
    while not (outcome := condition()):
        assert time.monotonic() < limit
        time.sleep(0.05)
    return outcome


@contextmanager
def endless_run(client):
    def level(mean, seconds):
        def log_density(theta):
            time.sleep(seconds)
            return -0.5 * (theta[0] - mean) ** 2

        return ml.Density(log_density, lambda theta: {LABEL: theta[0], "other": 0.0})

    options = {"start": [0.0], "subsampling": 2, "burn_in": 5, "chains": 2, "seed": 1}
    levels = [level(0.0, 0.001), level(0.2, 0.004)]
    run = ml.submit(levels, 10**7, client=client, progress=False, **options)
    try:
        yield run
    finally:
        run.stop()


def part(document, name):
    return document.select_one({"name": name})


@pytest.fixture(scope="module")
def shared():
    with cluster_with_dashboard(threads=2) as (client, address):
        yield client, address


@pytest.fixture(scope="module")
def status(shared):
    with endless_run(shared[0]) as run:
        return eventually(lambda: (now := run.status())["estimates"] and now)


def test_each_scheduler_of_a_process_gets_the_page_once(shared):
    with cluster_with_dashboard(prefix="/under/here") as prefixed:
        assert 'href="levels"' not in fetched(f"{prefixed[1]}/workers")
        for client, address in (shared, prefixed):
            assert add_page(client) and add_page(client)
            for page in ("workers", "levels"):
                html = fetched(f"{address}/{page}")
                assert html.count('href="levels"') == 1
                assert html.count('href="individual-levels-timeline"') == 1
            assert (
                set(json.loads(fetched(f"{address}/individual-plots.json")).values()) > INDIVIDUAL
            )
        for path in INDIVIDUAL:
            with pull_session(url=prefixed[1] + path) as session:
                assert "No run is using" in part(session.document, "heading").text


def test_without_a_dashboard_bokeh_is_not_even_imported():
    script = """
import sys
from distributed import Client, LocalCluster
from mlmc_dask.views.dashboard.install import add_page
with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0",
                  scheduler_kwargs={"dashboard": False}) as cluster, Client(cluster) as client:
    print(add_page(client), "bokeh" in sys.modules)
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.stdout.split() == ["False", "False"], ended.stderr


def test_a_page_that_cannot_be_added_is_only_a_warning(monkeypatch, caplog):
    monkeypatch.delattr(dashboard_page, "whole_page")
    with cluster_with_dashboard() as (client, address):
        assert add_page(client) is False
        assert 'href="levels"' not in fetched(f"{address}/workers")
    assert "will lack the page 'levels'" in caplog.text


def test_the_served_page_shows_a_run_and_leaves_nothing_behind(shared):
    client, address = shared
    scheduler = client.cluster.scheduler
    with endless_run(client) as run:
        eventually(
            lambda: any(
                '"estimates": [[' in s for s in dashboard_page.live_runs(scheduler).values()
            )
        )
        assert run.status()["dashboard"] == f"{address}/levels"
        with pull_session(url=f"{address}/levels") as session:
            document = session.document
            assert "&lt;img src=x.png&gt;" in part(document, "heading").text
            assert set(part(document, "timeline").data["level"]) == {"0", "1"}
            assert len(part(document, "estimate").data["mean"]) > 0
    assert not scheduler.extensions["variables"].variables

    def views():
        gc.collect()
        return [one for one in gc.get_objects() if type(one) is dashboard_page.View]

    # Bokeh keeps the session of a closed page for some seconds: do not wait for that.
    server = next(a for a in scheduler.http_application.applications if hasattr(a, "app_paths"))
    server._unused_session_lifetime_milliseconds = 0
    try:
        eventually(lambda: not any(view._status for view in views()))
    finally:
        server._unused_session_lifetime_milliseconds = 15_000


class Tab:
    """The page's document, without a server, on statuses that the test sets."""

    def __init__(self, client):
        self.client, self.document = client, Document()
        dashboard_page.whole_page(client.cluster.scheduler, {}, self.document)

    def report(self, run, status):
        Variable(Names(PREFIX + run).status, self.client).set(json.dumps(status))
        self.refresh()

    def end(self, run):
        Variable(Names(PREFIX + run).status, self.client).delete()
        eventually(lambda: run not in dashboard_page.live_runs(self.client.cluster.scheduler))
        self.refresh()

    def refresh(self):
        self.document.session_callbacks[0].callback()

    def __getitem__(self, name):
        return part(self.document, name)


def test_the_page_draws_the_timeline_and_the_band(shared, status):
    tab = Tab(shared[0])
    tab.report("a", status | {"timeline": [], "estimates": [], "waiting_for": "<jobs>"})
    assert "Waiting for &lt;jobs&gt;" in tab["heading"].text
    spans = [[0, 1, 1, 0.0, 1200.0, 600.0], [4, 0, 0, 600.0, 1800.0, 1200.0], [1, 0, 0, 5, 5, 0]]
    tab.report("a", status | {"seconds": 1800, "timeline": spans, "estimates": [[60, 3, 0.5]]})
    bars, band = tab["timeline"].data, tab["estimate"].data
    assert [list(bars[key]) for key in ("end", "share", "level")] == [
        [20, 30],
        [0.5, 1],
        ["1", "0"],
    ]
    assert list(tab["burn-in"].data["worker"]) == [0]
    assert len(tab["lanes"].data["worker"]) == 5
    assert [list(band[key]) for key in ("time", "low", "high")] == [[1], [2], [4]]
    tab.end("a")


def test_the_page_keeps_to_its_run_and_keeps_its_last_view(shared, status):
    tab = Tab(shared[0])
    tab.report("a", status | {"phase": "first"})
    assert not tab["choice"].visible
    tab.report("b", status | {"phase": "second"})
    assert "First" in tab["heading"].text and tab["choice"].visible
    assert "Second" in Tab(shared[0])["heading"].text
    tab["choice"].value = "b"
    assert "Second" in tab["heading"].text
    table = tab["levels"].text
    tab.end("b")
    assert "has ended" in tab["heading"].text
    assert (tab["levels"].text, tab["levels"].visible) == (table, True)
    tab.end("a")
    assert "No run is using" in Tab(shared[0])["heading"].text
    tab.report("c", status | {"phase": "third"})
    assert "Third" in tab["heading"].text and not tab["choice"].visible
    tab.end("c")


@pytest.mark.cluster
@pytest.mark.parametrize("prefix", ["", "/under/here"])
def test_in_a_browser_the_numbers_move(prefix):
    with cluster_with_dashboard(4, prefix) as (client, address), browser_page() as page:
        errors, requests = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))

        def steps():
            cells = page.locator("td").all_inner_texts()
            found = (re.fullmatch(r"([\d,]+) / [\d,]+", cell) for cell in cells)
            return [int(match[1].replace(",", "")) for match in found if match]

        def drawn(name):
            return page.evaluate(f"Bokeh.documents[0].get_model_by_name('{name}').get_length()")

        with endless_run(client) as run:
            eventually(lambda: run.status()["dashboard"])
            page.goto(f"{address}/workers")
            page.locator(".navbar").get_by_role("link", name="Levels", exact=True).click()
            page.get_by_text(f"{LABEL}: ").wait_for()
            before, spans, points = eventually(steps), drawn("timeline"), drawn("estimate")
            assert len(before) == 2
            eventually(lambda: sum(a < b for a, b in zip(before, steps(), strict=False)) == 2)
            eventually(lambda: drawn("timeline") != spans and drawn("estimate") > points)
            assert page.locator("canvas").count() >= 2
        page.get_by_text("The run has ended").wait_for()
        assert all(steps()) and drawn("timeline")
        assert set(json.loads(fetched(f"{address}/individual-plots.json")).values()) > INDIVIDUAL
        assert not errors
        assert not [url for url in requests if url.endswith("x.png")]
        page.reload()
        page.get_by_text("No run is using").wait_for()
