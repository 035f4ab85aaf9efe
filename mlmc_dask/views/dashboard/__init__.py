"""The page of per-level load in the Dask dashboard."""
