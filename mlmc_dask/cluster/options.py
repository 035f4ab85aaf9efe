"""`Pool`, and the check of each of its options."""

from __future__ import annotations

import datetime
import difflib
import math
import numbers
import os
import re
from collections.abc import Callable
from typing import Any

from dask.utils import parse_bytes, parse_timedelta

from mlmc_dask.cluster.slurm import slurm_seconds

LEAST_MEMORY = 50_000_000  # no Python worker starts in less, so the unit was probably left out


class Pool:
    """The batch jobs that serve one level. `Pools` takes a list of these.

    What is left out comes from the options of `Pools`, then from dask-jobqueue's configuration.

    Parameters
    ----------
    cores : int
        The cores that one job has on each of its nodes.
    memory : str or int
        The memory that one job has on each of its nodes, such as "32GB".
    nodes : int, default 1
        The nodes of one job. With more than one, the ranks of a `Parallel` model are spread
        over all of them.
    walltime : str or timedelta, default 30 minutes
        The time limit of one job, such as "02:00:00", "1-00:00:00" or "90min".
    queue, account : str, optional
        The queue or partition, and the account that is charged.
    min_jobs, max_jobs : int, optional
        The least and most jobs at work. By default 0, and the larger of 1 and `min_jobs`.
    evaluations : int, optional
        How many model evaluations run at once in one job. By default one for each core. Give
        fewer for a model with MPI ranks or threads: `cores=16, evaluations=2` leaves each 8 cores.
        On several nodes the default is 1, and each evaluation has its share of every node.
    **options
        Further options of dask-jobqueue, such as `job_script_prologue` or `job_extra_directives`.

    Raises
    ------
    TypeError, ValueError
        If an option is unknown, or its value cannot be used.

    Examples
    --------
    >>> coarse = ml.Pool(cores=16, memory="32GB", max_jobs=4)
    >>> fine = ml.Pool(nodes=2, cores=48, memory="90GB")  # for ml.Parallel(factory, ranks=96)
    """

    def __init__(
        self,
        *,
        cores: int | None = None,
        memory: str | int | None = None,
        nodes: int | None = None,
        walltime: str | datetime.timedelta | None = None,
        queue: str | None = None,
        account: str | None = None,
        min_jobs: int | None = None,
        max_jobs: int | None = None,
        evaluations: int | None = None,
        **options: Any,
    ) -> None:
        given = {
            "cores": cores,
            "memory": memory,
            "nodes": nodes,
            "walltime": walltime,
            "queue": queue,
            "account": account,
            "min_jobs": min_jobs,
            "max_jobs": max_jobs,
            "evaluations": evaluations,
            **options,
        }
        self._options = {
            name: checked(name, value) for name, value in given.items() if value is not None
        }
        for small, large in (("min_jobs", "max_jobs"), ("evaluations", "cores")):
            if self._options.get(small, 0) > self._options.get(large, math.inf):
                raise ValueError(f"{small}={given[small]} is more than {large}={given[large]}")

    def __repr__(self) -> str:
        return f"Pool({', '.join(f'{k}={v!r}' for k, v in self._options.items())})"


