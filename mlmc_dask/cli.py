"""The command `mlmc-dask`. Only argparse is imported until a command runs."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from .version import VERSION


def _number(text: str) -> float:
    try:
        return int(text)
    except ValueError:
        return float(text)


def _numbers(text: str) -> list[float]:
    try:
        return [_number(part) for part in text.strip("[]").split(",") if part.strip()]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or a list such as 1e4,100"
        ) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("mlmc-dask", description="Multilevel MCMC on Dask.")
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="sample a model", allow_abbrev=False)
    run.add_argument(
        "model",
        help="poisson, tsunami, or FILE.py:NAME, where NAME is a list of levels, a dict of "
        "arguments for ml.sample, or a function that returns either",
    )
    run.add_argument("--store", metavar="PATH", help="default: MODEL.zarr, or the next free name")
    run.add_argument("--resume", action="store_true", help="go on from the store, if it exists")
    run.add_argument("--paper", action="store_true", help="the paper's sizes for a shipped model")
    run.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="an argument for the model"
    )
    lists = {
        "samples": "least number in each term",
        "tolerance": "largest standard error, in place of --samples",
        "relative-tolerance": "the same as a share of the mean; with both, the larger holds",
        "subsampling": "coarse steps per proposal",
        "burn-in": "steps that each chain discards",
        "start": "the chains' first parameter",
    }
    for name, text in lists.items():
        run.add_argument(
            f"--{name}", type=_numbers, nargs="+", action="extend", metavar="N", help=text
        )
    run.add_argument(
        "--budget", type=float, metavar="S", help="with a tolerance, the most seconds in the models"
    )
    run.add_argument("--chains", type=_number, metavar="N", help="on the finest level")
    run.add_argument("--coupling", help="swap, paper or mlda")
    run.add_argument(
        "--error-model", action=argparse.BooleanOptionalAction, help="correct coarse levels"
    )
    run.add_argument("--on-error", help="raise or reject")
    run.add_argument("--seed", type=int, metavar="N")
    run.add_argument("--max-seconds", type=float, metavar="S", help="stop then, ready to resume")
    where = run.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="local ones; 0 for this process")
    where.add_argument("--cluster", metavar="FILE", help="SLURM or PBS pools, as TOML")
    where.add_argument("--scheduler", metavar="ADDRESS", help="of a running Dask cluster")
    run.add_argument("--figure", metavar="PATH", help="default: the store's name with .png")
    run.add_argument("--no-progress", action="store_true")

    summary = commands.add_parser("summary", help="print a store's estimate and table")
    summary.add_argument("store")
    summary.add_argument("--component", type=int, metavar="N", help="of the flattened QoI")

    report = commands.add_parser("report", help="write a store's report as one HTML file")
    report.add_argument("store")
    report.add_argument(
        "-o", "--output", metavar="PATH", help="default: the store's name with .html"
    )

    scripts = commands.add_parser("scripts", help="print the job scripts of a cluster file")
    scripts.add_argument("file")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Exit codes: 0 done, 1 failed, 2 bad input, 3 stopped early and ready to be resumed."""
    arguments = _parser().parse_args(argv)
    from . import commands
    from .errors import ClusterError, ModelError

    try:
        return getattr(commands, arguments.command)(arguments)
    except (ValueError, TypeError, OSError, ImportError, ModelError, ClusterError) as error:
        print(f"mlmc-dask: {error}", *getattr(error, "__notes__", []), sep="\n", file=sys.stderr)
        return 1 if isinstance(error, ModelError | ClusterError) else 2
    except KeyboardInterrupt:
        return 130
