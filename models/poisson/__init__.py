"""The Poisson inversion of Seelinger et al. (SC '21): a diffusion field from 36 point values."""

from .field import MODES, Kappa
from .forward import PoissonModel
from .problem import NOISE_STD, PRIOR_STD, levels, setup, synthetic_data, true_theta

__all__ = [
    "MODES",
    "NOISE_STD",
    "PRIOR_STD",
    "Kappa",
    "PoissonModel",
    "levels",
    "setup",
    "synthetic_data",
    "true_theta",
]
