"""The plane the solver works in: metres east and north of the epicentre."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

EARTH_RADIUS = 6_371_008.8  # the mean radius, in metres


class Box(NamedTuple):
    """A rectangle in projected metres."""

    x_min: float
    x_max: float
    y_min: float
    y_max: float

    def contains(self, x: float, y: float) -> bool:
        return bool(self.x_min <= x <= self.x_max and self.y_min <= y <= self.y_max)

    def __str__(self) -> str:
        return "x {:.0f} to {:.0f} km, y {:.0f} to {:.0f} km".format(*(v / 1e3 for v in self))


@dataclass(frozen=True)
class Projection:
    """Azimuthal equidistant projection of a sphere about (`lon`, `lat`), in degrees.

    Distances and directions from the centre are exact, which suits a wave that starts there.
    """

    lon: float
    lat: float

    def to_metres(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Array, Array]:
        """Projected (x, y) of points given in degrees, in any longitude range."""
        turn, phi = np.radians(np.asarray(lon, float) - self.lon), np.radians(lat, dtype=float)
        sin0, cos0 = np.sin(np.radians(self.lat)), np.cos(np.radians(self.lat))
        east = np.cos(phi) * np.sin(turn)
        north = cos0 * np.sin(phi) - sin0 * np.cos(phi) * np.cos(turn)
        up = sin0 * np.sin(phi) + cos0 * np.cos(phi) * np.cos(turn)
        distance = EARTH_RADIUS * np.arctan2(np.hypot(east, north), up)
        azimuth = np.arctan2(east, north)
        return distance * np.sin(azimuth), distance * np.cos(azimuth)

    def to_degrees(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """(lon, lat) of projected points.

        Longitudes stay within 180° of the centre's, so they do not jump at the date line.
        """
        x, y = np.asarray(x, float), np.asarray(y, float)
        angle = np.hypot(x, y) / EARTH_RADIUS
        scale = np.sinc(angle / np.pi) / EARTH_RADIUS
        east, north, up = x * scale, y * scale, np.cos(angle)
        sin0, cos0 = np.sin(np.radians(self.lat)), np.cos(np.radians(self.lat))
        lon = self.lon + np.degrees(np.arctan2(east, cos0 * up - sin0 * north))
        return lon, np.degrees(np.arcsin(np.clip(sin0 * up + cos0 * north, -1, 1)))

    def north(self, lon: float, lat: float) -> float:
        """The direction of true north at a point, in degrees clockwise from the y axis."""
        x, y = self.to_metres(lon, [lat - 1e-4, lat + 1e-4])
        return float(np.degrees(np.arctan2(x[1] - x[0], y[1] - y[0])))

    def extent(self, box: Box) -> tuple[float, float, float, float]:
        """West, east, south and north bounds in degrees of a box that holds no pole."""
        x = np.linspace(box.x_min, box.x_max, 129)
        y = np.linspace(box.y_min, box.y_max, 129)
        # The top and bottom edges come closest to a pole where they cross x = 0.
        x = np.append(x, np.clip(0.0, box.x_min, box.x_max))
        lon, lat = self.to_degrees(x, y[:, None])
        return float(lon.min()), float(lon.max()), float(lat.min()), float(lat.max())
