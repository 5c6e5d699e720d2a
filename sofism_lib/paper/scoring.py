"""The paper's numbers, and the scoring of its claims against a notebook's own."""

import html
import re
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from .. import runner
from .._support.jupyter import PLAIN
from .._support.records import read_toml
from .._support.resources import DATA

_ANSWERS = {True: "yes", False: "no", None: "not testable"}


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


class Scores(runner.Report):
    """A report that shows each finding as it is recorded."""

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
