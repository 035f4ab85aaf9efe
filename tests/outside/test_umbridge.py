"""The UM-Bridge client, against the real server and against scripted faults."""

import heapq
import json
import pickle
import random
import socket
import sys
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import psutil
import pytest
from outside.umbridge_server import predictions, running
from scipy import stats
from support.processes import wait_until

import mlmc_dask as ml
from mlmc_dask.levels.model import Model
from mlmc_dask.outside import umbridge
from mlmc_dask.outside.servers import Servers

THETA = np.array([0.1 + 0.2, -1 / 3, 1e-17])


def rejecting(forward):
    problem = ml.InverseProblem(forward, stats.norm([0, 0, 0], 1), data=[0, 0, 0], noise_std=1)
    return Model(problem, 1, reject_errors=True)


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(umbridge, "FIRST_PAUSE_SECONDS", 0.001)


@pytest.fixture(scope="module")
def server():
    with running() as server:
        yield server


@pytest.mark.cluster
class TestRealServer:
    def test_named_prior_sends_its_fixed_values_too(self, server):
        model = ml.UMBridge(server[0], "forward")
        prior = {"a": stats.norm(), "b": 2.0, "c": stats.norm()}
        problem = ml.InverseProblem(model, prior, [0, 0, 0], 1, gradient=model.gradient)
        np.testing.assert_allclose(
            problem.solve(THETA[:2]), predictions(np.insert(THETA[:2], 1, 2), 0)
        )
        expected = (THETA @ predictions(np.eye(3), 0))[[0, 2]]
        np.testing.assert_allclose(problem.adjoint(THETA[:2], THETA), expected)

    @pytest.mark.parametrize("level", np.arange(2))
    def test_values_and_gradients_by_level(self, server, level):
        model = pickle.loads(
            pickle.dumps(ml.UMBridge(server[0] + "/", "forward", {"level": level}))
        )
        np.testing.assert_array_equal(model(THETA), predictions(THETA, level))
        weights = np.array([1.0, -2.0, 0.5])
        assert model.gradient(THETA, weights) == pytest.approx(
            weights @ predictions(np.eye(3), level)
        )
        sockets = psutil.Process(server[1].pid).net_connections("inet")
        assert {one.laddr.ip for one in sockets} == {"127.0.0.1"}

    def test_values_that_are_not_finite(self, server):
        values = ml.UMBridge(server[0], "forward", {"overflow": True})(THETA)
        np.testing.assert_array_equal(values, [np.nan, np.inf, -np.inf])

    def test_errors(self, server):
        url = server[0]
        with pytest.raises(ValueError, match=r"has the models \['forward', 'pid'\]: pass one"):
            ml.UMBridge(url)(THETA)
        with pytest.raises(ml.ModelError, match="did you mean 'forward'"):
            rejecting(ml.UMBridge(url, "froward")).evaluate(THETA)
        with pytest.raises(ml.ModelError, match=r"HTTP 404.*\n.*check url"):
            rejecting(ml.UMBridge(url + "/elsewhere")).evaluate(THETA)
        with pytest.raises(ValueError, match=r"sizes \[1, 2\], but theta has 2"):
            ml.UMBridge(url, "forward")(THETA[:2])
        with pytest.raises(ValueError, match="pad the weights"):
            ml.UMBridge(url, "forward").gradient(THETA, [1.0])
        with pytest.raises(ValueError, match="UnsupportedFeature: Gradient not supported"):
            ml.UMBridge(url, "pid").gradient(THETA, np.ones(3))
        assert rejecting(ml.UMBridge(url, "forward", {"fail": True})).evaluate(THETA)[0] == -np.inf

    def test_time_limit(self):
        with running() as (url, _):
            ml.UMBridge(url, "forward")(THETA)
            with pytest.raises(TimeoutError, match="time limit of 1 s"):
                ml.UMBridge(url, "forward", {"sleep": 600}, timeout=1)(THETA)

    def test_failover_until_no_server_is_left(self):
        with running() as first, running() as second:
            processes = {process.pid: process for _, process in (first, second)}
            model = ml.UMBridge([first[0], second[0]], "pid")
            while processes:
                process = processes.pop(int(model(THETA)[0]))
                process.kill()
                process.wait()
            with pytest.raises(ml.ModelError, match="no UM-Bridge server answered") as caught:
                rejecting(model).evaluate(THETA)
            assert first[0] in str(caught.value) and second[0] in str(caught.value)


