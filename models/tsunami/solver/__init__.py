"""The nonlinear shallow-water equations over a sea floor, on plain arrays."""

from .activity import last_influence
from .basin import Basin, cell_centres
from .basis import SUBCELLS
from .finite_volume import FiniteVolume
from .galerkin import AderDG, UnlimitedAderDG
from .scheme import Fields, Scheme, Series

__all__ = [
    "SUBCELLS",
    "AderDG",
    "Basin",
    "Fields",
    "FiniteVolume",
    "Scheme",
    "Series",
    "UnlimitedAderDG",
    "cell_centres",
    "last_influence",
]
