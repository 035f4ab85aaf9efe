"""SLURM and PBS pools, and the dashboard page."""
