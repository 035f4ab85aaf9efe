"""SLURM and PBS pools."""
