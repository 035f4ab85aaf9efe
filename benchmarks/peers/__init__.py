"""What the benchmarks of statistical efficiency share."""
