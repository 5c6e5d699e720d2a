"""The report of one of the paper's notebooks, with its closing audit."""

from collections.abc import Mapping
from typing import Any

from .. import plot
from .._support.errors import InputError, suggest
from ..scan import Scan
from .audits import AUDITS
from .scoring import Scores, quietly, without_nan

_SMALLEST_IMAGE = 8  # pixels along each side, to measure a shift in
_NEEDS = {
    "scan": "a scan, with its markers and a time axis",
    "point measurement": "a point measurement, with no scan markers",
    "image": f"an image of {_SMALLEST_IMAGE} × {_SMALLEST_IMAGE} pixels or more",
    "time tags": "each photon's own time, and not counts in bins",
}


class Report(Scores):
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
        if self._notebook not in AUDITS:
            raise InputError(
                f"There is no audit for '{self._notebook}'. {suggest(self._notebook, AUDITS)} "
                "To write only your own rows, call table()."
            )
        with quietly():
            answer, words = AUDITS[self._notebook](self, **results)
        self.table()
        self.conclude(answer, words)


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
