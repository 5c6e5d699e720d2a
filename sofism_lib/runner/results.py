"""`results.csv`: one row for each number that a notebook measures."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from .._support.errors import InputError
from .._support.records import read_text

HEADER = "item,notebook,run,seed,quantity,unit,paper,truth,value,error,kind,note"
COLUMNS = tuple(HEADER.split(","))
FINDING = "yes/no"  # the unit of a row whose value is 1 for found and 0 for not found
OUTCOMES = {"1": "found", "0": "not found"}
Row = dict[str, str]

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


def write_csv(
    path: Path, rows: Iterable[Mapping[str, str]], columns: Sequence[str] = COLUMNS
) -> None:
    """Write rows so that a spreadsheet takes none of their text for a formula."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for row in rows:
            cells = (re.sub(r"[\r\n]+", " ", row.get(column, "")) for column in columns)
            writer.writerow(f"'{cell}" if _is_formula(cell) else cell for cell in cells)


def _is_formula(cell: str) -> bool:
    starts_as_one = re.match(r"\s*[=+\-@]", cell)
    negative_number = re.fullmatch(r"-[\d.]+(e[+-]\d+)?", cell)
    return bool(starts_as_one) and not negative_number


def _unguarded(cell: str) -> str:
    """Take off the apostrophe that `write_csv` puts before a formula."""
    return cell[1:] if cell.startswith("'") and _is_formula(cell[1:]) else cell


def read_rows(folder: Path, without: Iterable[str] = ()) -> list[Row]:
    """Return the rows of a folder's table, if it has one, leaving out some notebooks'."""
    path, dropped = folder / "results.csv", set(without)
    if not path.is_file():
        return []
    reader = csv.DictReader(io.StringIO(read_text(path)), restval="")
    if tuple(reader.fieldnames or COLUMNS) != COLUMNS:
        raise InputError(f"{path}: this table has other columns. Move it, or write elsewhere.")
    return [row for row in reader if row["notebook"] not in dropped]


def readable(row: Row) -> Row:
    """Return a row as people read it: rounded, with the error beside the value."""
    row = {key: _unguarded(cell) for key, cell in row.items()}
    unit, note = row["unit"], row["note"]
    if unit == FINDING and row["value"] in OUTCOMES:
        found = OUTCOMES[row["value"]]
        unit, note = "", note.removeprefix(f"{found}: ")
    else:
        found = _with_error(row["value"], row["error"])
    return {
        "item": title(row["item"]),
        "quantity": row["quantity"],
        "unit": unit,
        "paper": row["paper"],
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
