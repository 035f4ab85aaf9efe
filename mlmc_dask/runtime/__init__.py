"""Dask: long-running chain tasks, their Queues and Variables."""
