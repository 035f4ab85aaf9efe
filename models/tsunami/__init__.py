"""Locate the source of a tsunami from the peaks that buoys recorded.

Names are imported on first use, so that importing this package does not load Numba or Matplotlib.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "BuoyModel": ".forward",
    "event_from_files": ".data",
    "plot_inversion": ".figures",
    "plot_records": ".figures",
    "plot_series": ".figures",
    "setup": ".inversion",
    "tohoku": ".data",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
