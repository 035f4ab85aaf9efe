"""Everything the inversion needs to know about one tsunami, in metres and seconds."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from .fields import Displacement, Relief
from .projection import Array, Box, Projection


class Series(NamedTuple):
    """Heights in metres at ascending times in seconds."""

    times: Array
    heights: Array


@dataclass(frozen=True, eq=False)
class Buoy:
    """A buoy and the highest wave it saw. Times are seconds after `Event.start`."""

    name: str
    x: float
    y: float
    peak_height: float
    peak_time: float
    window: tuple[float, float]  # when to look for the peak of a simulated wave
    series: Series | None = field(default=None, repr=False)  # the detided record, if there is one
    dropped: Series | None = field(default=None, repr=False)  # its bad readings, also detided
    searched: tuple[float, float] | None = field(default=None, repr=False)  # for the record's peak


@dataclass(frozen=True, eq=False)
class Event:
    """A tsunami to locate. Change a part of it with `dataclasses.replace`."""

    name: str
    start: datetime  # the instant, in UTC, at which the model's sea floor moves: time zero
    end_time: float
    projection: Projection
    domain: Box
    relief: Relief
    displacement: Displacement
    buoys: tuple[Buoy, ...]
    shift_bounds: Box  # the flat prior on the shift of the displacement
    #: The paper's rule: no shift may move the centre of the uplift from the sea onto land.
    offshore_only: bool = False
