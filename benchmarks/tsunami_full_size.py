"""Invert on the paper's 241 by 241 cells with a learnt level, and compare with quadrature.

python benchmarks/tsunami_full_size.py    # about half an hour
"""

from mlmc_dask_models import tsunami
from mlmc_dask_models.tsunami.quadrature import Moments, posterior_moments
from tsunami_inversion import PRIOR, inversion, report

TOLERANCE = 0.5  # km
SPACING = 11.0, 17.0  # km east and north: about 1.3 standard deviations
SCAN = 5


def options() -> dict:
    """Those of `mlmc-dask run tsunami --paper --tolerance 0.5`."""
    return tsunami.setup(paper=True).learnt | {"tolerance": TOLERANCE}


def quadrature() -> Moments:
    """The reduced model scans the prior, and only the full one is summed."""
    full, reduced = (tsunami.setup(paper)["levels"][-1]() for paper in (True, False))
    return posterior_moments(full.log_density, PRIOR, SPACING, SCAN, reduced.log_density)


if __name__ == "__main__":
    exact = quadrature()
    report(*inversion(options()), exact)