def checked(name: str, value: Any, label: str | None = None) -> Any:
    """The option's value in its standard form. An error calls the option `label`, if given."""
    if name not in CHECKS:
        close = difflib.get_close_matches(name, [*CHECKS, *_OTHER_NAMES], n=1)
        hint = f"Did you mean {_OTHER_NAMES.get(close[0], close[0])}?" if close else ""
        if name in ("security", "scheduler_options"):
            hint = "It is an option of Pools, for all levels at once."
        raise TypeError(
            f"{name} is not an option of a pool. {hint or 'They are: ' + ', '.join(CHECKS)}"
        )
    try:
        return CHECKS[name](value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{label or name}={value!r} {error}") from None


def clock_time(seconds: float) -> str:
    """HH:MM:SS, which SLURM and PBS read alike."""
    minutes, rest = divmod(math.ceil(seconds), 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{rest:02d}"


def one_line(value: Any) -> str:
    """Text with no control characters: a line break could start a directive or a command."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, str):
        raise TypeError("must be text")
    if not value.strip():
        raise ValueError("must not be empty")
    if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value):
        raise ValueError("must not hold a line break or another control character")
    return value


def _count(least: int) -> Callable[[Any], int]:
    def check(value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            quoted = ", without quotes" if isinstance(value, str) else ""
            raise TypeError(f"must be a whole number{quoted}")
        if int(value) < least:
            raise ValueError(f"must be at least {least}")
        return int(value)

    return check


def _word(punctuation: str) -> Callable[[Any], str]:
    """For the header, where batch systems differ on quoting: refuse what would need it."""

    def check(value: Any) -> str:
        if isinstance(value, int) and not isinstance(value, bool):
            value = str(value)  # accounts are often numbers
        if not re.fullmatch(rf"\w[\w{re.escape(punctuation)}]*", one_line(value), flags=re.ASCII):
            raise ValueError(
                f"must start with a letter or digit and hold only those and {punctuation}"
            )
        return value

    return check


def _memory(value: Any) -> str | int:
    advice = 'must be a size with its unit, such as "4GB"'
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise TypeError(advice)
    try:
        size = parse_bytes(value if isinstance(value, str) else float(value))
    except (ValueError, OverflowError):
        raise ValueError(advice) from None
    if isinstance(value, str) and not re.search(r"\d", value):
        raise ValueError(advice)
    if size < LEAST_MEMORY:
        raise ValueError(f"is {size} bytes, too little for a worker: it {advice}")
    return value if isinstance(value, str) else size


def _walltime(value: Any) -> str:
    # "30" and "02:00" are refused: people and batch systems disagree on what they mean.
    advice = 'must be written as "HH:MM:SS", "D-HH:MM:SS" or with a unit, such as "90min"'
    seconds: float | None = None
    if isinstance(value, datetime.time):  # how TOML reads 02:00:00 without quotes
        value = value.strftime("%H:%M:%S")
    if isinstance(value, datetime.timedelta):
        seconds = value.total_seconds()
    elif not isinstance(value, str):
        raise TypeError(advice)
    elif re.fullmatch(r"\d+-\d+(:\d+){0,2}|\d+:\d+:\d+", value.strip()):
        seconds = slurm_seconds(value.strip())
    elif re.fullmatch(r"\d+(\.\d+)? ?[a-zA-Z]+", value.strip()):
        try:
            seconds = parse_timedelta(re.sub(r"(?i)(?<![a-z])mins?$", "m", value.strip()))
        except (KeyError, ValueError):
            raise ValueError(advice) from None
    if seconds is None:
        raise ValueError(advice)
    if seconds < 60:
        raise ValueError("must be at least a minute")
    return clock_time(seconds)


def _seconds(value: Any) -> int:
    try:
        seconds = math.ceil(parse_timedelta(value))
    except (KeyError, IndexError, TypeError, ValueError, OverflowError):
        seconds = 0
    if seconds <= 0:
        raise ValueError("must be a positive number of seconds")
    return seconds


def _list_of(check_item: Callable[[Any], str]) -> Callable[[Any], list[str]]:
    def check(value: Any) -> list[str]:
        if not isinstance(value, list | tuple):
            raise TypeError("must be a list of texts")
        items = [str(item) if isinstance(item, int | float) else item for item in value]
        return [check_item(item) for item in items if item not in (None, "")]

    return check


def _shell_code(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError("must be a list of texts")
    return value


def _shebang(value: Any) -> str:
    if not one_line(value).startswith("#!") or re.search(r"\b(t?csh|fish)\b", value):
        raise ValueError('must name a POSIX shell, such as "#!/bin/bash"')
    return value


def _switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError("must be true or false")
    return value


CHECKS: dict[str, Callable[[Any], Any]] = {
    "cores": _count(1),
    "nodes": _count(1),
    "memory": _memory,
    "walltime": _walltime,
    "queue": _word("_.,@+-"),
    "account": _word("_.:/@+-"),
    "min_jobs": _count(0),
    "max_jobs": _count(1),
    "evaluations": _count(1),
    "processes": _count(1),
    "job_name": _word("_.+-"),
    "job_cpu": _count(1),
    "job_mem": _word("_."),
    "resource_spec": _word("_.,:=+/@-"),
    "interface": _word("_.:@-"),
    "config_name": _word("_-"),
    "worker_command": _word("_."),
    "nanny": _switch,
    "death_timeout": _seconds,
    "python": one_line,
    "local_directory": one_line,
    "log_directory": one_line,
    "shared_temp_directory": one_line,
    "shebang": _shebang,
    "job_script_prologue": _list_of(_shell_code),
    "job_extra_directives": _list_of(one_line),
    "job_directives_skip": _list_of(one_line),
    "worker_extra_args": _list_of(one_line),
}

# What dask-jobqueue used to call some options. Its configuration files may still use these.
FORMER_NAMES = {
    "project": "account",
    "extra": "worker_extra_args",
    "job_extra": "job_extra_directives",
    "env_extra": "job_script_prologue",
    "header_skip": "job_directives_skip",
}
_OTHER_NAMES = {**FORMER_NAMES, "partition": "queue", "time": "walltime", "cpus": "cores"}
