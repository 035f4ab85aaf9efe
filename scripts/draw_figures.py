"""Redraw the pictures of the README, the tutorial and the method in docs/images."""

import contextlib
import re
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs/images"
COARSE, FINE = "tab:blue", "tab:orange"


def names_after(page: str, blocks: int) -> dict:
    """What the first Python blocks of a page define."""
    names: dict = {}
    code = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(code[:blocks]), names)
    return names


def swapping_chains(offers: int, rate: int) -> tuple[np.ndarray, ...]:
    """The method in miniature, with the levels N(0, 1) and N(0.25, 0.9²), and Q(x) = x."""
    rng = np.random.default_rng(3)

    def log_fine_over_coarse(x: float) -> float:
        return 0.5 * x**2 - 0.5 * ((x - 0.25) / 0.9) ** 2

    x = y = 0.0
    walks, states, corrections = np.empty((offers, rate + 1)), np.empty(offers), np.empty(offers)
    for offer in range(offers):
        walks[offer, 0] = y
        for step in range(1, rate + 1):
            candidate = y + rng.normal(0, 0.8)
            y = candidate if np.log(rng.random()) < 0.5 * (y**2 - candidate**2) else y
            walks[offer, step] = y
        ratio = np.exp(log_fine_over_coarse(y) - log_fine_over_coarse(x))
        corrections[offer] = (ratio - 1) / (ratio + 1) * (y - x)
        if rng.random() < ratio:
            x, y = y, x
        states[offer] = x
    return walks, states, corrections


def method(shown: int = 8, rate: int = 10) -> Figure:
    walks, states, corrections = swapping_chains(5000, rate)
    figure = Figure((9, 3.2), layout="constrained")
    chains, spreads = figure.subplots(1, 2, width_ratios=[2, 1])
    times = rate * np.arange(shown + 1)
    for time, walk in zip(times[:-1], walks, strict=False):
        label = None if time else "coarse chain"
        chains.plot(time + np.arange(rate + 1), walk, ".-", color=COARSE, lw=0.8, ms=4, label=label)
    chains.step(times, [0, *states[:shown]], where="post", color=FINE, lw=2, label="fine chain")
    offers = walks[:shown, -1]
    taken = offers == states[:shown]
    chains.plot(times[1:][taken], offers[taken], "ko", label="accepted: they swap")
    chains.plot(times[1:][~taken], offers[~taken], "kx", ms=8, mew=2, label="rejected")
    chains.set(xlabel="coarse steps", ylabel="parameter", title="One fine solve for each offer")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)

    style = {"bins": np.linspace(-3, 3, 41), "density": True, "alpha": 0.7}
    spreads.hist(walks[:, 1:].ravel(), color=COARSE, label="coarse term", **style)
    spreads.hist(corrections, color=FINE, label="correction", **style)
    spreads.set(xlabel="value of one sample", yticks=[], title="The correction varies less")
    spreads.legend(frameon=False, loc="upper left", handlelength=0.8, borderaxespad=0)
    for axes in (chains, spreads):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    method().savefig(IMAGES / "method.png", dpi=110)
    readme = names_after("README.md", 1)["result"].plot("fit")
    readme.set_size_inches(7, 3.2)  # low, so that the README stays short
    readme.savefig(IMAGES / "readme-fit.png", dpi=75)
    single = names_after("docs/tutorial.md", 3)["single"]
    for kind in ("fit", "pairs"):
        single.plot(kind).savefig(IMAGES / f"tutorial-{kind}.png", dpi=90)