@pytest.fixture
def scripted():
    """Starts servers that take their answers to Evaluate from one list. None hangs up."""
    answers, connections = [], []
    fixed = {
        "/Info": (200, {"protocolVersion": 1.0, "models": ["only"]}),
        "/InputSizes": (200, {"inputSizes": [3]}),
        "/OutputSizes": (200, {"outputSizes": [3]}),
    }

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def handle(self):
            connections.append(self)
            super().handle()
            connections.remove(self)

        def do_POST(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            answer = fixed.get(self.path) or answers.pop(0)
            if answer is None:
                self.close_connection = True
                return
            status, content, *exception = answer
            body = b"" if content is None else json.dumps(content).encode()
            self.send_response(status)
            self.send_header("Content-Length", len(body))
            if exception:  # as cpp-httplib reports one
                self.send_header("EXCEPTION_WHAT", *exception)
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_POST

        def log_message(self, *arguments):
            pass

    def start(script, servers=1):
        answers.extend(script)
        urls = []
        for _ in range(servers):
            server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
            threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
            stack.callback(server.shutdown)
            urls.append(f"http://127.0.0.1:{server.server_port}")
        return urls, answers

    start.fixed, start.connections = fixed, connections
    with ExitStack() as stack:
        yield start


@pytest.fixture
def closed_port():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


GOOD = (200, {"output": [[1, None, 3.5]]})


def test_transport_faults_are_retried(scripted, closed_port, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://{closed_port}")
    urls, _ = scripted([None, (503, "busy"), GOOD])
    model = ml.UMBridge([f"http://{closed_port}", *urls], retries=2)
    np.testing.assert_array_equal(model(THETA), [1, np.nan, 3.5])


def test_a_parameter_that_breaks_connections_is_not_sent_to_every_server(scripted):
    urls, left = scripted([None] * 4, servers=4)
    with pytest.raises(ValueError, match="retries=1"):
        ml.UMBridge(urls, retries=1)(THETA)
    assert len(left) == 2


def test_retries_are_bounded_and_an_outage_is_no_reason_to_reject(scripted):
    urls, left = scripted([(503, "queue is full")] * 5)
    with pytest.raises(ml.ModelError, match=r"HTTP 503.*queue is full"):
        rejecting(ml.UMBridge(urls, retries=2)).evaluate(THETA)
    assert len(left) == 2


@pytest.mark.parametrize(
    ("answer", "kind", "words"),
    [
        ((500, {"error": {"type": "Solver", "message": "dry cell"}}), RuntimeError, "dry cell"),
        ((500, "segment 7 is empty"), RuntimeError, "segment 7 is empty"),
        ((500, None, "negative depth"), RuntimeError, "negative depth"),
        (
            (500, None, "Model server returned error of type InvalidOutput, message: 2 of 3"),
            ValueError,
            "answered InvalidOutput: 2 of 3",
        ),
        ((200, {"output": [[1, 2]]}), ValueError, r"declares vectors of sizes \[3\]"),
    ],
)
def test_a_models_error_is_quoted_and_not_retried(scripted, answer, kind, words):
    urls, left = scripted([answer, GOOD])
    with pytest.raises(kind, match=words):
        ml.UMBridge(urls)(THETA)
    assert left == [GOOD]


def test_no_connection_stays_open_to_hold_a_servers_thread(scripted):
    model = ml.UMBridge(scripted([GOOD])[0])
    model(THETA)
    wait_until(lambda: not scripted.connections, 10)


@pytest.mark.parametrize("cause", ["Connection", "Could not establish connection", "Read"])
def test_a_load_balancers_dead_back_end_is_an_outage(scripted, cause):
    dead = (500, None, f"POST Evaluate failed with error type '{cause}'")
    urls, _ = scripted([dead, GOOD, dead, dead])
    model = ml.UMBridge(urls, retries=1)
    assert model(THETA)[0] == 1
    with pytest.raises(ml.ModelError, match=f"back end is down.*{cause}"):
        rejecting(model).evaluate(THETA)


def test_a_bare_500_rejects_only_if_it_comes_again_from_a_live_server(scripted):
    bare = (500, None)
    urls, left = scripted([bare, GOOD, bare, bare, bare, bare])
    model = ml.UMBridge(urls, retries=1)
    assert model(THETA)[0] == 1
    assert rejecting(model).evaluate(THETA)[0] == -np.inf
    scripted.fixed["/InputSizes"] = bare
    with pytest.raises(ml.ModelError, match="no UM-Bridge server answered"):
        rejecting(model).evaluate(THETA)
    assert not left


def test_errors_do_not_show_a_password(closed_port):
    model = ml.UMBridge(f"http://me:secret@{closed_port}", retries=0)
    with pytest.raises(ValueError, match="refused") as caught:
        model(THETA)
    assert "secret" not in f"{caught.value} {model!r}"


@pytest.mark.parametrize("count", [2, 8])
def test_workers_spread_over_the_servers(count):
    """Simulated time. As many workers as servers, picking at random, would use 56 to 67 %."""
    urls, end = [str(n) for n in range(count)], 1000
    noise, busy = random.Random(0), 0.0
    workers = [Servers(urls, random.Random(seed)) for seed in range(count)]
    free_at = dict.fromkeys(urls, 0.0)
    events = [(0.0, index) for index in range(count)]
    while events[0][0] < end:
        now, index = heapq.heappop(events)
        url, seconds = workers[index].in_order()[0], noise.uniform(0.9, 1.1)
        free_at[url] = max(free_at[url], now) + seconds
        workers[index].answered(url, free_at[url] - now)
        heapq.heappush(events, (free_at[url], index))
        busy += seconds
    assert busy / (count * end) > 0.8


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"url": "localhost:4242"}, "url must be an HTTP address"),
        ({"url": "http://localhost:port"}, "url must be an HTTP address"),
        ({"url": 4242}, "url must be a server's address"),
        ({"url": []}, "url is an empty list"),
        ({"name": {"level": 1}}, "settings go in config="),
        ({"config": 1}, "config must be a dict"),
        ({"config": {"mesh": object()}}, "config may hold only"),
        ({"timeout": 0}, "timeout must be one positive"),
        ({"retries": -1}, "retries must be a whole number"),
    ],
)
def test_bad_arguments_are_explained(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ml.UMBridge(**{"url": "http://localhost:4242", **arguments})


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "requests", None)
    with pytest.raises(ImportError, match=r"mlmc-dask\[umbridge\]"):
        ml.UMBridge("http://localhost:4242")
