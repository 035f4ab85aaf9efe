"""Ask why the model's crest at DART 21413, which the inversion does not use, is too high.

    python benchmarks/tsunami_far_buoy.py [DISPLACEMENT.nc]

GeoClaw solves the same problem, which tests our solver, and then the problem on the rotating sphere
with friction, which tests the plane. Last, our series is given the dispersion that the
shallow-water equations lack. It fails if the two solvers differ by more than a tenth.
GeoClaw is built as for tsunami_solver.py.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
from mlmc_dask_models.tsunami import BuoyModel, tohoku
from mlmc_dask_models.tsunami.data import Box, Buoy, Event, read_displacement
from mlmc_dask_models.tsunami.data.relief import read_relief
from mlmc_dask_models.tsunami.data.shipped import RELIEF_FILE
from mlmc_dask_models.tsunami.forward import interpolated_peak
from mlmc_dask_models.tsunami.seafloor import source_centre
from systems.tables import note, table
from tsunami_solver import OUT, install_rivals, run_rival

GRAVITY = 9.81
DELAY = 142.0  # seconds from the earthquake to the start of the event's clock
# Position, and the record's crest in metres and minutes after the earthquake.
RECORDS = {"21413": (152.117, 30.515, 0.80, 80.4), "21418": (148.694, 38.711, 1.89, 32.4)}
UNTIL = 5700.0
DOMAIN = Box(-250e3, 1150e3, -1050e3, 350e3)
DEGREES = 139.5, 155.0, 28.5, 42.0
TOLERANCE = 0.1


def ours(event: Event, cells: int) -> list:
    times, heights = BuoyModel(event, cells).series()
    return [(times, series) for series in heights.T]


def geoclaw(cells: int, **problem) -> list:
    path = OUT / "tsunami-problem.npz"
    np.savez(path, open=True, windows=[UNTIL], **problem)
    return run_rival(path, "geoclaw", [str(cells)])[1]


def geoclaw_on_the_plane(event: Event, cells: int) -> list:
    model = BuoyModel(event, cells, scheme="fv")
    bed = model.simulation().basin.bed
    buoys = [(buoy.x, buoy.y) for buoy in event.buoys]
    return geoclaw(cells, extent=DOMAIN, bed=bed, uplift=bed - model.basin.bed, buoys=buoys)


def geoclaw_on_the_sphere(event: Event, per_degree: int) -> list:
    west, east, south, north = DEGREES
    step = 0.5 / per_degree  # GeoClaw averages a finer grid over its cells
    lon, lat = np.arange(west + step / 2, east, step), np.arange(south + step / 2, north, step)
    x, y = event.projection.to_metres(lon, lat[:, None])
    uplift = event.displacement(x, y)
    return geoclaw(
        round(per_degree * (east - west)),
        degrees=True,
        extent=DEGREES,
        bed=event.relief(x, y) + uplift,
        uplift=uplift,
        buoys=[record[:2] for record in RECORDS.values()],
    )


def dispersed(event: Event, buoy: Buoy, times: np.ndarray, heights: np.ndarray) -> tuple:
    """The series by linear wave theory, ω² = g k tanh(k h), at the mean depth of the straight path.

    Each frequency is delayed by its lower speed. It is also damped by 1 / cosh(k h) twice: from
    the sea floor to the surface at the source, and back to the pressure sensor.
    """
    source = source_centre(event.displacement)
    path = np.array([buoy.x, buoy.y]) - source
    depth = -event.relief(*(source + np.linspace(0, 1, 200)[:, None] * path).T).mean()
    even = np.arange(0, 4 * UNTIL, 5.0)
    # Tapered, so that the end of the series rings little.
    padded = np.interp(even, times, heights) * np.clip((UNTIL - even) / 300, 0, 1)
    omega = 2 * np.pi * np.fft.rfftfreq(even.size, 5.0)
    ks = np.linspace(0, 20 / depth, 20_001)
    k = np.interp(omega, np.sqrt(GRAVITY * ks * np.tanh(ks * depth)), ks)
    lag = (k - omega / np.sqrt(GRAVITY * depth)) * np.hypot(*path)
    return even, np.fft.irfft(np.fft.rfft(padded) * np.exp(-1j * lag) / np.cosh(k * depth) ** 2)


def peak(times: np.ndarray, heights: np.ndarray) -> tuple[float, float]:
    times, first = np.unique(times, return_index=True)
    height, time = interpolated_peak(times, heights[first], 0, UNTIL)
    return height, (time + DELAY) / 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("displacement", nargs="?", help="by default the shipped source")
    source = parser.parse_args().displacement
    OUT.mkdir(exist_ok=True)
    install_rivals()
    event = tohoku()
    buoys = tuple(
        Buoy(name, *map(float, event.projection.to_metres(lon, lat)), 0, 0, (0, UNTIL))
        for name, (lon, lat, _, _) in RECORDS.items()
    )
    # The shipped event keeps only the relief under its own domain.
    relief = read_relief(RELIEF_FILE, event.projection, Box(-350e3, 1300e3, -1150e3, 550e3))
    event = replace(event, domain=DOMAIN, relief=relief, buoys=buoys, end_time=UNTIL)
    if source:
        event = replace(event, displacement=read_displacement(source, event.projection))

    peaks = {"Record": [record[2:] for record in RECORDS.values()]}

    def add(name: str, series: list) -> float:
        peaks[name] = [peak(*one) for one in series]
        note(f"{name}: {np.round(peaks[name], 2).tolist()}")
        return peaks[name][0][0]

    add("Ours, cells of 23 km as on the reduced level 2", ours(event, 61))
    finest = ours(event, 188)
    own = add("Ours, cells of 7.4 km as on the paper's level 2", finest)
    add("GeoClaw, cells of 5 km", geoclaw_on_the_plane(event, 280))
    theirs = add("GeoClaw, cells of 2.5 km", geoclaw_on_the_plane(event, 560))
    add("GeoClaw on the rotating sphere with friction, 3′", geoclaw_on_the_sphere(event, 20))
    with_dispersion = [dispersed(event, b, *one) for b, one in zip(buoys, finest, strict=True)]
    add("Ours at 7.4 km, with dispersion added afterwards", with_dispersion)
    rows = [[name, *(f"{h:.2f} m at {t:.1f} min" for h, t in row)] for name, row in peaks.items()]
    table(["", *RECORDS], rows)
    if abs(own / theirs - 1) > TOLERANCE:
        sys.exit(f"The solvers differ by {abs(own / theirs - 1):.0%} at 21413.")


if __name__ == "__main__":
    main()
