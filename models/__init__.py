"""The models that ship with mlmc-dask."""
