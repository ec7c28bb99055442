"""Sphinx's settings for `make docs`. Formulas become MathML, which needs no script."""

from docutils import nodes
from latex2mathml.converter import convert

project = "glabcjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "furo"
html_title = project
html_show_copyright = False
html_math_renderer = "mathml"


def write_formula(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def skip_fields(app, what, name, member, skip, options):
    """A named tuple's have no text of their own."""
    return skip or (member.__doc__ or "").startswith("Alias for field")


def setup(app):
    app.connect("autodoc-skip-member", skip_fields)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
