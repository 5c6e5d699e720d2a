"""`results.csv`: one row for each number that a notebook measures."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

from .._support.errors import InputError
from .._support.paths import natural
from .._support.tables import Row, read_csv

HEADER = "item,notebook,run,seed,quantity,unit,paper,truth,value,error,kind,note"
COLUMNS = tuple(HEADER.split(","))
FINDING = "yes/no"  # the unit of a row whose value is one of the outcomes
OUTCOMES = {"1": "found", "0": "not found", "": "not testable"}

_ERROR_DIGITS = 2  # a value is shown down to this digit of its error
_SHOWN_WHOLE = 1000  # from here on, four digits would soon need an exponent


def number_as_text(number: object, name: str, *, or_words: bool = False) -> str:
    """Return a number's cell. What is missing or not finite stays empty; True is 1.

    `name` is for the error message. With `or_words`, text is let through as well.
    """
    import numpy as np

    if np.ma.is_masked(number):
        return ""
    array = np.asarray(number, dtype=object)
    if array.size != 1:
        raise InputError(f"{name} holds {array.size} numbers. Add a row for each.")
    plain = np.asarray(array.item()).item()  # Python's own type, whatever it was wrapped in
    if plain is None:
        return ""
    if isinstance(plain, int):
        return str(int(plain))
    if isinstance(plain, str) and or_words:
        return plain
    try:
        return f"{float(plain):.7g}" if math.isfinite(plain) else ""
    except TypeError:
        raise InputError(
            f"{name} is {plain!r}, but value, error and truth are numbers. Put words in note."
        ) from None


def read_rows(folder: Path) -> list[Row]:
    """Return the rows of a folder's table, if it has one."""
    return read_csv(folder / "results.csv", COLUMNS, only=True)


def with_rows(table: list[Row], notebook: str, runs: Mapping[str, list[Row]]) -> list[Row]:
    """Return the table with new rows for some `runs` of a notebook. All other rows stay.

    Outside a sweep, the one run's label is an empty string.
    """
    new = [row | {"run": label} for label, rows in runs.items() for row in rows]
    replaced = {(notebook, label) for label in runs} | {_origin(row) for row in new}
    kept = [row for row in table if _origin(row) not in replaced]
    return sorted(kept + new, key=lambda row: natural(row["run"].partition(":")[0]))


def _origin(row: Row) -> tuple[str, str]:
    return row["notebook"], row["run"]


def readable(row: Row) -> Row:
    """Return a row as people read it: rounded, with the error beside the value."""
    unit, note, paper = row["unit"], row["note"], row["paper"]
    if unit == FINDING and row["value"] in OUTCOMES:
        found = OUTCOMES[row["value"]]
        unit, note, paper = (
            "",
            note.removeprefix(f"{found}: "),
            paper and OUTCOMES.get(paper, paper),
        )
    else:
        found = _with_error(row["value"], row["error"])
    return {
        "item": title(row["item"]),
        "quantity": row["quantity"],
        "unit": unit,
        "paper": paper,
        "truth": _rounded(row["truth"]),
        "found": found,
        "kind": row["kind"],
        "note": note,
    }


def _with_error(value: str, error: str) -> str:
    if not value:
        return "none"
    if not error or float(error) <= 0:
        return _rounded(value)
    digits = _ERROR_DIGITS - 1 - math.floor(math.log10(float(error)))
    pair = (round(float(cell), digits) for cell in (value, error))
    return " ± ".join(f"{number:.{max(digits, 0)}f}" for number in pair)


def _rounded(cell: str) -> str:
    if not cell:
        return cell
    number = float(cell)
    return f"{number:.0f}" if abs(number) >= _SHOWN_WHOLE else f"{number:.4g}"


_ITEM = re.compile(r"(fig|table)(S?)(\d+)([a-z]*)(.*)")


def title(item: str) -> str:
    """Return "Fig. S2" for figS2, "Fig. 3b–d" for fig3bcd, and any other name as it is."""
    if not (match := _ITEM.fullmatch(item)):
        return item
    kind, supplement, number, panels, rest = match.groups()
    panels = f"{panels[0]}–{panels[-1]}" if len(panels) > 1 else panels
    name = f"{'Fig.' if kind == 'fig' else 'Table'} {supplement}{number}{panels}"
    return name + (f" ({rest.replace('_', ' ').strip()})" if rest else "")


def paper_order(item: str) -> tuple[int, bool, int, str]:
    """Sort figures, then tables, then the same for the supplement, then anything else."""
    match = _ITEM.fullmatch(item)
    if not match:
        return 2, False, 0, ""
    kind, supplement, number = match.group(1, 2, 3)
    return 1 if supplement else 0, kind == "table", int(number), item
