"""Turn an executed notebook into one HTML file that needs neither Jupyter nor a network."""

import base64
import copy
import html
import io
import re
import threading

from nbconvert import HTMLExporter
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath
from nbformat import NotebookNode
from pygments.formatters import HtmlFormatter

HIDE_CODE = "hide-all-code"  # a tag on any cell
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
.prompt, .anchor-link { display: none }
.input_area { background: #f6f7f8; border-radius: 4px; padding: 0.1rem 0.8rem; margin: 0.8rem 0 }
.output_subarea, pre { overflow-x: auto }
pre, table { font-size: 0.85rem }
img { max-width: 100% }
table { border-collapse: collapse; margin: 0.8rem 0; border: 0 }
th, td { border: 0; border-bottom: 1px solid #ddd; padding: 0.25rem 0.6rem; vertical-align: top }
"""
_one_at_a_time = threading.Lock()  # Matplotlib's formula parser is not safe in threads


def formula_html(latex: str) -> str:
    """Return a formula as a picture, or raise ValueError if Matplotlib cannot read it."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.mathtext import math_to_image

    svg, font = io.BytesIO(), FontProperties(size=12, math_fontfamily="stix")
    depth = math_to_image(f"${' '.join(latex.split())}$", svg, font, format="svg")
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{html.escape(latex)}" style="vertical-align:{-depth}pt" src="{source}">'


def drop_widgets(notebook: NotebookNode) -> None:
    """Remove the widgets, which are dead without a kernel. Their still pictures stay."""
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if data.pop("application/vnd.jupyter.widget-view+json", None):
                data["text/plain"] = ""
    notebook.metadata.pop("widgets", None)


class _Renderer(IPythonRenderer):
    """Typesets formulas with Matplotlib, where Jupyter would fetch MathJax."""

    def inline_math(self, body: str) -> str:
        try:
            return formula_html(body)
        except ValueError:
            return f"<code>{html.escape(body)}</code>"

    def block_math(self, body: str) -> str:
        return f'<span style="display:block;text-align:center">{self.inline_math(body)}</span>'


def to_html(notebook: NotebookNode, name: str, failed: bool) -> str:
    """Return the page. The code of a notebook that failed is always shown."""
    notebook = copy.deepcopy(notebook)
    tags = {tag for cell in notebook.cells for tag in cell.metadata.get("tags", ())}
    hide = HIDE_CODE in tags and not failed
    drop_widgets(notebook)
    for cell in notebook.cells:
        if cell.metadata.get("jupyter", {}).get("source_hidden") and not failed:
            cell.metadata.transient = {"remove_source": True}
    markdown = MarkdownWithMath(renderer=_Renderer(escape=False, exclude_anchor_links=True))
    exporter = HTMLExporter(
        template_name="basic",
        exclude_input=hide,
        filters={"markdown2html": lambda text: markdown.render(text)},
    )
    exporter.log.setLevel("ERROR")
    with _one_at_a_time:
        body, _ = exporter.from_notebook_node(notebook)
    named = re.search(r"<h1>(Scan report: [^<]*)</h1>", body)  # it is escaped already
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{named[1] if named else html.escape(name)}</title>"
        f"<style>{HtmlFormatter().get_style_defs('.highlight')}{_STYLE}</style></head>"
        f"<body>{body}</body></html>\n"
    )
