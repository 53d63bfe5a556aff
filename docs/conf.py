"""Sphinx's settings for `make docs`. The site loads nothing from the network."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

project = html_title = "dcv"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so that "$/h" stays text
myst_heading_anchors = 3
html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
autodoc_preserve_defaults = napoleon_use_ivar = True
default_role = "literal"


def _as_mathml(display: str) -> Any:
    def visit(translator: Any, node: nodes.Element) -> None:
        math = convert(node.astext(), display=display)
        padded = f'<div style="padding: 0.6em 0">{math}</div>'  # or tall signs get a scroll bar
        translator.body.append(padded if display == "block" else math)
        raise nodes.SkipNode

    return visit, None


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", _as_mathml("inline"), _as_mathml("block"))
