"""`scans.csv`: one row for each scan."""

import math
from pathlib import Path

import pandas as pd
import xarray as xr

from .._support.labels import length_unit
from .._support.tables import Row, columns_of, read_csv

TABLE = "scans.csv"
DONE, FAILED, PENDING = "done", "failed", "pending"
BETWEEN_WARNINGS = " • "
FIGURES = (
    *("significance", "snr", "repeats", "repeats_needed", "max_delay_us"),
    *("ism_resolution", "sofism_resolution", "psf_fwhm_nm", "haze_share"),
    *("drift_corrected", "simulated"),
)
WORDS = ("verdict", "restored_from", "part")
_ALWAYS = ("name", "path", "status")
COLUMNS = (*_ALWAYS, "verdict", *FIGURES, "length_unit", *WORDS[1:], "warnings")


def read_table(home: Path) -> list[Row]:
    """Return the rows of the table in the folder `home`, if it has one."""
    rows = read_csv(home / TABLE, _ALWAYS)
    return [dict.fromkeys(COLUMNS, "") | row for row in rows if row["name"]]


def bare_row(name: str, place: str, status: str, warning: str = "") -> Row:
    """Return the row of a scan that has no result."""
    row = {"name": name, "path": place, "status": status, "warnings": " ".join(warning.split())}
    return dict.fromkeys(COLUMNS, "") | row


def row_of(name: str, place: str, result: xr.Dataset) -> Row:
    """Return a result's row. A figure that it lacks, or that is not finite, stays empty."""
    row = bare_row(name, place, DONE)
    for figure in FIGURES:
        number = result.attrs.get(figure, "")  # a setting that was never given or found is ""
        if not isinstance(number, str) and math.isfinite(number):
            row[figure] = f"{number:.7g}"
    row |= {word: result.attrs.get(word, "") for word in WORDS}
    row["length_unit"] = length_unit(result)
    row["warnings"] = BETWEEN_WARNINGS.join(result.attrs["warnings"].splitlines())
    return row


def as_frame(rows: list[Row]) -> pd.DataFrame:
    """Return the rows with their figures as numbers."""
    frame = pd.DataFrame(rows, columns=columns_of(rows, COLUMNS))
    return frame.assign(**{name: pd.to_numeric(frame[name], errors="coerce") for name in FIGURES})
