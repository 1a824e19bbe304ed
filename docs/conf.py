"""The manual as a site: `make docs`."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util import logging

from subsim_ray import __version__

project = html_title = "subsim_ray"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]

myst_heading_anchors = 3
default_role = "py:obj"
smartquotes = False
add_module_names = False
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_attr_annotations = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_copy_source = False
html_show_copyright = False

# What a browser fetches by itself, unlike the target of a link that the reader may follow.
_FETCHED = re.compile(
    r"""(?:\bsrc=|<link\b[^>]*\bhref=|url\(|@import\s)\s*["']?((?:https?:)?//[^"')\s>]+)"""
)


def _warn_of_other_hosts(app: Sphinx, error: Exception | None) -> None:
    for path in Path(app.outdir).rglob("*"):
        if path.suffix in (".html", ".css"):
            for address in _FETCHED.findall(path.read_text("utf-8")):
                logging.getLogger(__name__).warning("%s loads %s", path.name, address)


def _swap(old: str, new: str) -> Callable[..., None]:
    def swap(app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
        if what in ("property", "attribute", "data"):
            lines[:] = [line.replace(old, new) for line in lines]

    return swap


def setup(app: Sphinx) -> None:
    """Sphinx calls this."""
    # Napoleon would take what precedes a colon in a property's docstring for its type.
    app.connect("autodoc-process-docstring", _swap(":", "\ue000"), priority=400)
    app.connect("autodoc-process-docstring", _swap("\ue000", ":"), priority=600)
    # The site must work offline, and tell nobody who reads it.
    app.connect("build-finished", _warn_of_other_hosts)
