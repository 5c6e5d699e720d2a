"""Sphinx's settings."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from sphinx.writers.html5 import HTML5Translator

import sofism_lib as sf
from sofism_lib.runner.html_copy import formula_html

project = "sofism"
release = sf.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.githubpages",
    "sphinx.ext.napoleon",
]

# Markdown is read as GitHub and Jupyter read it.
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True
nb_code_prompt_show = "Show the code"
nb_code_prompt_hide = "Hide the code"

default_role = "code"
autodoc_typehints = "none"  # the docstrings give the types, with dimensions and units
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "sofism"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_math_renderer = "matplotlib"  # the usual one fetches MathJax from the internet


def _formula(writer: HTML5Translator, node: nodes.Element) -> None:
    kind = "block" if isinstance(node, nodes.math_block) else "inline"
    latex = node.astext()
    if kind == "block":
        latex = latex.replace(r"\frac", r"\dfrac")  # or Matplotlib sets it as small as in a line
    try:
        writer.body.append(f'<span class="formula {kind}">{formula_html(latex)}</span>')
    except ValueError as error:
        getLogger(__name__).warning("Matplotlib cannot typeset this: %s", error, location=node)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Typeset formulas as the notebooks' HTML copies do."""
    app.add_html_math_renderer("matplotlib", (_formula, None), (_formula, None))
