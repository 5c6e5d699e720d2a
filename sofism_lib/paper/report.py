"""The paper's numbers, and the report that holds a notebook's own beside them."""

import html
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from .. import plot, runner
from .._support.errors import InputError, suggest
from .._support.jupyter import PLAIN
from .._support.records import read_toml
from .._support.resources import DATA
from ..scan import Scan
from .conditions import quietly

_ANSWERS = {True: "yes", False: "no", None: "not testable"}
_SMALLEST_IMAGE = 8  # pixels along each side, to measure a shift in
_NEEDS = {
    "scan": "a scan, with its markers and a time axis",
    "point measurement": "a point measurement, with no scan markers",
    "image": f"an image of {_SMALLEST_IMAGE} × {_SMALLEST_IMAGE} pixels or more",
    "time tags": "each photon's own time, and not counts in bins",
}


def published(item: str) -> dict[str, Any]:
    """Return the paper's numbers for a figure or table, from data/paper.toml.

    Parameters
    ----------
    item : str
        Its name, such as ``"fig2"``. The keys that come back carry their units.
    """
    return read_toml(DATA / "paper.toml")[item]


def without_nan(text: str) -> str:
    """Write a number that could not be found as "?"."""
    return re.sub(r"\bnan\b", "?", text.strip())


class Report(runner.Report):
    """A `runner.Report` that learns from a scan where the photons came from.

    Parameters
    ----------
    notebook : str
        The notebook's name.
    output_dir : path
        Where the files go.
    seed : int
        The simulation's seed.
    scan : Scan, or mapping of label to Scan
        The photons. Rows from files are ``measured``, even if the simulator wrote the files
        and so the figures are stamped.
    needs : {"scan", "point measurement", "image", "time tags"}, optional
        Refuse anything else, and anything from a single detector. An image needs no time axis.
    """

    def __init__(
        self,
        notebook: str,
        output_dir: str,
        seed: int,
        scan: Scan | Mapping[str, Scan],
        needs: str | None = None,
    ) -> None:
        scans = list(scan.values()) if isinstance(scan, Mapping) else [scan]
        for one in scans if needs else ():
            _check(one, str(needs))
        simulated = all(one.truth is not None for one in scans)
        super().__init__(notebook, output_dir, seed=seed, simulated=simulated)
        self._stamped = any(one.simulated for one in scans)

    def show(self) -> None:
        """Show the current figure without saving it, stamped if the photons are simulated."""
        import matplotlib.pyplot as plt
        from IPython.display import display

        figure = plt.gcf()
        if self._stamped:
            plot.stamp(figure)
        display(figure)
        plt.close(figure)

    def audit(self, **results: Any) -> None:
        """Close one of the paper's notebooks: score its claims, run its controls, and tabulate.

        Parameters
        ----------
        **results
            What the notebook computed, by the names that its last cell shows.
        """
        from .audits import AUDITS

        if self._notebook not in AUDITS:
            raise InputError(
                f"There is no audit for '{self._notebook}'. {suggest(self._notebook, AUDITS)} "
                "To write only your own rows, call table()."
            )
        with quietly():
            answer, words = AUDITS[self._notebook](self, **results)
        self.table()
        self.conclude(answer, words)

    def add(self, *row: Any, note: str = "", why: str = "", **columns: Any) -> None:
        """Record one number, as `runner.Report.add` does.

        Parameters
        ----------
        *row, **columns
            The item, the quantity, the value and the other columns.
        note, why : str
            In these, a number that could not be found becomes "?" and not "nan".
        """
        note, why = without_nan(note), without_nan(why)
        super().add(*row, note=note, why=why, **columns)

    def add_cells(
        self,
        item: str,
        quantity: str,
        values: ArrayLike,
        source: str = "Analytic model",
        **columns: Any,
    ) -> None:
        """Record the mean of a number over random simulated cells, with their spread in its note.

        Parameters
        ----------
        item, quantity, **columns
            As for `add`.
        values : array (cell,)
            NaN where a cell gives no number.
        source : str
            What they are made from.
        """
        found = pd.Series(values, dtype=float).dropna()
        spread = (
            f"{source}, {found.size} random cells: standard deviation {found.std():.3g}, "
            f"median {found.median():.3g}, from {found.min():.3g} to {found.max():.3g}."
        )
        name, note = f"{quantity}, unpicked cells", without_nan(spread)
        self.add(item, name, found.mean(), error=found.sem(), note=note, **columns)

    def finding(
        self, item: str, statement: str, found: bool | None, evidence: str, **how: Any
    ) -> None:
        """Record a finding and show it.

        Parameters
        ----------
        item, statement, found, evidence, **how
            As for `runner.Report.finding`.
        """
        evidence = without_nan(" ".join(evidence.split()))
        super().finding(item, statement, found, evidence, **how)
        _say(f"{statement}: {_ANSWERS[None if found is None else bool(found)]}.", evidence)

    def conclude(self, answer: bool | None, words: str) -> None:
        """Show the `answer` to the notebook's question, which may be None, and the `words`."""
        _say(
            f"{_ANSWERS[None if answer is None else bool(answer)].capitalize()}.",
            without_nan(words),
        )


def _say(bold: str, rest: str) -> None:
    from IPython.display import display

    rest = " ".join(rest.split())
    page = f"<p {PLAIN}><b>{html.escape(bold)}</b> {html.escape(rest)}</p>"
    display({"text/plain": f"{bold} {rest}", "text/html": page}, raw=True)


def _check(scan: Scan, needs: str) -> None:
    has_times = scan.images is None
    fits = {
        "scan": has_times and not scan.is_point,
        "point measurement": scan.is_point,
        "image": min(scan.shape) >= _SMALLEST_IMAGE,
        "time tags": has_times and not scan.native_bin_ps,
    }
    if needs not in fits:
        raise InputError(f"needs = {needs!r} is not allowed. {suggest(needs, fits)}")
    if len(scan.layout.ids) < 2:
        raise InputError(
            f"{scan.name}: one detector alone cannot give cross-correlations. "
            "Use sofism correlate for its autocorrelation."
        )
    if not fits[needs]:
        raise InputError(
            f"{scan.name}: this notebook needs {_NEEDS[needs]}. Give another input_path."
        )
