"""Models that run outside the worker: MPI ranks, servers and executables."""
