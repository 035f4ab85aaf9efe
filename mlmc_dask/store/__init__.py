"""The Zarr layout and its checkpoints."""
