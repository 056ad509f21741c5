"""Sphinx builds the README, the manual and the notebooks where they are, so their links hold."""

import re
import shutil
from importlib import metadata
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

project = html_title = "slatscope"
release = metadata.version(project)
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/api/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "results"]

html_theme = "furo"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False

myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"

autodoc_default_options = {"members": True, "imported-members": True}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
autodoc_preserve_defaults = napoleon_use_ivar = True
napoleon_google_docstring = False  # A second pass would undo `_keep_colons`.
default_role = "py:obj"


def _add_contents(_: Sphinx, name: str, source: list[str]) -> None:
    """Make the sidebar from the README's tables of pages, so that the two cannot differ."""
    if name == root_doc:
        for caption, table in re.findall(
            r"(?m)^\| (.+) \| .*\n\|---.*\n((?:\| \[.*\n)+)", source[0]
        ):
            pages = "".join(
                map("{0[0]} <{0[1]}>\n".format, re.findall(r"\| \[(.+?)\]\((.+?)\)", table))
            )
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}```\n"


def _keep_colons(_: Sphinx, what: str, *rest: Any) -> None:
    """Keep napoleon from reading what is before a colon as the type of a property."""
    if what in ("property", "attribute") and (lines := rest[-1]) and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def _hide_private(*arguments: Any) -> tuple[str, None] | None:
    """Show no signature for results, which users get but do not make."""
    return ("", None) if re.search(r"[( ]_", arguments[-2] or "") else None


def _add_index(app: Sphinx, failure: Exception | None) -> None:
    if not failure:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("autodoc-process-docstring", _keep_colons, priority=0)
    app.connect("autodoc-process-signature", _hide_private)
    app.connect("build-finished", _add_index)
