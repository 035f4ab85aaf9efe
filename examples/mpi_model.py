"""A small inversion whose fine level is a domain-decomposed solver on two MPI ranks.

    pip install "mlmc-dask[mpi]" mpich
    python examples/mpi_model.py

Start it with plain `python`, not with `mpiexec`: each worker starts its own group of ranks.

The model is -div(k grad u) = 1 on the unit square, with u = 0 on its edge. The three parameters
shape log k, the data are u at nine sensors, and the QoI is the integral of u.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, stats
from scipy.sparse.linalg import splu

import mlmc_dask as ml

Array = NDArray[np.floating[Any]]

PARAMETERS = ["mean", "tilt_x", "tilt_y"]
PRIOR = stats.norm(np.zeros(3), 0.5)
TRUTH = np.array([0.3, -0.4, 0.2])
NOISE = 0.004
COARSE, FINE = 8, 32  # intervals along each side; multiples of 4, so that sensors lie on nodes


def conductivity(theta: Array, x: Array, y: Array) -> Array:
    """On the grid of all x by all y."""
    return np.exp(theta[0] + theta[1] * np.cos(np.pi * x)[:, None] + theta[2] * np.cos(np.pi * y))


def assemble(theta: Array, n: int, rows: NDArray[np.int_]) -> tuple[Any, Array, Array]:
    """The five-point matrix of some grid rows, and their links to the rows below and above."""
    columns = np.arange(1, n)
    across = n**2 * conductivity(theta, (np.r_[rows, rows[-1] + 1] - 0.5) / n, columns / n)
    along = n**2 * conductivity(theta, rows / n, (np.arange(n) + 0.5) / n)
    centre = (across[:-1] + across[1:] + along[:, :-1] + along[:, 1:]).ravel()
    side = -np.pad(along[:, 1:-1], [(0, 0), (0, 1)]).ravel()[:-1]
    vertical = -across[1:-1].ravel()
    matrix = sparse.diags_array(
        [vertical, side, centre, side, vertical], offsets=[1 - n, -1, 0, 1, n - 1], format="csc"
    )
    return matrix, across[0], across[-1]


def sensors(u: Array, n: int, rows: NDArray[np.int_]) -> Array:
    """The readings of the sensors that lie in these rows, and zero for the others."""
    nodes = np.arange(1, 4) * n // 4
    return ((nodes[:, None] == rows) @ u[:, nodes - 1]).ravel()


def solve_serial(theta: Array, n: int) -> Array:
    matrix, _, _ = assemble(theta, n, np.arange(1, n))
    return splu(matrix).solve(np.ones((n - 1) ** 2)).reshape(n - 1, n - 1)


class Strip:
    """One rank's rows of the grid. No rank ever holds the whole matrix or solution."""

    def __init__(self, comm: Any, n: int) -> None:
        from mpi4py import MPI  # here, so that only the ranks start MPI

        if comm.size >= n:
            raise ValueError(f"the grid has {n - 1} rows, too few for {comm.size} ranks")
        self.comm, self.n = comm, n
        self.rows = np.array_split(np.arange(1, n), comm.size)[comm.rank]
        self.below = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
        self.above = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL

    def solve(self, theta: Array) -> Array:
        """Conjugate gradients, preconditioned by an exact solve on each strip."""
        matrix, down, up = assemble(theta, self.n, self.rows)
        factors = splu(matrix)
        shape = (len(self.rows), self.n - 1)
        u, residual, direction = np.zeros(shape), np.ones(shape), np.zeros(shape)
        first = previous = None
        for _ in range(50 * self.n):
            smoothed = factors.solve(residual.ravel()).reshape(shape)
            size = self.dot(residual, smoothed)
            first = first or size
            if size <= 1e-22 * first:  # a sum over all ranks, so that all stop together
                return u
            direction = smoothed + (size / previous if previous else 0.0) * direction
            image = (matrix @ direction.ravel()).reshape(shape)
            from_below, from_above = self.halo(direction)
            image[0] -= down * from_below
            image[-1] -= up * from_above
            step = size / self.dot(direction, image)
            u += step * direction
            residual -= step * image
            previous = size
        raise RuntimeError("conjugate gradients did not converge")

    def halo(self, u: Array) -> tuple[Array, Array]:
        """The neighbours' adjacent rows, which stay zero at the edge of the square."""
        from_below, from_above = np.zeros(self.n - 1), np.zeros(self.n - 1)
        self.comm.Sendrecv(u[-1], dest=self.above, recvbuf=from_below, source=self.below)
        self.comm.Sendrecv(u[0], dest=self.below, recvbuf=from_above, source=self.above)
        return from_below, from_above

    def dot(self, a: Array, b: Array) -> float:
        return self.comm.allreduce(float(np.vdot(a, b)))

    def observe(self, u: Array) -> Array:
        return self.comm.allreduce(sensors(u, self.n, self.rows))

    def integral(self, theta: Array, u: Array) -> float:
        return self.comm.allreduce(u.sum()) / self.n**2


def measurements() -> Array:
    """Synthetic data, from a finer grid than any level's."""
    n = 2 * FINE
    exact = sensors(solve_serial(TRUTH, n), n, np.arange(1, n))
    return exact + NOISE * np.random.default_rng(1).standard_normal(exact.size)


def serial_level(data: Array, n: int) -> ml.InverseProblem:
    return ml.InverseProblem(
        partial(solve_serial, n=n),
        prior=PRIOR,
        data=data,
        noise_std=NOISE,
        observe=partial(sensors, n=n, rows=np.arange(1, n)),
        qoi=lambda theta, u: u.sum() / n**2,
        parameters=PARAMETERS,
    )


def decomposed_level(comm: Any, data: Array, n: int) -> ml.InverseProblem:
    """Called on every rank. The solution is each rank's own strip, and stays there."""
    strip = Strip(comm, n)
    return ml.InverseProblem(
        strip.solve,
        prior=PRIOR,
        data=data,
        noise_std=NOISE,
        observe=strip.observe,
        qoi=strip.integral,
        parameters=PARAMETERS,
    )


def levels(ranks: int = 2) -> list[Any]:
    data = measurements()
    fine = ml.Parallel(partial(decomposed_level, data=data, n=FINE), ranks=ranks)
    return [serial_level(data, COARSE), fine]


if __name__ == "__main__":
    result = ml.sample(levels(), samples=[4000, 400], chains=2, seed=1, workers=0)
    print(result.summary())
    print(f"integral of u: {result.mean.item():.5f} +- {result.stderr.item():.5f}")
    print(f"at the true parameters: {solve_serial(TRUTH, FINE).sum() / FINE**2:.5f}")
