"""Multilevel Markov chain Monte Carlo on Dask.

Describe your problem with `InverseProblem`, and pass it to `sample`, which returns a `Result`.
The examples in these docstrings assume three imports::

    import numpy as np
    from scipy import stats
    import mlmc_dask as ml
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import VERSION as __version__

if TYPE_CHECKING:
    from .api import open_run, sample, submit
    from .cluster.pools import Pool, Pools
    from .errors import ClusterError, ModelError, SamplingWarning, StoreError
    from .levels.field import GaussianField
    from .levels.kinds import Density, ForwardProblem, InverseProblem, SamplingProblem
    from .levels.learnt.surrogate import Surrogate
    from .levels.likelihoods.autoregressive import AR1
    from .levels.likelihoods.log_normal import LogNormal
    from .levels.likelihoods.poisson import Poisson
    from .levels.likelihoods.student import StudentT
    from .levels.posterior import Posterior
    from .mcmc.proposals.adaptive_metropolis import AdaptiveMetropolis
    from .mcmc.proposals.differential_evolution import DifferentialEvolution
    from .mcmc.proposals.dili import DILI
    from .mcmc.proposals.hamiltonian import HMC, MALA
    from .mcmc.proposals.laplace import LaplacePCN
    from .mcmc.proposals.pcn import PCN
    from .mcmc.proposals.random_walk import RandomWalk
    from .outside.executable import Executable
    from .outside.parallel import Parallel
    from .outside.umbridge import UMBridge
    from .result import Result
    from .run import Run
    from .scheduling.balance import Load

# Each name is imported on first use, so that workers and `--help` load only what they need.
_HOMES = {
    "api": ["sample", "submit", "open_run"],
    "cluster.pools": ["Pool", "Pools"],
    "scheduling.balance": ["Load"],
    "errors": ["ClusterError", "ModelError", "SamplingWarning", "StoreError"],
    "mcmc.proposals.adaptive_metropolis": ["AdaptiveMetropolis"],
    "mcmc.proposals.differential_evolution": ["DifferentialEvolution"],
    "mcmc.proposals.dili": ["DILI"],
    "mcmc.proposals.hamiltonian": ["HMC", "MALA"],
    "mcmc.proposals.laplace": ["LaplacePCN"],
    "mcmc.proposals.pcn": ["PCN"],
    "mcmc.proposals.random_walk": ["RandomWalk"],
    "outside.executable": ["Executable"],
    "outside.parallel": ["Parallel"],
    "outside.umbridge": ["UMBridge"],
    "levels.field": ["GaussianField"],
    "levels.kinds": ["Density", "ForwardProblem", "InverseProblem", "SamplingProblem"],
    "levels.learnt.surrogate": ["Surrogate"],
    "levels.likelihoods.autoregressive": ["AR1"],
    "levels.likelihoods.log_normal": ["LogNormal"],
    "levels.likelihoods.poisson": ["Poisson"],
    "levels.likelihoods.student": ["StudentT"],
    "levels.posterior": ["Posterior"],
    "result": ["Result"],
    "run": ["Run"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = [
    "AR1",
    "DILI",
    "HMC",
    "MALA",
    "PCN",
    "AdaptiveMetropolis",
    "ClusterError",
    "Density",
    "DifferentialEvolution",
    "Executable",
    "ForwardProblem",
    "GaussianField",
    "InverseProblem",
    "LaplacePCN",
    "Load",
    "LogNormal",
    "ModelError",
    "Parallel",
    "Poisson",
    "Pool",
    "Pools",
    "Posterior",
    "RandomWalk",
    "Result",
    "Run",
    "SamplingProblem",
    "SamplingWarning",
    "StoreError",
    "StudentT",
    "Surrogate",
    "UMBridge",
    "__version__",
    "open_run",
    "sample",
    "submit",
]


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOME_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
