"""Adding the page "Levels" to a scheduler's dashboard.

Dask has no interface for that, so this leans on how it builds its own pages, and on Bokeh's routes.
"""

from __future__ import annotations

import logging
from typing import Any

logger = logging.getLogger(__name__)

_PAGE = "levels"


def add_page(client: Any) -> bool:
    """Whether the scheduler has the page now. A run must never fail for want of it."""
    try:
        return bool(client.run_on_scheduler(_install))
    except Exception as error:
        logger.warning("The dashboard will lack the page %r: %r", _PAGE, error)
        return False


def _install(dask_scheduler: Any) -> bool:
    """Hand our routes to Dask's Bokeh server, whose access rules and lifetime they then share."""
    servers = dask_scheduler.http_application.applications
    server = next((one for one in servers if hasattr(one, "app_paths")), None)
    if server is None:
        return False
    if f"/{_PAGE}" in server.app_paths:
        return True

    from distributed.dashboard.core import BokehApplication
    from distributed.dashboard.scheduler import template_variables

    from .page import INDIVIDUAL_PLOTS, whole_page

    # Memoised for each scheduler, and Dask's pages hold these very lists.
    navigation = template_variables(dask_scheduler)
    pages = {f"/{_PAGE}": whole_page} | {f"/{url}": show for url, show in INDIVIDUAL_PLOTS.items()}
    draft = BokehApplication(pages, dask_scheduler, server.prefix, navigation)
    draft.initialize(server.io_loop)  # it is never started, and only lends its routes
    server.wildcard_router.add_rules(
        [
            rule
            for rule in draft.wildcard_router.rules
            if "application_context" in rule.target_kwargs
        ]
    )
    server.applications.update(draft.applications)

    navigation["pages"].insert(1, _PAGE)
    navigation["plots"] += [
        {"url": url, "name": url.removeprefix("individual-").replace("-", " ").title()}
        for url in INDIVIDUAL_PLOTS
    ]
    navigation["plots"].sort(key=lambda plot: plot["name"])
    return True
