"""Print pip constraints that hold each requirement in pyproject.toml at its lower bound."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
optional = [one for extra in project["optional-dependencies"].values() for one in extra]
for requirement in [*project["dependencies"], *optional]:
    if bound := re.match(r"([\w.-]+)[^;]*?>=\s*([\w.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
    elif requirement in project["dependencies"]:
        sys.exit(f"pyproject.toml gives no lower bound for {requirement}: add one with >=")
