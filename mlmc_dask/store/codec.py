"""Plain values, arrays and a fixed list of record types as one ZIP file, without pickle."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from ..estimators.collector import Collector, Totals
from ..estimators.trace import Trace
from ..levels.gaussian import Gaussian
from ..levels.labels import Labels
from ..levels.model import Meter, Traits
from ..levels.questions import Answer
from ..mcmc.chain import Chain, Rules, State
from ..mcmc.tally import Moments, Tally
from .record import Record

Encoded = tuple[bytes, bytes]
"""JSON, and the arrays' bytes that it points into."""

# These classes' names and fields are the file format. A new field needs a default.
_TYPES = (
    *(Answer, Chain, Collector, Gaussian, Labels, Meter, Moments),
    *(Record, Rules, State, Tally, Totals, Trace, Traits),
)
_ARRAY_KINDS = "biufcUSMm"


def encode(value: Any, more_types: Iterable[type] = ()) -> Encoded:
    names = {kind: [f.name for f in fields(kind)] for kind in (*_TYPES, *more_types)}
    blob = io.BytesIO()
    seen: dict[int, Any] = {}

    def walk(item: Any) -> Any:
        kind = type(item)
        if item is None or kind in (int, float, str, bool):
            return item
        if kind is list:
            return [walk(entry) for entry in item]
        if kind is np.ndarray and item.dtype.kind in _ARRAY_KINDS:
            if id(item) not in seen:
                seen[id(item)] = {"array": [item.dtype.str, item.shape, blob.tell()]}
                blob.write(item.tobytes())
            return seen[id(item)]
        if kind in names:
            return {kind.__name__: {name: walk(getattr(item, name)) for name in names[kind]}}
        if kind is tuple:
            return {"tuple": [walk(entry) for entry in item]}
        if kind is dict:
            return {"dict": [[walk(key), walk(entry)] for key, entry in item.items()]}
        if isinstance(item, np.generic):
            return walk(item.item())
        raise TypeError(
            f"a {kind.__name__} cannot be saved in a store: a proposal's tuning may hold only "
            "numbers, text, NumPy arrays, and lists and dicts of those"
        )

    return json.dumps(walk(value), separators=(",", ":")).encode(), blob.getvalue()


def decode(encoded: Encoded, more_types: Iterable[type] = ()) -> Any:
    kinds = {kind.__name__: kind for kind in (*_TYPES, *more_types)}
    text, blob = encoded

    def walk(item: Any) -> Any:
        if isinstance(item, list):
            return [walk(entry) for entry in item]
        if not isinstance(item, dict):
            return item
        ((tag, content),) = item.items()
        if tag == "array":
            dtype, shape, offset = np.dtype(content[0]), content[1], content[2]
            if dtype.kind not in _ARRAY_KINDS:
                raise ValueError(f"arrays of type {dtype} are not allowed")
            return np.ndarray(shape, dtype, blob, offset).copy()
        if tag == "tuple":
            return tuple(walk(content))
        if tag == "dict":
            return {walk(key): walk(entry) for key, entry in content}
        return kinds[tag](**{name: walk(entry) for name, entry in content.items()})

    return walk(json.loads(text))


def write_archive(file: Any, parts: Mapping[str, Encoded]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, (text, blob) in parts.items():
            archive.writestr(f"{name}.json", text)
            archive.writestr(f"{name}.bin", blob)


def read_archive(file: Any, name: str) -> Encoded:
    with zipfile.ZipFile(file) as archive:
        return archive.read(f"{name}.json"), archive.read(f"{name}.bin")
