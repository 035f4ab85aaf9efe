import inspect
import re
from pathlib import Path

import pytest
from support.models import errors_off
from truth.families import quadrature

import mlmc_dask as ml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), anchor


def test_api_page_names_everything_public():
    text = (ROOT / "docs/api.md").read_text()
    names = {*ml.__all__, *inspect.signature(ml.sample).parameters} - {"__version__", "unknown"}
    assert not [name for name in names if not re.search(rf"`(ml\.)?{name}\b", text)]


def test_readme_example_finds_the_rate(tmp_path, monkeypatch):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert len([line for line in code.splitlines() if line]) <= 16
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code, names)
    result, times, data = names["result"], names["times"], names["data"]

    def exact_mean(steps):
        def log_density(points):
            rate, initial = points[..., None]
            misfit = (initial * (1 - rate * times / steps) ** steps - data) / 0.05
            return -0.5 * ((misfit**2).sum(axis=1) + (points[1] - 2) ** 2)

        return quadrature(log_density, [(0.3, 1.2), (1.4, 2.6)]).mean

    assert result.stderr.max() <= 0.001
    assert errors_off(result, exact_mean(2000)) < 4 < errors_off(result, exact_mean(8))
    assert not result.warnings
    assert (tmp_path / "fit.png").exists()
    assert "does not pay" not in str(result)
