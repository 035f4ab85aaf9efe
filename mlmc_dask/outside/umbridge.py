"""Models behind UM-Bridge servers.

This speaks protocol 1.0 itself: the `umbridge` client has no time limit, and cannot read the
`nan` that its own server writes.
"""

from __future__ import annotations

import json
import re
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from ..checks import Array, as_count, as_positive, is_sequence, shown, suggestion
from ..levels.kinds import ShapeError
from ..levels.labels import flatten
from .faults import Unavailable
from .servers import Servers

CONNECT_SECONDS = 10.0
FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 30.0
_GATEWAY_FAULTS = {429, 502, 503, 504}
_MISTAKES = {"InvalidInput", "InvalidOutput", "ModelNotFound", "UnsupportedFeature"}
# What the load balancer says of the server to which it passed a request on.
_BACK_END_LOST = re.compile(r"(?:GET|POST) \w+ failed with error type '(.*)'|Job script not found")
_BACK_END_ERROR = re.compile(r"Model server returned error of type (\w+), message: (.*)")
_MODEL_CALLS = ("Evaluate", "Gradient")
_PYTHON_FLOATS = {"nan": "NaN", "inf": "Infinity"}


@dataclass(frozen=True)
class _Signature:
    name: str
    inputs: list[int]
    outputs: list[int]


class _TransportFault(Exception):
    """No answer came from the model. It may have `received` the request."""

    def __init__(self, words: str, received: bool = False) -> None:
        super().__init__(words)
        self.received = received


