"""The paper's numbers, and the paper's notebooks' way to start a report."""

import re
from typing import Any

from .. import runner
from .._support.records import read_toml
from .._support.resources import DATA
from ..scan import Scan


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
    scan : Scan
        The photons. Rows from files are ``measured``, even if the simulator wrote the files
        and so the figures are stamped.
    """

    def __init__(self, notebook: str, output_dir: str, seed: int, scan: Scan) -> None:
        super().__init__(notebook, output_dir, seed=seed, simulated=scan.truth is not None)
        self._stamped = scan.simulated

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
