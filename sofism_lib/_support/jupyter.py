"""What differs when the library runs in a notebook."""

import sys

# These classes keep Jupyter from typesetting the dollar signs in a file's name.
PLAIN = 'class="tex2jax_ignore mathjax_ignore"'


def in_notebook() -> bool:
    """Return whether this is a Jupyter kernel, which can show pictures and HTML."""
    ipython = sys.modules.get("IPython")  # importing it would slow every command
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
