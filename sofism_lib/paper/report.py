"""The paper's numbers, and the recorder that puts a notebook's own beside them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from .. import runner
from .._support.records import read_toml
from .._support.resources import DATA
from ..measure import DecayFit
from ..plot import TITLES, stamp
from ..scan import Scan


def published(item: str) -> dict[str, Any]:
    """Return the paper's numbers for an item such as ``"fig2"``, from data/paper.toml."""
    return read_toml(DATA / "paper.toml")[item]


class Report(runner.Report):
    """A `runner.Report` that learns from `scan` where the photons came from.

    Rows from files are ``measured``, even if the simulator wrote the files and so the figures
    are stamped.
    """

    def __init__(self, notebook: str, output_dir: str, seed: int, scan: Scan) -> None:
        super().__init__(notebook, output_dir, seed=seed, simulated=scan.truth is not None)
        self._stamped = scan.simulated

    def figure(self, figure: Any, name: str, caption: str) -> None:
        """Save a figure, and show it with its caption."""
        if self._stamped:
            stamp(figure)
        super().figure(figure, name, caption)

    def add(self, *row: Any, note: str = "", why: str = "", **columns: Any) -> None:
        """Record one number. `why` is a note that holds only for the simulator's photons."""
        note = re.sub(r"\bnan\b", "?", f"{note} {why * self._simulated}".strip())
        super().add(*row, note=note, **columns)

    def add_times(
        self,
        item: str,
        name: str,
        fit: DecayFit,
        truth: DecayFit | None,
        paper: Sequence[float] | None = None,
        **columns: Any,
    ) -> None:
        """Record each time of a fit, beside the same fit without noise."""
        doubt = f"Do not trust this fit: {fit.problem}" * (not fit.ok)
        for n, (time, error) in enumerate(zip(fit.times_us, fit.time_errors_us, strict=True)):
            known: Any = {
                "paper": paper and paper[n],
                "truth": truth and truth.times_us[n],
            } | columns
            self.add(item, f"τ{n + 1}, {name}", time, unit="µs", error=error, note=doubt, **known)

    def add_dips(self, item: str, dips: Mapping[str, Any], label: str = "") -> None:
        """Record what `dips` returned."""
        for name, (dip, error, truth, ringing) in dips.items():
            notes = {
                "ism": "Below zero, the features are merged.",
                "sofism_fr": f"The undershoot is {ringing:.0%}; ringing also deepens a dip.",
            }
            quantity = ", ".join(filter(None, ["Dip between two features", label, TITLES[name]]))
            known = {"error": error, "truth": truth, "note": notes.get(name, "")}
            self.add(item, quantity, dip, unit="%", **known)
