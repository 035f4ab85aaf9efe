"""Run problems with known answers over many seeds, and judge the error bars."""

import argparse
import json
import multiprocessing
import sys
import textwrap
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from fnmatch import fnmatch
from itertools import islice
from pathlib import Path

import numpy as np

import mlmc_dask as ml

from .problems import PROBLEMS
from .runs import MAX_SECONDS, Row, run
from .scores import Score, by_problem, coverage, verdicts

SEEDS, COSTLY_SEEDS = 50, 20
LINE = "{:<21}{:>5}{:>7}{:>8}{:>7}{:>7}{:>7}{:>9}{:>9}{:>9}{:>8}{:>10}  {}"
HEADINGS = "problem,runs,cover,mean z,rms z,warned,silent,variance,evidence,quantile"
HEADINGS += ",seconds,cost,solves by level"


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m truth", description=__doc__)
    add = parser.add_argument
    add("problems", nargs="*", help="names, kinds or patterns such as 'narrow*' (default: all)")
    add("--list", action="store_true", help="show the problems and their truths, and run nothing")
    add("--seeds", type=positive, help=f"default: {SEEDS}, or {COSTLY_SEEDS} for a costly problem")
    add("--first-seed", type=int, default=0)
    add("--processes", type=positive, default=2)
    add("--max-seconds", type=float, default=MAX_SECONDS, help="a longer run counts as failed")
    add("--save", type=Path, metavar="FILE", help="write a row for each run, as JSON")
    add("--compare", type=Path, metavar="FILE", help="set the solves against rows saved earlier")
    options = parser.parse_args(arguments)
    chosen = {}
    for pattern in options.problems or ["*"]:
        found = {n: p for n, p in PROBLEMS.items() if fnmatch(n, pattern) or p.kind == pattern}
        if not found:
            parser.error(f"no problem or kind matches {pattern!r}: --list shows them")
        chosen |= found
    options.problems = list(chosen.values())
    return options


def describe(problem):
    mean, std = problem.truth.mean, np.sqrt(problem.truth.variance)
    truths = ", ".join(f"{m:.5g} ± {s:.3g}" for m, s in zip(mean, std, strict=True))
    print(f"{problem.name:<22}{problem.kind:<14}{'costly' if problem.costly else '':<8}{truths}")


def show(score, earlier):
    mean_z, rms_z = score.mean_and_rms_z
    others = [score.coverage_of(f"{name}_z") for name in ("variance", "evidence", "quantile")]
    solves = " ".join(f"{count:.0f}" for count in np.ravel(score.median("solves")))
    if earlier:
        solves += "  (solves × {:.2f}, cost × {:.2f})".format(*score.ratios(earlier))
    cells = [score.name, len(score.rows), f"{score.coverage:.0%}", f"{mean_z:+.2f}", f"{rms_z:.2f}"]
    cells += [score.warned, score.silent, *("-" if s is None else f"{s:.0%}" for s in others)]
    cells += [f"{score.median('seconds'):.1f}", f"{score.median('cost'):.0f}", solves]
    print(LINE.format(*cells), flush=True)
    if score.warned:
        print("    " + textwrap.shorten(score.commonest_warning, 150), flush=True)


def scores_of(options):
    """Yields each problem's score as soon as its runs have ended."""
    counts = {
        p.name: options.seeds or (COSTLY_SEEDS if p.costly else SEEDS) for p in options.problems
    }
    jobs = [
        (name, options.first_seed + offset, options.max_seconds)
        for name, count in counts.items()
        for offset in range(count)
    ]
    pool = ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn"))
    try:
        rows = (map if options.processes == 1 else pool.map)(run, *zip(*jobs, strict=True))
        for count in counts.values():
            yield Score(list(islice(rows, count)))
    finally:
        pool.shutdown(cancel_futures=True)


def main(arguments=None):
    options = parse(arguments)
    if options.list:
        for problem in options.problems:
            describe(problem)
        return 0
    saved = json.loads(options.compare.read_text()) if options.compare else []
    earlier = by_problem([Row(**row) for row in saved])
    print(f"Sampler: {Path(ml.__file__).parent}. CPU seconds, cost and solves are medians.\n")
    print(LINE.format(*HEADINGS.split(",")), flush=True)
    rows, began = [], time.perf_counter()
    for score in scores_of(options):
        show(score, earlier.get(score.name))
        rows += score.rows
        if options.save:
            options.save.write_text(json.dumps([asdict(row) for row in rows]))
    minutes = (time.perf_counter() - began) / 60
    print(
        f"\n{coverage(row.z for row in rows):.1%} cover, in {len(rows)} runs and {minutes:.1f} min."
    )
    for name in ("evidence", "quantile"):
        if scores := [z for row in rows if (z := getattr(row, f"{name}_z"))]:
            print(f"{coverage(scores):.1%} cover for the {name}, in {len(scores)} runs.")
    demands = verdicts(by_problem(rows), earlier)
    for demand, misses in demands.items():
        print(f"{demand}: {'MISSED (' + ', '.join(misses) + ')' if misses else 'met'}")
    return int(any(demands.values()))


if __name__ == "__main__":
    sys.exit(main())
