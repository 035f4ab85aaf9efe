"""Lay the paper's three levels over the buoy records, and time one solve on each.

python benchmarks/tsunami_records.py DISPLACEMENT.nc 21418.txt 21419.txt FIGURE.png
"""

import argparse
import time

from mlmc_dask_models import tsunami
from mlmc_dask_models.tsunami.data import event_from_files
from mlmc_dask_models.tsunami.data.shipped import RELIEF_FILE

UNTIL = 6600.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("displacement", help="the grid that the paper's solver reads")
    parser.add_argument("records", nargs=2, help="NDBC's files for buoys 21418 and 21419")
    parser.add_argument("figure")
    arguments = parser.parse_args()

    shipped = tsunami.tohoku()
    measured = event_from_files(
        RELIEF_FILE,
        arguments.displacement,
        [
            (path, *map(float, shipped.projection.to_degrees(buoy.x, buoy.y)))
            for path, buoy in zip(arguments.records, shipped.buoys, strict=True)
        ],
        "2011-03-11 05:46:24",
        (shipped.projection.lon, shipped.projection.lat),
        domain_km=[metres / 1e3 for metres in shipped.domain],
        delay=142,
    )
    print(
        *(f"{b.name}: {b.peak_height:.3f} m at {b.peak_time / 60:.2f} min" for b in measured.buoys)
    )
    levels = tsunami.setup(paper=True, source=arguments.displacement)["levels"]
    tsunami.BuoyModel(shipped, 9)([0, 0])  # compiles
    series = {}
    for level, build in enumerate(levels):
        model = build().forward
        start = time.process_time()
        peaks = model([0, 0])
        seconds = time.process_time() - start
        print(f"level {level}: {peaks[:2].round(3)} m at {peaks[2:].round(2)} min, {seconds:.3f} s")
        series[f"level {level}"] = model.series(until=UNTIL)
    tsunami.plot_series(measured, series).savefig(arguments.figure, dpi=100)


if __name__ == "__main__":
    main()
