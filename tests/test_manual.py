"""The manual's links, its contents, and the README's example."""

import inspect
import re

import pytest
from support.manual import PAGES, ROOT
from support.models import errors_off
from truth.families import quadrature

import mlmc_dask as ml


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


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)", (ROOT / "docs/reference.rst").read_text(), re.M)
    assert sorted(listed) == sorted(set(ml.__all__) - {"__version__"})


def test_the_contents_list_every_page_and_notebook():
    contents = ROOT / "docs/README.md"
    links = re.findall(r"^- \[.*?\]\((.*?)\)", contents.read_text(), re.MULTILINE)
    listed = {(contents.parent / link).resolve() for link in links}
    assert {*PAGES, *ROOT.glob("examples/*.ipynb")} - listed == {contents, ROOT / "README.md"}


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
