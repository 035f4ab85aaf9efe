"""A level that runs on several MPI ranks or threads: the paper's work group."""

from __future__ import annotations

import inspect
from typing import Any

from ..checks import as_count, shown
from ..levels.building import is_factory
from ..levels.kinds import SamplingProblem
from .launch import Launch
from .remote import Remote
from .stand_ins import stand_in
from .wire import pack
from .words import Command, as_words

_MOST = 4096


class Parallel:
    """A level whose solver runs on several MPI ranks or threads.

    Each worker that evaluates the level starts processes of its own for it. They run on the
    worker's machine, or are spread over the nodes of its job if its `Pool` has several. All ranks
    run the problem's functions together, and the values of rank 0 count.

    Parameters
    ----------
    factory : callable or level
        With several ranks, `factory(comm)` is called on each with an mpi4py communicator, and
        returns the problem. With one rank it takes no argument, or is the problem itself.
    ranks : int, default 1
        The number of MPI ranks.
    threads : int, default 1
        The number of BLAS, OpenMP and Numba threads of each rank.
    launcher : list of str, optional
        The command to use in place of `mpiexec`, such as `["mpirun", "-np", "{ranks}"]`.

    Raises
    ------
    TypeError, ValueError
        If `factory` does not take what `ranks` implies, or a count is not from 1 to 4,096.

    Examples
    --------
    >>> def factory(comm):
    ...     def forward(theta):  # each rank adds its share
    ...         return [comm.allreduce(theta[0] / comm.size)]
    ...     return ml.InverseProblem(forward, stats.norm(0, 10), [3.0], noise_std=0.1)
    >>> level = ml.Parallel(factory, ranks=8)
    """

    def __init__(
        self, factory: Any, ranks: int = 1, threads: int = 1, launcher: Command | None = None
    ) -> None:
        self.ranks = as_count(ranks, "ranks", most=_MOST)
        self.threads = as_count(threads, "threads", most=_MOST)
        self.launcher = None
        if launcher is not None:
            self.launcher = tuple(as_words(launcher, "launcher", '["mpirun", "-np", "{ranks}"]'))
        _check_factory(factory, self.ranks)
        self.factory = factory

    def __call__(self) -> SamplingProblem:
        """Start the processes. The problem returned has a `close()` that ends them."""
        return stand_in(Remote(pack(self.factory), self.launch))

    @property
    def launch(self) -> Launch:
        return Launch(self.ranks, self.threads, self.launcher)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "factory": pack(self.factory)}

    def __repr__(self) -> str:
        return f"Parallel({shown(self.factory)}, ranks={self.ranks}, threads={self.threads})"


def _check_factory(factory: Any, ranks: int) -> None:
    if isinstance(factory, Parallel):
        raise TypeError("factory is a Parallel already: give ranks and threads in one call")
    built = hasattr(factory, "log_density") and not inspect.isclass(factory)
    if ranks == 1 and not (built or is_factory(factory)):
        raise TypeError(
            f"with ranks=1, factory must be a problem, or take no argument and return one, not "
            f"{shown(factory)}: a factory gets a communicator only with ranks=2 or more"
        )
    if ranks > 1 and (built or not _takes_one_argument(factory)):
        raise TypeError(
            f"with ranks={ranks}, factory must take the communicator and return the problem, as "
            f"in `def factory(comm): return ml.InverseProblem(...)`, not {shown(factory)}"
        )


def _takes_one_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    except ValueError:  # compiled functions may have no signature
        pass
    return True
