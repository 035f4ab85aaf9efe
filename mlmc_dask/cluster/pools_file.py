"""Reading the arguments of `Pools` from a TOML file."""

from __future__ import annotations

import codecs
import os
import tomllib
from pathlib import Path
from typing import Any

from mlmc_dask.cluster.options import Pool


def read_pools_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        arguments = _with_underscores(tomllib.loads(_decode(Path(path).read_bytes())))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"not valid TOML: {error}") from None
    tables = arguments.pop("pool", None)
    if "system" not in arguments:
        raise ValueError('system is missing: begin the file with system = "slurm" or "pbs"')
    if "pools" in arguments or not isinstance(tables, list):
        raise ValueError("each level needs a table headed [[pool]], with double brackets")
    arguments["pools"] = []
    for level, table in enumerate(tables):
        try:
            if not isinstance(table, dict):
                raise ValueError("it must be a table headed [[pool]]")
            arguments["pools"].append(Pool(**_with_underscores(table)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"the pool of level {level}: {error}") from None
    return arguments


def _decode(data: bytes) -> str:
    """TOML is UTF-8, but Windows editors mark it, or save UTF-16 with a mark."""
    marked_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if marked_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8: save the file as UTF-8") from None
    if "\0" in text:
        raise ValueError("this is not UTF-8 text: save the file as UTF-8")
    return text


def _with_underscores(table: dict[str, Any]) -> dict[str, Any]:
    """dask-jobqueue's configuration files spell the same options with hyphens."""
    spelled: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name in spelled:
            raise ValueError(f"{name} is given twice")
        spelled[name] = value
    return spelled
