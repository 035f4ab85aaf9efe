"""Multilevel Markov chain Monte Carlo on Dask. Start at `sample`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import VERSION as __version__

if TYPE_CHECKING:
    from .problems.kinds import Density, ForwardProblem, InverseProblem, SamplingProblem

# Each name is imported on first use, so that workers and `--help` load only what they need.
_HOMES = {
    "api": ["sample", "submit", "open_run"],
    "cluster.pools": ["Pool", "Pools"],
    "engine.balance": ["Load"],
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
    "problems.kinds": ["Density", "ForwardProblem", "InverseProblem", "SamplingProblem"],
    "results.result": ["Result"],
    "run": ["Run"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = ["Density", "ForwardProblem", "InverseProblem", "SamplingProblem", "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOME_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
