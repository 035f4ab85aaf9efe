"""Relief, sea-floor displacement and buoy records of a tsunami, in metres and seconds."""

from .displacement import read_displacement
from .event import Buoy, Event, Series
from .files import DataError
from .projection import Box, Projection
from .shipped import tohoku
from .user_event import event_from_files

__all__ = [
    "Box",
    "Buoy",
    "DataError",
    "Event",
    "Projection",
    "Series",
    "event_from_files",
    "read_displacement",
    "tohoku",
]