class UMBridge:
    """A forward model on a UM-Bridge server. Pass it to `InverseProblem` as `forward`.

    Theta is split over the model's input vectors, and its output vectors are joined into one array.
    Of a dict, all values are sent in order, the fixed ones too.

    Parameters
    ----------
    url : str or list of str
        The address of one server, or of several that give the same answers.
    name : str, optional
        The model's name, which is needed if a server has several.
    config : dict, optional
        Settings that go with each request. They usually pick the level.
    timeout : float, optional
        The longest wait for an answer in seconds, the time in the server's queue included.
    retries : int, default 5
        How many more times all servers are tried if none can be reached, after pauses of 0.5, 1,
        2, ... seconds. An error of the model itself is never retried.

    Raises
    ------
    TypeError, ValueError
        If an address is not one of HTTP, or `config` cannot be written as JSON.
    ImportError
        If the extra `umbridge` is not installed.

    Examples
    --------
    No server is asked before the first evaluation.

    >>> model = ml.UMBridge("http://localhost:4242", name="forward", config={"level": 1})
    >>> level = ml.InverseProblem(model, stats.norm(0, 1), [0.5], 0.1, gradient=model.gradient)
    """

    def __init__(
        self,
        url: str | Sequence[str],
        name: str | None = None,
        config: Mapping[str, Any] | None = None,
        *,
        timeout: float | None = None,
        retries: int = 5,
    ) -> None:
        self.urls = list(dict.fromkeys(map(_as_url, url if is_sequence(url) else [url])))
        if not self.urls:
            raise ValueError('url is an empty list: give at least one, as "http://localhost:4242"')
        if name is not None and not isinstance(name, str):
            raise TypeError(
                f'name must be text, such as "forward", not {shown(name)}: settings go in config='
            )
        self.name = name
        self.config = _as_config(config)
        self.timeout = None if timeout is None else as_positive(timeout, "timeout")
        self.retries = as_count(retries, "retries", least=0)
        self._local = threading.local()
        _requests()

    def __call__(self, theta: Any) -> Array:
        signature = self._signature()
        request = {"name": signature.name, "input": self._inputs(theta)}
        vectors = self._ask("Evaluate", request, "output")
        return _joined(vectors, signature.outputs)

    def gradient(self, theta: Any, weights: Any) -> Array:
        """The gradient of `weights @ self(theta)`, for InverseProblem's `gradient=`."""
        signature, inputs = self._signature(), self._inputs(theta)
        weights = flatten(weights, "gradient")
        if weights.size != sum(signature.outputs):
            raise ShapeError(
                f"gradient got {weights.size} weights, but the UM-Bridge outputs have sizes "
                f"{signature.outputs}: pad the weights with zeros for outputs that are not observed"
            )
        total = np.zeros(sum(signature.inputs))
        for output, part in enumerate(_split(weights, signature.outputs)):
            if any(part):
                request = {"name": signature.name, "input": inputs, "outWrt": output, "sens": part}
                vectors = [
                    self._ask("Gradient", {**request, "inWrt": index}, "output")
                    for index in range(len(inputs))
                ]
                total += _joined(vectors, signature.inputs)
        return total

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def __repr__(self) -> str:
        urls = list(map(_without_password, self.urls))
        return f"UMBridge({urls}, name={self.name!r}, config={self.config})"

    def _inputs(self, theta: Any) -> list[list[float]]:
        values, signature = flatten(theta, "forward"), self._signature()
        if values.size != sum(signature.inputs):
            raise ShapeError(
                f"the UM-Bridge model {signature.name!r} with config={self.config} takes inputs of "
                f"sizes {signature.inputs}, but theta has {values.size} entries: "
                f"give the prior {sum(signature.inputs)} parameters"
                + (", fixed values included" if isinstance(theta, Mapping) else "")
            )
        return _split(values, signature.inputs)

    def _signature(self) -> _Signature:
        if not hasattr(self._local, "signature"):
            name = self._chosen(self._ask("Info", None, "models"))
            self._local.signature = _Signature(
                name,
                self._ask("InputSizes", {"name": name}, "inputSizes"),
                self._ask("OutputSizes", {"name": name}, "outputSizes"),
            )
        return self._local.signature

    def _chosen(self, models: list[str]) -> str:
        if self.name is None and len(models) == 1:
            return models[0]
        if self.name is not None and self.name in models:
            return self.name
        wrong = "" if self.name is None else f", not {self.name!r}{suggestion(self.name, models)}"
        raise Unavailable(f"the UM-Bridge server has the models {models}{wrong}: pass one as name=")

    def _ask(self, path: str, request: dict[str, Any] | None, field: str) -> Any:
        """One field of the answer, from the first server that gives one."""
        if not hasattr(self._local, "servers"):
            self._local.servers, self._local.sessions = Servers(self.urls), {}
        servers: Servers = self._local.servers
        faults: dict[str, str] = {}
        lost = 0  # bounded too, lest a parameter that crashes servers take down every one
        for attempt in range(self.retries + 1):
            if attempt:
                time.sleep(
                    min(FIRST_PAUSE_SECONDS * 2 ** min(attempt - 1, 16), _LONGEST_PAUSE_SECONDS)
                )
            for url in servers.in_order():
                started = time.monotonic()
                try:
                    response = self._answer(url, path, request)
                except TimeoutError:
                    servers.failed(url)  # it is still busy with that request
                    raise
                except _TransportFault as fault:
                    servers.failed(url)
                    faults.setdefault(url, str(fault))
                    lost += fault.received
                    if lost > self.retries:
                        raise self._unreachable(faults) from None
                    continue
                value = _field(response, field, _without_password(f"{url}/{path}"))
                if path == "Evaluate":
                    servers.answered(url, time.monotonic() - started)
                return value
        raise self._unreachable(faults)

    def _answer(self, url: str, path: str, request: dict[str, Any] | None) -> Any:
        """A bare 500 may be the model's failure, or a load balancer's whose back end is dead.

        The model is blamed only if that comes twice, while other requests are answered.
        """
        for _ in range(2):
            response = self._send(url, path, request)
            if response.status_code != 500 or _excerpt(response):
                break
            if request is None or path not in _MODEL_CALLS:
                raise _TransportFault(f"HTTP 500 for /{path}")
            if self._send(url, "InputSizes", {"name": request["name"]}).status_code != 200:
                raise _TransportFault(f"HTTP 500 for /{path}, and no answer to /InputSizes", True)
        return response

    def _send(self, url: str, path: str, request: dict[str, Any] | None) -> Any:
        requests = _requests()
        if url not in self._local.sessions:
            session = self._local.sessions[url] = requests.Session()
            # The C++ server gives each open connection one of its few threads, and delays its
            # answers on one that is used again.
            session.headers["Connection"] = "close"
            # A site's HTTP proxy cannot reach this machine's loopback.
            session.trust_env = urlsplit(url).hostname not in ("localhost", "127.0.0.1", "::1")
        try:
            response = self._local.sessions[url].request(
                "GET" if request is None else "POST",
                f"{url}/{path}",
                json=None if request is None else {**request, "config": self.config},
                timeout=(CONNECT_SECONDS, self.timeout),
                allow_redirects=False,
            )
        except requests.ReadTimeout:
            if path not in _MODEL_CALLS:
                raise _TransportFault(f"no answer to /{path} in {self.timeout:g} s") from None
            raise TimeoutError(
                f"the UM-Bridge server {_without_password(url)} did not answer within the time "
                f"limit of {self.timeout:g} s: if the model is only slow, raise timeout"
            ) from None
        except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError) as error:
            cause: BaseException = error
            while deeper := cause.__cause__ or cause.__context__:
                cause = deeper
            # urllib3 gives a `reason` only where it could not connect.
            received = not hasattr(error.args[0], "reason")
            raise _TransportFault(str(cause), received) from None
        finally:
            self._local.sessions[url].close()
        if response.status_code == 500 and (lost := _BACK_END_LOST.match(_excerpt(response))):
            received = lost[1] is not None and not re.search("^Connection|establish", lost[1])
            raise _TransportFault(f"its back end is down ({_excerpt(response)})", received)
        if response.status_code in _GATEWAY_FAULTS:
            raise _TransportFault(f"HTTP {response.status_code}: {_excerpt(response)}")
        return response

    def _unreachable(self, faults: dict[str, str]) -> Unavailable:
        lines = "".join(f"\n    {_without_password(url)}: {why}" for url, why in faults.items())
        return Unavailable(
            f"no UM-Bridge server answered, with retries={self.retries}:{lines}\n"
            "Check that the servers are running, and that the workers can reach these addresses"
        )


