"""What the commands do."""

from __future__ import annotations

import ast
import contextlib
import inspect
import itertools
import runpy
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from .api import open_run, sample
from .checks import suggestion
from .errors import SamplingWarning
from .views.text import as_text

_STOPPED = 3
_TOLERANCES = ("tolerance", "relative_tolerance")
_LISTS = ("samples", *_TOLERANCES, "subsampling", "burn_in", "start")
_FOR_A_HIERARCHY = ("samples", "subsampling", "burn_in", "coupling", "error_model", "cluster")
_VALUES = (
    "budget",
    "chains",
    "coupling",
    "error_model",
    "on_error",
    "seed",
    "max_seconds",
    "workers",
)


def run(arguments: Namespace) -> int:
    if not arguments.no_progress:
        print(f"Loading {arguments.model} (a first run may compile its solver)", file=sys.stderr)
    name, options = _model(arguments)
    draw = options.pop("figure", None)
    options = _overridden(options, arguments)
    options["store"] = store = (
        arguments.store or options.get("store") or _default_store(name, arguments.resume)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # the text below has them
        result = sample(**options)
    print(as_text(result), f"\nStore: {store}", sep="\n", flush=True)
    if (draw or arguments.figure) and result.posterior.sizes["draw"]:
        picture = Path(arguments.figure) if arguments.figure else _beside(store, ".png")
        picture.parent.mkdir(parents=True, exist_ok=True)
        (draw(result) if draw else result.plot()).savefig(picture, dpi=130)
        print(f"Figure: {picture}")
    return 0 if result.status == "finished" else _STOPPED


def summary(arguments: Namespace) -> int:
    print(as_text(open_run(arguments.store), arguments.component))
    return 0


def report(arguments: Namespace) -> int:
    from .views.report.page import report_html

    page = report_html(open_run(arguments.store))
    output = Path(arguments.output) if arguments.output else _beside(arguments.store, ".html")
    output.write_text(page, encoding="utf-8")
    print(f"Report: {output}")
    return 0


def scripts(arguments: Namespace) -> int:
    from .cluster.pools import Pools

    print(*Pools.from_file(arguments.file).job_scripts(), sep="\n")
    return 0


def _overridden(options: dict[str, Any], arguments: Namespace) -> dict[str, Any]:
    flags = {name: getattr(arguments, name) for name in _VALUES}
    for name in _LISTS:
        values = list(itertools.chain(*getattr(arguments, name) or []))
        flags[name] = values[0] if len(values) == 1 else values or None
    if arguments.cluster:
        from .cluster.pools import Pools

        flags["client"] = Pools.from_file(arguments.cluster)
    flags |= {"client": arguments.scheduler} if arguments.scheduler else {}
    flags |= {
        "resume": arguments.resume or None,
        "progress": False if arguments.no_progress else None,
    }
    flags = {name: value for name, value in flags.items() if value is not None}
    for rivals in ({"samples", *_TOLERANCES}, {"client", "workers"}):
        if rivals & flags.keys():
            options = {name: value for name, value in options.items() if name not in rivals}
    if "samples" in flags:  # these steer only a run with a tolerance
        options = {k: value for k, value in options.items() if k not in ("budget", "allocation")}
    return options | flags


def _model(arguments: Namespace) -> tuple[str, dict[str, Any]]:
    """Its name, and the arguments for `sample` that it stands for."""
    shipped = {entry.name: entry for entry in entry_points(group="mlmc_dask.models")}
    file, _, name = arguments.model.rpartition(":")
    if arguments.model in shipped:
        target = shipped[name].load()
    elif file:
        target, name = _from_file(Path(file), name), Path(file).stem
    else:
        raise ValueError(
            f"{name!r} is no model{suggestion(name, shipped)}: give {', '.join(sorted(shipped))} "
            "or FILE.py:NAME"
        )
    given = dict(map(_setting, arguments.set)) | ({"paper": True} if arguments.paper else {})
    if callable(target) and not hasattr(target, "log_density"):
        try:
            inspect.signature(target).bind(**given)
        except TypeError as error:
            raise ValueError(f"{arguments.model} does not fit --set or --paper: {error}") from None
        target = target(**given)
    elif given:
        raise ValueError(f"--set and --paper need a function, and {arguments.model} is none")
    is_options = isinstance(target, Mapping) and "levels" in target
    if is_options and _takes_learnt(name, getattr(target, "learnt", None), arguments):
        target = target.learnt
    return name, dict(target) if is_options else {"levels": target}


def _takes_learnt(name: str, learnt: dict[str, Any] | None, arguments: Namespace) -> bool:
    """Whether a model's options with a learnt level serve: not if any flag is for its hierarchy."""
    if learnt is None:
        return False
    store = Path(arguments.store or _default_store(name, arguments.resume))
    if arguments.resume and (store / "zarr.json").exists():
        return bool(open_run(store).settings.get("surrogate"))
    by_level = any(getattr(arguments, flag) is not None for flag in _FOR_A_HIERARCHY)
    return not by_level and any(getattr(arguments, flag) or flag in learnt for flag in _TOLERANCES)


def _from_file(file: Path, name: str) -> Any:
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}")
    sys.path.insert(0, str(file.resolve().parent))
    try:
        # Under a name that workers cannot import, so its functions are sent to them whole.
        names = runpy.run_path(str(file), run_name="mlmc_dask_model_file")
    except Exception as error:
        frames = [
            f for f in traceback.extract_tb(error.__traceback__)[1:] if "runpy" not in f.filename
        ]
        trace = "".join([*traceback.format_list(frames), *traceback.format_exception_only(error)])
        raise ValueError(f"{file} cannot be run:\n{trace}") from None
    if name not in names:
        raise ValueError(f"{file} defines no {name!r}{suggestion(name, names)}")
    return names[name]


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set takes KEY=VALUE, not {text!r}")
    with contextlib.suppress(ValueError, SyntaxError):
        return key.replace("-", "_"), ast.literal_eval(value)
    return key.replace("-", "_"), value


def _default_store(name: str, resume: bool) -> Path:
    """The first free name, or the last one taken if the run is to be resumed."""
    last = Path(f"{name}.zarr")
    for number in itertools.count(2):
        following = Path(f"{name}-{number}.zarr")
        if not (following if resume else last).exists():
            break
        last = following
    return last


def _beside(store: Any, suffix: str) -> Path:
    path = Path(store).expanduser()
    path = path if path.name else path.resolve()
    return path.with_name(path.name.removesuffix(".zarr") + suffix)
