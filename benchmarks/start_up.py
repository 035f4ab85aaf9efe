"""The time to import the package and to print its help, over that for NumPy and scipy.linalg."""

import compileall
import subprocess
import sys
import time
from pathlib import Path

from systems.tables import spread, table

import mlmc_dask

REPEATS = 9
REFERENCE = [sys.executable, "-c", "import numpy, scipy.linalg"]
COMMANDS = {
    "`import mlmc_dask`": [sys.executable, "-c", "import mlmc_dask"],
    "`mlmc-dask --help`": [str(Path(sys.executable).with_name("mlmc-dask")), "--help"],
    "First use of `ml.sample`": [sys.executable, "-c", "from mlmc_dask import sample"],
}


def seconds(command: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


if __name__ == "__main__":
    # As pip does, and as Python may not in a checkout. NumPy and SciPy come compiled.
    compileall.compile_dir(Path(mlmc_dask.__file__).parent, quiet=1)
    table(
        ["Command", "Time over `import numpy, scipy.linalg`"],
        [
            [name, spread(seconds(command) / seconds(REFERENCE) for _ in range(REPEATS))]
            for name, command in COMMANDS.items()
        ],
    )
