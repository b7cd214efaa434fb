"""Sphinx's settings. The source folder is the repository, so links work there and on the site."""

import re
from pathlib import Path
from typing import Any

import catopt

project, release = "catopt", catopt.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/*.md",
    "docs/reference/*.rst",
    "notebooks/*.ipynb",
]
html_theme, html_title, html_show_copyright = "furo", "catopt", False
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run the notebooks
default_role = "literal"
autodoc_typehints = "none"  # the docstrings give the types
napoleon_google_docstring, napoleon_use_ivar, napoleon_use_rtype = False, True, False

ROOT = Path(__file__).parents[1]
SUBPACKAGES = ("cap", "datasets", "baselines", "harness", "plots", "heuristics.tuning")
SUBPACKAGES += ("exact.mip.formulations",)
#: The public names of each module. None means those of its `__all__`.
REFERENCE = {
    "catopt": None,
    **{f"catopt.{name}": None for name in SUBPACKAGES},
    "catopt.data.files": "read_table, write_csv",
}


def write_reference(_: Any) -> None:
    (folder := ROOT / "docs" / "reference").mkdir(exist_ok=True)
    for module, names in REFERENCE.items():
        options = (
            f"   :members: {names or ''}\n   :inherited-members: object, tuple, list, BaseException"
        )
        text = f"{module}\n{'=' * len(module)}\n\n.. automodule:: {module}\n{options}\n"
        (folder / f"{module}.rst").write_text(text, encoding="utf-8")


def add_contents(_: Any, name: str, source: list[str]) -> None:
    """The README's table of pages is the site's contents, so there is one list to keep."""
    if name != root_doc:
        return
    rows = re.findall(r"^\| (\w[^|]*) \|(.*\]\(.*)\|$", source[0].partition("## Manual")[2], re.M)
    sections = {caption: re.findall(r"\]\(([^)#]+)\)", links) for caption, links in rows}
    sections["API reference"] = [f"docs/reference/{module}" for module in REFERENCE]
    for caption, pages in sections.items():
        listed = "\n".join(pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{listed}\n```\n"


def skip_inherited(_: Any, kind: str, name: str, member: Any, *rest: Any) -> bool | None:
    """scikit-learn documents its own methods, with links that resolve only on its site."""
    return True if str(getattr(member, "__module__", "")).startswith("sklearn") else None


def setup(app: Any) -> None:
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", skip_inherited)
