"""`Report`: how a notebook hands over its figures and its numbers."""

from __future__ import annotations

import html
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, SupportsFloat, get_args

from .._support.errors import InputError, suggest
from .._support.jupyter import PLAIN
from .._support.output import staged
from .._support.tables import Row, write_csv
from .results import COLUMNS, FINDING, OUTCOMES, number_as_text, read_rows, readable, with_rows

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from ..measure import DecayFit
    from ..paper.sections import Dip

Kind = Literal["input", "emergent", "measured"]
_SOURCES = "From simulated photons. The column truth, and rows that say so: analytic model."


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
        self._stamped = simulated
        self._rows: dict[tuple[str, str], Row] = {}

    def figure(self, figure: Figure, name: str, caption: str, *, drawing: bool = False) -> None:
        """Save a figure as PNG and PDF, and show it with its caption.

        Parameters
        ----------
        figure : matplotlib.figure.Figure
            It is closed afterwards.
        name : str
            The files' name, without a suffix, such as ``"fig3bcd"``.
        caption : str
            Plain text, for the notebook and the gallery.
        drawing : bool
            It shows no photons, so it is never stamped as simulated.
        """
        import matplotlib.pyplot as plt
        from IPython.display import HTML, Image, display

        from ..plot import stamp

        if not re.fullmatch(r"\w[\w.-]*", name):
            raise InputError(f"{name!r} cannot name a figure. Use letters, digits and _ alone.")
        caption = " ".join(caption.split()).encode(errors="backslashreplace").decode()
        if self._stamped and not drawing:
            stamp(figure)
        with staged(self._folder) as scratch:
            # The caption travels inside the picture, where the gallery finds it.
            about = {"Description": caption, "Source": self._notebook, "Software": None}
            figure.savefig(scratch / f"{name}.png", dpi=150, metadata=about)
            figure.savefig(scratch / f"{name}.pdf", metadata={"CreationDate": None})
        plt.close(figure)
        display(Image((self._folder / f"{name}.png").read_bytes(), alt=name))
        display(HTML(f"<p {PLAIN}><small>{html.escape(caption)}</small></p>"))

    def add(
        self,
        item: str,
        quantity: str,
        value: SupportsFloat | None,
        *,
        unit: str = "",
        error: SupportsFloat | None = None,
        paper: SupportsFloat | str | None = None,
        truth: SupportsFloat | None = None,
        kind: Kind = "emergent",
        note: str = "",
        why: str = "",
    ) -> None:
        """Record one number. The same `item` and `quantity` again replace it.

        Parameters
        ----------
        item, quantity : str
            The paper's figure or table, such as ``"figS2"``, and what was measured.
        value, error, truth : float or None
            What was found, its standard error, and what the estimator gives without noise, all
            in `unit`. Each may be an array of one element. True and False count as 1 and 0.
        paper : float or str, optional
            The paper's value, in `unit`.
        kind : {"input", "emergent", "measured"}
            Whether the simulator was set from the paper's number, nothing was set for it, or
            it is a plain measurement that tests no claim.
        unit, note : str
            The numbers' unit, and a caveat or the reason for a difference.
        why : str
            More of the note, which holds only for the simulator's photons.
        """
        if kind not in get_args(Kind):
            raise InputError(f"{quantity}: unknown kind '{kind}'. {suggest(kind, get_args(Kind))}")
        if why and self._simulated:
            note = f"{note} {why}".strip()

        words = {"item": item, "quantity": quantity, "unit": unit, "kind": kind, "note": note}
        words |= {"notebook": self._notebook, "run": ""}
        row = {column: "" if text is None else str(text) for column, text in words.items()}
        row["seed"] = "" if self._seed is None else str(self._seed)
        row["paper"] = number_as_text(paper, f"{quantity}: paper", or_words=True)
        for column, number in {"value": value, "error": error, "truth": truth}.items():
            row[column] = number_as_text(number, f"{quantity}: {column}")
        if not self._simulated:
            row |= {"seed": "", "truth": "", "kind": "measured"}
        self._rows[item, quantity] = row

    def add_times(
        self,
        item: str,
        name: str,
        fit: DecayFit,
        truth: DecayFit | None,
        paper: Sequence[float] | None = None,
        **columns: Any,
    ) -> None:
        """Record each time of a fit, beside the same fit without noise.

        Parameters
        ----------
        item, name : str
            The paper's figure or table, and what was fitted.
        fit, truth : DecayFit
            The fits with and without noise. `truth` is None where it is not known.
        paper : sequence of float, optional
            The paper's times in µs, the shortest first.
        **columns
            Further keywords of `add`, for every row.
        """
        doubt = "" if fit.ok else f"Do not trust this fit: {fit.problem}"
        for n, time_us in enumerate(fit.times_us):
            row: dict[str, Any] = {"unit": "µs", "error": fit.time_errors_us[n], "note": doubt}
            row["paper"] = None if paper is None else paper[n]
            row["truth"] = None if truth is None else truth.times_us[n]
            self.add(item, f"τ{n + 1}, {name}", time_us, **row | columns)

    def add_dips(self, item: str, dips: Mapping[str, Dip], label: str = "") -> None:
        """Record each image's dip between two features.

        Parameters
        ----------
        item : str
            The paper's figure.
        dips : mapping
            What `paper.dips` returned, in %.
        label : str
            Tells one sample's rows from another's.
        """
        from ..plot.style import ALL_TITLES

        what = f"Dip between two features, {label}" if label else "Dip between two features"
        for name, (dip, error, truth, undershoot) in dips.items():
            notes = {
                "ism": "Below zero, the features are merged.",
                "ism_fr": "The control, which needs no blinking.",
                "sofism_fr": f"The undershoot is {undershoot:.0%}; ringing also deepens a dip.",
            }
            quantity, note = f"{what}, {ALL_TITLES[name]}", notes.get(name, "")
            if math.isnan(dip):
                note = "A peak is lost in the noise, so no dip can be measured."
            self.add(item, quantity, dip, unit="%", error=error, truth=truth, note=note)

    def finding(
        self,
        item: str,
        statement: str,
        found: bool | None,
        evidence: str,
        *,
        kind: Kind = "emergent",
        claimed: bool = False,
    ) -> None:
        """Record whether a statement was found to hold.

        Parameters
        ----------
        item, statement : str
            The paper's figure or table, and what is claimed.
        found : bool or None
            Whether it holds. None says that it cannot be tested, and leaves the value empty.
        evidence : str
            The numbers that decide it, with their units.
        kind : {"input", "emergent"}
            Whether the simulator was set to make it hold, or nothing was set for it.
        claimed : bool
            Whether it is one of the paper's claims.
        """
        value = None if found is None else int(bool(found))
        note = f"{OUTCOMES[number_as_text(value, statement)]}: {evidence}"
        self.add(item, statement, value, unit=FINDING, paper=claimed or None, kind=kind, note=note)

    def health(self, result: xr.Dataset) -> None:
        """Say plainly whether the instrument is well, and whether the image can be believed.

        Parameters
        ----------
        result : xarray.Dataset
            From `reconstruct`.
        """
        from IPython.display import HTML, display

        from ..measure.health import believable, instrument

        parts = []
        for answer, reasons in (instrument(result), believable(result)):
            parts.append(f"<h2>{html.escape(answer)}</h2>")
            parts += [f"<p>{html.escape(reason)}</p>" for reason in reasons]
        display(HTML(f"<div {PLAIN}>{''.join(parts)}</div>"))

    def verdict(self, result: xr.Dataset) -> None:
        """Show a result's verdict, summary and warnings.

        Parameters
        ----------
        result : xarray.Dataset
            From `reconstruct` or `correlate`.
        """
        from IPython.display import HTML, display

        from ..plot.showing import verdict_html

        display(HTML(verdict_html(result, self._simulated)))

    def table(self) -> None:
        """Write the rows to ``results.csv``, and show them beside the paper's values."""
        from IPython.display import HTML, display

        rows = list(self._rows.values())
        table = with_rows(read_rows(self._folder), self._notebook, {"": rows})
        with staged(self._folder) as scratch:
            write_csv(scratch / "results.csv", table, COLUMNS)
        display(HTML(_html_table([readable(row) for row in rows], _SOURCES * self._stamped)))


def _html_table(rows: list[Row], caption: str) -> str:
    """Return the rows as a table, without the columns that are empty in all of them."""
    columns = list(rows[0]) if rows else []
    columns = [key for key in columns if any(row[key] for row in rows)]
    body = (f"<caption>{caption}</caption>" if caption else "") + _html_row("th", columns)
    for row in rows:
        body += _html_row("td", [row[key] for key in columns])
    return f"<table {PLAIN}>{body}</table>"


def _html_row(tag: str, texts: Iterable[str]) -> str:
    cells = (f'<{tag} style="text-align:left">{html.escape(text)}</{tag}>' for text in texts)
    return f"<tr>{''.join(cells)}</tr>"
