"""`Report`: how a notebook hands over its figures and its numbers."""

import html
import os
import re
from pathlib import Path
from typing import Any, Literal, get_args

from .._support.errors import InputError, suggest
from .._support.output import staged
from .results import FINDING, Row, as_text, read_rows, readable, write_csv

Kind = Literal["input", "emergent", "measured"]
# These classes keep Jupyter from typesetting the dollar signs in a file's name.
_PLAIN = 'class="tex2jax_ignore mathjax_ignore"'


class Report:
    """Collects a notebook's figures and its rows of ``results.csv``.

    Parameters
    ----------
    notebook : str
        The notebook's name.
    output_dir : path
        Where the files go.
    seed : int, optional
        The simulation's seed.
    simulated : bool
        Whether the photons are simulated. If so, every figure says so. If not, every row is
        of the kind ``measured`` and has no truth.
    """

    def __init__(
        self,
        notebook: str,
        output_dir: str | os.PathLike[str],
        *,
        seed: int | None = None,
        simulated: bool,
    ) -> None:
        self._notebook, self._folder = notebook, Path(output_dir)
        self._seed, self._simulated = seed, simulated
        self._rows: dict[tuple[str, str], Row] = {}

    def figure(self, figure: Any, name: str, caption: str) -> None:
        """Save a Matplotlib figure as `name`.png and `name`.pdf, and show it with its caption."""
        import matplotlib.pyplot as plt
        from IPython.display import HTML, Image, display

        from ..plot import stamp

        if not re.fullmatch(r"\w[\w.-]*", name):
            raise InputError(f"{name!r} cannot name a figure. Use letters, digits and _ alone.")
        caption = " ".join(caption.split()).encode(errors="backslashreplace").decode()
        if self._simulated:
            stamp(figure)
        with staged(self._folder) as scratch:
            # The caption travels inside the picture, where the gallery finds it.
            about = {"Description": caption, "Source": self._notebook, "Software": None}
            figure.savefig(scratch / f"{name}.png", dpi=150, metadata=about)
            figure.savefig(scratch / f"{name}.pdf", metadata={"CreationDate": None})
        plt.close(figure)
        display(Image((self._folder / f"{name}.png").read_bytes(), alt=name))
        display(HTML(f"<p {_PLAIN}><small>{html.escape(caption)}</small></p>"))

    def add(
        self,
        item: str,
        quantity: str,
        value: Any,
        *,
        unit: str = "",
        error: Any = None,
        paper: Any = None,
        truth: Any = None,
        kind: Kind = "emergent",
        note: str = "",
    ) -> None:
        """Record one number. The same `item` and `quantity` again replace it.

        Parameters
        ----------
        item, quantity : str
            The paper's figure or table, such as ``"figS2"``, and what was measured.
        value, error, truth : float or None
            What was found, its standard error, and what the estimator gives without noise.
        paper : float or str, optional
            The paper's value.
        kind : {"input", "emergent"}
            Whether the simulator was set from the paper's number, or nothing was set for it.
        unit, note : str
            The numbers' unit, and a caveat or the reason for a difference.
        """
        if kind not in get_args(Kind):
            raise InputError(f"{quantity}: unknown kind '{kind}'. {suggest(kind, get_args(Kind))}")
        if any(isinstance(number, str) for number in (value, error, truth)):
            raise InputError(f"{quantity}: value, error and truth are numbers. Put words in note.")
        row = {"item": item, "notebook": self._notebook, "run": "", "quantity": quantity}
        row |= {"unit": unit, "paper": paper, "value": value, "error": error, "note": note}
        known: dict[str, Any] = {"seed": self._seed, "truth": truth, "kind": kind}
        if not self._simulated:
            known = {"seed": None, "truth": None, "kind": "measured"}
        self._rows[item, quantity] = {key: as_text(cell) for key, cell in (row | known).items()}

    def finding(
        self, item: str, statement: str, found: bool, evidence: str, *, kind: Kind = "emergent"
    ) -> None:
        """Record whether a statement was found to hold, and the numbers that decide it."""
        note = f"{'found' if found else 'not found'}: {evidence}"
        self.add(item, statement, int(bool(found)), unit=FINDING, kind=kind, note=note)

    def verdict(self, result: Any) -> None:
        """Show a result's verdict, summary and warnings."""
        from IPython.display import HTML, display

        from ..measure.sentences import summary

        first, *rest = map(html.escape, summary(result))
        rest += ["The photons are simulated."] * self._simulated
        rest += [f"<b>Warning:</b> {html.escape(w)}" for w in result.attrs["warnings"].splitlines()]
        lines = "".join(f"<li>{line}</li>" for line in rest)
        display(HTML(f"<div {_PLAIN}><h2>{first}</h2><ul>{lines}</ul></div>"))

    def table(self) -> None:
        """Write the rows to ``results.csv``, and show them beside the paper's values."""
        from IPython.display import HTML, display

        rows = list(self._rows.values())
        with staged(self._folder) as scratch:
            write_csv(scratch / "results.csv", read_rows(self._folder, [self._notebook]) + rows)
        shown = [readable(row) for row in rows]
        columns = [key for key in (shown[0] if shown else ()) if any(row[key] for row in shown)]
        lines = [("th", columns), *(("td", [row[key] for key in columns]) for row in shown)]
        body = "".join(
            "<tr>"
            + "".join(f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in cells)
            + "</tr>"
            for tag, cells in lines
        )
        display(HTML(f"<table {_PLAIN}>{body}</table>"))
