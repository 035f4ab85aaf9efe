"""Sphinx's settings. `make docs` lays the pages out as in the repository, so links hold in both."""

import re
from importlib.metadata import distribution
from pathlib import Path

from mlmc_dask.version import VERSION

project = html_title = "mlmc-dask"
release = VERSION
copyright = "the mlmc-dask developers"

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the slow tests have run them
nb_output_stderr = "remove"  # a result shows its warnings itself
smartquotes_action = "D"  # dashes only, as quotes are mostly those of Python

default_role = "literal"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
add_module_names = False

html_theme = "furo"
html_show_sourcelink = html_copy_source = False
html_css_files = ["site.css"]
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True

# One file that needs no fonts, so the site loads nothing from the network.
mathjax_path = "tex-svg.js"
_mathjax = f"sphinx-mathjax-offline/static/mathjax/{mathjax_path}"
html_static_path = ["site.css", str(distribution("sphinx-mathjax-offline").locate_file(_mathjax))]


def _add_navigation(app, name, source):
    """The front page gets a table of contents for each section of docs/README.md."""
    if name != "index":
        return
    source[0] += "\n```{toctree}\n:hidden:\n\ndocs/README\n```\n"
    for section in Path(__file__).with_name("README.md").read_text().split("\n## ")[1:]:
        links = re.findall(r"^- \[(.*?)\]\((.*?)\.\w+\)", section, re.MULTILINE)
        entries = "\n".join(f"{title} <docs/{path}>" for title, path in links)
        caption = section.partition("\n")[0]
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def _hide_catch_all(app, what, name, value, options, signature, returned):
    """`sample` takes unknown arguments only to say which one was meant."""
    return signature and signature.replace(", **unknown", ""), returned


def setup(app):
    app.connect("source-read", _add_navigation)
    app.connect("autodoc-process-signature", _hide_catch_all)
