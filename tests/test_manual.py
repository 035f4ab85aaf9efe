import inspect
import re
from pathlib import Path

import pytest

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
    assert len([line for line in code.splitlines() if line]) <= 15
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code, names)
    result = names["result"]
    assert result.stderr.max() <= 0.002
    assert not result.warnings
    assert abs(result.mean[0] - 0.7) < 3 * result.variance[0] ** 0.5
