"""The page "Levels" in the Dask dashboard."""

from __future__ import annotations

from typing import Any


def add_page(client: Any) -> bool:
    return False
