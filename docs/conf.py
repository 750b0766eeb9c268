"""Sphinx's settings. `make docs` builds the site, and neither that nor reading it needs a network."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger

import chanest

project = "chanest"
release = chanest.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Curly quotes would spoil the values that readers copy.
smartquotes_action = "D"

html_theme = "furo"
html_title = "chanest"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["style.css"]
html_css_files = ["style.css"]

# Docstrings mark code with single backticks, as Markdown does.
default_role = "literal"
autodoc_default_options = {"members": True, "special-members": "__call__"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_attr_annotations = False
napoleon_custom_sections = [("Inputs", "params_style"), ("Outputs", "params_style")]


def write_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, whereas Sphinx's default would fetch MathJax for each page."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    if "\\" in mathml:
        getLogger(__name__).warning("This formula has a command that MathML lacks.", location=node)
    writer.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def keep_bars(app: Sphinx, what: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """In a docstring, |x| is a modulus and not one of reStructuredText's substitutions."""
    lines[:] = [
        line if line.lstrip().startswith((">>>", "...")) else re.sub(r"\|", r"\\|", line) for line in lines
    ]


def is_boilerplate(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """The members that pydantic and named tuples add."""
    return skip or name.startswith("model_") or str(member.__doc__).startswith("Alias for field")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("autodoc-skip-member", is_boilerplate)
