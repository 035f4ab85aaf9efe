"""Plain values, arrays and the schema's records as one ZIP file, without pickle."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from . import format_1, schema

Encoded = tuple[bytes, bytes]
"""JSON, and the arrays' bytes that it points into."""

Build = Callable[[str, dict[str, Any]], Any]

_BUILDERS: dict[int, Build] = {1: format_1.upgraded, 2: schema.build}
_ARRAY_KINDS = "biufcUSMm"


def encode(value: Any) -> Encoded:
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
        if kind in schema.TAGS:
            fields = schema.fields_of(item)
            return {schema.TAGS[kind]: {name: walk(entry) for name, entry in fields.items()}}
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


def decode(encoded: Encoded, version: int = schema.FORMAT) -> Any:
    build, (text, blob) = _BUILDERS[version], encoded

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
        return build(tag, {name: walk(entry) for name, entry in content.items()})

    return walk(json.loads(text))


def write_archive(file: Any, parts: Mapping[str, Encoded]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("format", str(schema.FORMAT))
        for name, (text, blob) in parts.items():
            archive.writestr(f"{name}.json", text)
            archive.writestr(f"{name}.bin", blob)


def read_archive(file: Any, name: str) -> Any:
    """The archive says its own format, so one atomic replacement upgrades a store."""
    with zipfile.ZipFile(file) as archive:
        version = int(archive.read("format")) if "format" in archive.namelist() else 1
        return decode((archive.read(f"{name}.json"), archive.read(f"{name}.bin")), version)
