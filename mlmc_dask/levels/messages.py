"""What users are told when their model fails."""

from __future__ import annotations

import pickle
import traceback
from typing import Any

from ..checks import Array
from ..errors import ModelError, ModelOutputError
from .outputs import ShapeError


def model_error(level: Any, theta: Array | None, error: BaseException) -> ModelError:
    where = "while being built" if theta is None else f"at theta = {printed(theta)}"
    message = f"The model on level {level} failed {where}"
    if isinstance(error, ShapeError):
        return ModelOutputError(f"{message}: {error}", level, theta)
    trace = users_traceback(error)
    way_out = "" if theta is None else 'Pass on_error="reject" to reject such proposals and go on.'
    return ModelError(
        f"{message}:\n\n{trace}\n{advice_on_habit(error) or way_out}".rstrip(), level, theta
    )


def users_traceback(error: BaseException) -> str:
    frames = error.__traceback__
    while (
        frames and frames.tb_next and "mlmc_dask" in frames.tb_frame.f_globals.get("__name__", "")
    ):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))


def advice_on_habit(error: BaseException) -> str:
    """Advice for an error of `multiprocessing` that would come at every parameter."""
    if isinstance(error, pickle.PicklingError) and "__main__" in str(error):
        return (
            "A worker does not run your script, so it cannot hand the script's functions to other "
            "processes: move them to a module and import them, or pass workers=0."
        )
    if isinstance(error, AssertionError) and "daemonic processes" in str(error):
        return (
            "The run is inside a process that may not start others: use ProcessPoolExecutor in "
            "place of the Pool around it, or from a Dask task pass client=get_client()."
        )
    return ""


def printed(theta: Array) -> str:
    values = theta.tolist()
    return str(values) if len(values) <= 200 else f"{values[:200]} and more (see the error's theta)"
