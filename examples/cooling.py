"""The model of the tutorial and of the manual's examples: a cup of coffee cools down from 90 °C.

Run it with `mlmc-dask run cooling.py:levels --tolerance 0.05`, or begin a session in this folder
with `from cooling import *` to try the examples of any page.
"""

import numpy as np
from scipy import stats

import mlmc_dask as ml

minutes = np.arange(2, 18, 2)
data = np.array([79.3, 70.4, 63.7, 57.5, 52.3, 48.6, 45.6, 42.5])


def temperatures(p, steps):
    """Euler's method, with so many steps from one reading to the next."""
    excess, readings = 90 - p["room"], []
    for _ in minutes:
        for _ in range(steps):
            excess -= p["loss"] * excess**1.25 * 2 / steps
        readings.append(p["room"] + excess)
    return np.array(readings)


prior = {"loss": stats.uniform(0, 0.1), "room": stats.uniform(10, 20)}


def level(steps):
    return ml.InverseProblem(lambda p: temperatures(p, steps), prior, data, noise_std=0.5)


def forward(p):
    return temperatures(p, 20)


problem = level(20)
levels = [level(10), level(500)]