def _field(response: Any, field: str, where: str) -> Any:
    answer = _parsed(response.content.decode(errors="replace"))
    if response.status_code == 200 and field in answer:
        if answer.get("protocolVersion", 1.0) != 1.0:
            raise Unavailable(f"{where} speaks protocol {answer['protocolVersion']}, not 1.0")
        return answer[field]
    error = answer.get("error")
    if passed_on := _BACK_END_ERROR.match(_excerpt(response)):
        error = {"type": passed_on[1], "message": passed_on[2]}
    if isinstance(error, dict):
        kind = ShapeError if error.get("type") in _MISTAKES else RuntimeError
        raise kind(f"{where} answered {error.get('type')}: {error.get('message')}")
    words = f"{where} answered HTTP {response.status_code}: {_excerpt(response) or 'no message'}"
    if response.status_code == 500 and field == "output":
        raise RuntimeError(f"{words}\nThe model failed; the server's log may say more")
    if response.status_code == 500:
        raise Unavailable(f"{words}\nThe model cannot give its sizes: check config")
    raise Unavailable(f"{words}\nThat is no UM-Bridge answer: check url")


def _parsed(text: str) -> dict[str, Any]:
    try:
        answer = json.loads(text)
    except ValueError:
        try:  # the Python server prints its lists with repr
            answer = json.loads(re.sub(r"\b(nan|inf)\b", lambda m: _PYTHON_FLOATS[m[0]], text))
        except ValueError:
            return {}
    return answer if isinstance(answer, dict) else {}


def _excerpt(response: Any) -> str:
    text = response.headers.get("EXCEPTION_WHAT") or response.text  # the C++ server's is a header
    return " ".join(text[:500].split())


def _split(values: Array, sizes: list[int]) -> list[list[float]]:
    return [part.tolist() for part in np.split(values, np.cumsum(sizes)[:-1])]


def _joined(vectors: Any, sizes: list[int]) -> Array:
    try:
        arrays = [np.array(vector, dtype=float) for vector in vectors]  # null stands for NaN
        if [array.shape for array in arrays] == [(size,) for size in sizes]:
            return np.concatenate(arrays)
    except (TypeError, ValueError):
        pass
    raise ShapeError(
        f"the UM-Bridge model declares vectors of sizes {sizes}, but returned {shown(vectors)}"
    )


def _as_url(url: Any) -> str:
    how = 'such as "http://localhost:4242", or a list of them'
    if not isinstance(url, str):
        raise TypeError(f"url must be a server's address, {how}, not {shown(url)}")
    url = url.strip().rstrip("/")
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or re.search(r"[\s?#]", url):
        raise ValueError(f"url must be an HTTP address, {how}, not {_without_password(url)!r}")
    return url


def _without_password(url: str) -> str:
    return re.sub(r"//[^/]*@", "//", url, count=1)


def _as_config(config: Any) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        raise TypeError(f"JSON has no form for {shown(value)}")

    if config is not None and not isinstance(config, Mapping):
        raise TypeError(f'config must be a dict, such as {{"level": 0}}, not {shown(config)}')
    try:
        return json.loads(json.dumps(dict(config or {}), default=plain, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"config may hold only finite numbers, text, lists and dicts ({error})"
        ) from None


def _requests() -> Any:
    try:
        import requests
    except ImportError:
        raise ImportError('ml.UMBridge needs requests: pip install "mlmc-dask[umbridge]"') from None
    return requests
