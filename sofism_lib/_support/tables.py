"""CSV tables in which a user's text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from .errors import InputError
from .records import read_text

Row = dict[str, str]


def write_csv(path: Path, rows: Iterable[Mapping[str, str]], columns: Sequence[str]) -> None:
    """Write rows so that a spreadsheet takes none of their text for a formula."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for row in rows:
            cells = (re.sub(r"[\r\n]+", " ", row.get(column, "")) for column in columns)
            writer.writerow(f"'{cell}" if _is_formula(cell) else cell for cell in cells)


def read_csv(path: Path, needed: Sequence[str], *, only: bool = False) -> list[Row]:
    """Return the rows that `write_csv` was given, or none if there is no file.

    A table that lacks the `needed` columns is someone else's, and is refused. With `only`, so is
    one that has more.
    """
    if not path.is_file():
        return []
    reader = csv.DictReader(io.StringIO(read_text(path)), restval="")
    columns = set(reader.fieldnames or needed)
    if len(columns) == 1 and set(re.split(r"[;\t]", min(columns))).issuperset(needed):
        raise InputError(
            f"{path}: it was saved again with semicolons or tabs between its columns. Save it "
            "with commas and decimal points, or move it."
        )
    if not columns.issuperset(needed) or (only and columns != set(needed)):
        raise InputError(f"{path}: this table has other columns. Move it, or write elsewhere.")
    return [{key: _unguarded(cell) for key, cell in row.items() if key} for row in reader]


def columns_of(rows: Iterable[Row], first: Sequence[str]) -> list[str]:
    """Return the `first` columns, then any others that the rows have, such as a user's notes."""
    return list(dict.fromkeys([*first, *(column for row in rows for column in row)]))


def _is_formula(cell: str) -> bool:
    starts_as_one = re.match(r"'*\s*[=+\-@]", cell)
    negative_number = re.fullmatch(r"-[\d.]+(e[+-]\d+)?", cell)
    return bool(starts_as_one) and not negative_number


def _unguarded(cell: str) -> str:
    """Take off the apostrophe that `write_csv` puts before a formula."""
    return cell[1:] if cell.startswith("'") and _is_formula(cell[1:]) else cell
