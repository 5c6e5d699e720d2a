"""`results.csv`: one row for each number that a notebook measures."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

from .._support.errors import InputError
from .._support.records import read_text

HEADER = "item,notebook,run,seed,quantity,unit,paper,truth,value,error,kind,note"
COLUMNS = tuple(HEADER.split(","))
FINDING = "yes/no"  # the unit of a row whose value is 1 for found and 0 for not found
Row = dict[str, str]


def as_text(value: Any) -> str:
    """Return a cell's text. What is missing or not finite stays empty."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, str | Integral):
        return str(value)
    return f"{value:.7g}" if value is not None and math.isfinite(value) else ""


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
    return bool(re.match(r"\s*[=+\-@]", cell)) and not re.fullmatch(r"-[\d.]+(e[+-]\d+)?", cell)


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
    row = {
        key: text[1:] if _is_formula(text[1:]) and text[0] == "'" else text
        for key, text in row.items()
    }
    found, note = _rounded(row["value"]) or "none", row["note"]
    if row["unit"] == FINDING:
        found, _, note = note.partition(": ")
    elif row["value"] and float(row["error"] or 0) > 0:
        digits = 1 - math.floor(math.log10(float(row["error"])))  # two digits of the error
        pair = (round(float(row[key]), digits) for key in ("value", "error"))
        found = " ± ".join(f"{number:.{max(digits, 0)}f}" for number in pair)
    return {
        "item": title(row["item"]),
        "quantity": row["quantity"],
        "unit": "" if row["unit"] == FINDING else row["unit"],
        "paper": row["paper"],
        "truth": _rounded(row["truth"]),
        "found": found,
        "kind": row["kind"],
        "note": note,
    }


def _rounded(text: str) -> str:
    if not text:
        return text
    return f"{float(text):.0f}" if abs(float(text)) >= 1000 else f"{float(text):.4g}"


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
    return (len(match[2]), match[1] == "table", int(match[3]), item) if match else (2, False, 0, "")
