"""Multilevel Markov chain Monte Carlo on Dask."""
