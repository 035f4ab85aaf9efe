"""The Tohoku tsunami of 11 March 2011, as set up by Seelinger et al. (SC '21)."""

from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from .displacement import read_displacement
from .event import Buoy, Event
from .projection import Box, Projection
from .relief import read_relief

PROJECTION = Projection(lon=142.372, lat=38.297)
RELIEF_FILE = Path(__file__).with_name("etopo1_6min.nc")
SOURCE_FILE = Path(__file__).with_name("tohoku_source.csv")

_DOMAIN = Box(-499e3, 1299e3, -949e3, 849e3)
# The paper's clock starts 142 s after the earthquake began. We keep it: the model moves the sea
# floor in an instant, and the real rupture took minutes.
_START = datetime(2011, 3, 11, 5, 48, 46, tzinfo=UTC)


@cache
def tohoku() -> Event:
    """The shipped event: ETOPO1 relief, a fitted source and the paper's four observed values."""
    return Event(
        name="Tohoku 2011",
        start=_START,
        end_time=5600.0,
        projection=PROJECTION,
        domain=_DOMAIN,
        relief=read_relief(RELIEF_FILE, PROJECTION, _DOMAIN),
        displacement=read_displacement(SOURCE_FILE, PROJECTION),
        buoys=(
            _buoy("21418", 148.694, 38.711, height=1.85232, minutes=30.23, until=2500.0),
            _buoy("21419", 155.736, 44.455, height=0.6368, minutes=87.98, until=5550.0),
        ),
        shift_bounds=Box(-239e3, 739e3, -339e3, 339e3),
        offshore_only=True,
    )


def _buoy(name: str, lon: float, lat: float, height: float, minutes: float, until: float) -> Buoy:
    x, y = PROJECTION.to_metres(lon, lat)
    return Buoy(name, float(x), float(y), height, 60 * minutes, window=(0.0, until))
