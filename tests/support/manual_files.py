"""Small stand-ins for the files that the manual's blocks read, under the names that they use."""

import shutil
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

ORIGIN_TIME = datetime(2011, 3, 11, 5, 46, 24)
PEAKS = {"21418": (1.9, 1940.0), "21419": (0.55, 5370.0)}  # metres and seconds
SOLVER = """#!/bin/sh
set -e
. "./$1"
test -f fine.msh
printf 'time,Gauge 1,Gauge 2\\n0.0,%s,%s\\n' "$loss" "$room" > gauges.csv
"""
# One subfault of 200 by 80 km, at the centre of its outline.
FAULT_MODEL = """#Total number of fault_segments= 1
#Fault_segment = 1 nx(Along-strike)= 1 Dx = 200.00km ny(downdip)= 1 Dy= 80.00km
#Boundary of Fault_segment 1. EQ in cell ( 1, 1). Lon: 142.372 Lat: 38.297
#Lon. Lat. Depth
143.85 38.9 5.0
143.85 37.1 5.0
142.95 37.1 21.6
142.95 38.9 21.6
143.85 38.9 5.0
#Lat. Lon. depth slip rake strike dip t_rup t_ris t_fal mo
38.0 143.4 13.3 1000 90.0 180.0 12.0 0 2 2 0.5E+29
"""


def write_program():
    Path("solver").write_text(SOLVER)
    Path("solver").chmod(0o755)
    Path("settings.ini.template").write_text("loss={loss}\nroom={room}\n")
    Path("fine.msh").touch()


def write_record(name, height, seconds):
    """A day of tide either side of the earthquake, and one crest."""
    times = np.union1d(np.arange(-86400.0, 86400, 900), np.arange(0, 14400, 60))
    tide = 0.6 * np.cos(2 * np.pi * times / (12.42 * 3600))
    heights = 5000 + tide + height * np.exp(-0.5 * ((times - seconds) / 200) ** 2)
    lines = (
        f"{ORIGIN_TIME + timedelta(seconds=time):%Y %m %d %H %M %S} 2 {level:.3f}\n"
        for time, level in zip(times, heights, strict=True)
    )
    Path(f"{name}.txt").write_text("#YY  MM DD hh mm ss T   HEIGHT\n" + "".join(lines))


def write_tsunami_files():
    from mlmc_dask_models.tsunami.data import shipped

    for name in ("gebco.nc", "ETOPO1_0.1.grd"):
        shutil.copy(shipped.RELIEF_FILE, name)
    shutil.copy(shipped.SOURCE_FILE, "faults.csv")
    Path("basic_inversion.param").write_text(FAULT_MODEL)
    for name, peak in PEAKS.items():
        write_record(name, *peak)
    header = "9 ncols\n6 nrows\n130 xlower\n25 ylower\n5 cellsize\n-9999 nodata_value"
    np.savetxt("depths.tt3", np.full((6, 9), 4000), "%d", header=header, comments="")


WRITERS = {
    "executables.md": write_program,
    "tsunami.md": write_tsunami_files,
    "tsunami-data.md": write_tsunami_files,
}
