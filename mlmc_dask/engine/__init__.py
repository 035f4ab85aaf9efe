"""Planning a run and sharing out its work, with or without Dask."""
