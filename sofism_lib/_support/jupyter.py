"""What differs when the library runs in a notebook.

Jupyter paints all that goes to standard error red, so notes and progress take another way there.
"""

import html
import logging
import sys
from typing import Any, ClassVar

# These classes keep Jupyter from typesetting the dollar signs in a file's name.
PLAIN = 'class="tex2jax_ignore mathjax_ignore"'
CLEARED = {"text/html": ""}  # all that is left of a `Status`, or of a withdrawn note
_NOTE_STYLE = "border-left: 3px solid #56B4E9; padding-left: 0.6em"


def in_notebook() -> bool:
    """Return whether this is a Jupyter kernel, which can show pictures and HTML."""
    ipython = sys.modules.get("IPython")  # importing it would slow every command
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class Status:
    """A line under the running cell, which is there only while its work lasts.

    A widget would do the same, but leaves a dead one behind in a saved notebook.
    """

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, text: str, share_done: float | None = None) -> None:
        """Show `text` beside a bar. With no `share_done`, the bar just moves to and fro."""
        from IPython.display import display

        value = "" if share_done is None else f' value="{share_done:.3f}"'
        line = {"text/html": f"<div {PLAIN}><progress{value}></progress> {html.escape(text)}</div>"}
        if self._handle is None:
            self._handle = display(line, raw=True, display_id=True)
        else:
            self._handle.update(line, raw=True)

    def clear(self) -> None:
        """Take the line away."""
        if self._handle is not None:
            self._handle.update(CLEARED, raw=True)
            self._handle = None


class Notes(logging.Handler):
    """Shows each warning under its cell, once, however often a loop there repeats it."""

    _shown: ClassVar[dict[str, Any]] = {}  # each message under the running cell, and its handle

    def __init__(self) -> None:
        from IPython import get_ipython

        super().__init__(logging.WARNING)
        get_ipython().events.register("pre_run_cell", lambda _cell: self._shown.clear())

    def emit(self, record: logging.LogRecord) -> None:
        """Show the record, unless the user has set up a log of their own."""
        from IPython.display import display

        message = record.getMessage()
        if message in self._shown or logging.getLogger().handlers:
            return
        text = f"Note: {message}"
        note = f'<div {PLAIN} style="{_NOTE_STYLE}">{html.escape(text)}</div>'
        forms = {"text/plain": text, "text/html": note}
        self._shown[message] = display(forms, raw=True, display_id=True)

    @classmethod
    def withdraw(cls, message: str) -> None:
        """Take a note away from the running cell, which is about to say the same elsewhere."""
        if handle := cls._shown.get(message):
            handle.update(CLEARED, raw=True)
