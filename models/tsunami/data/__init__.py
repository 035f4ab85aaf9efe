"""Relief, sea-floor displacement and buoy records of a tsunami, in metres and seconds."""

from .displacement import read_displacement
from .event import Buoy, Event, Series
from .files import DataError
from .projection import Box, Projection
from .shipped import tohoku

__all__ = [
    "Box",
    "Buoy",
    "DataError",
    "Event",
    "Projection",
    "Series",
    "read_displacement",
    "tohoku",
]
