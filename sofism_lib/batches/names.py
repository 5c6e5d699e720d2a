"""Which scans a batch has, and the folder that each one's result gets."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path

from .._support.errors import InputError
from .._support.paths import matches, printable
from .._support.receipts import Receipt
from .._support.tables import Row
from .page import PAGE
from .table import TABLE

AnyPath = str | os.PathLike[str]
_LONGEST_BYTES = 200  # file systems allow a name 255, and a number and a suffix may follow


def scans_among(paths: AnyPath | Iterable[AnyPath], home: Path) -> list[Path]:
    """Return each scan's path once. ``day/*`` also fits a scan.toml, and the batch's own files."""
    typed = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not all(isinstance(path, str | os.PathLike) and path for path in typed):
        raise InputError("batch takes a path or a pattern, or a list of them: one for each scan.")
    ours = (home, home / TABLE, home / PAGE)
    found: dict[str, Path] = {}
    for text in (text for pattern in typed for text in matches(pattern)):
        path = Path(os.path.abspath(os.path.expanduser(text)))  # noqa: PTH100, PTH111
        real = os.path.realpath(path)  # a link keeps its own name, but is no second scan
        if Path(real) not in ours and path.name.lower() != "scan.toml":
            found.setdefault(real, path)
    if not found:
        raise InputError("No scan was named. Give a file or a folder for each.")
    return list(found.values())


def place_of(path: Path) -> str:
    """Return what tells a scan from all others in the table: where it really is."""
    return printable(os.path.realpath(path))


def names_for(paths: list[Path], home: Path, rows: list[Row]) -> dict[str, Path]:
    """Name each scan. One that has a row keeps its name, and no other is ever given that name."""
    known = {row["path"]: row["name"] for row in rows}
    # Windows and macOS take two names that differ only in case for one.
    taken = {name.casefold() for name in (TABLE, PAGE, *(row["name"] for row in rows))}
    uses = Counter(next(_candidates(path)).casefold() for path in paths)

    def is_free(name: str, path: Path) -> bool:
        finished = Receipt(home, name).rows() or []  # these outlive a deleted table
        is_anothers = any(row["path"] != place_of(path) for row in finished)
        is_shared = uses[name.casefold()] > 1 and not finished
        return not (name.casefold() in taken or is_shared or is_anothers or (home / name).is_file())

    named = {}
    for path in paths:
        free = (name for name in _candidates(path) if is_free(name, path))
        name = known.get(place_of(path)) or next(free)
        taken.add(name.casefold())
        named[name] = path
    return named


def _candidates(path: Path) -> Iterator[str]:
    """Yield cell_1, monday_cell_1, monday_cell_1_2 and so on."""
    own = path.stem if os.path.isfile(path) else path.name  # noqa: PTH113 (it never raises)
    yield _as_folder(own)
    longer = _as_folder(f"{path.parent.name}_{own}")
    yield longer
    yield from (f"{longer}_{number}" for number in count(2))


def _as_folder(text: str) -> str:
    name = re.sub(r"[\\*?]", "_", printable(text))
    name = name.encode()[:_LONGEST_BYTES].decode(errors="ignore")
    return name.strip(". ") or "scan"
