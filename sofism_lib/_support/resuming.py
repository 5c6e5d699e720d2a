"""Receipts for finished work, by which a second batch or sweep knows what to skip.

A receipt is written last. It holds a checksum of all that went in, and of each file that came
out. So it cannot vouch for work that was cut short, or whose files have changed since.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .. import __version__
from .errors import InputError
from .output import Row, staged
from .records import read_toml

FOLDER = ".finished"


class Receipt(NamedTuple):
    """The receipt for the work called `name`, whose files are in the folder `home` or below."""

    home: Path
    name: str

    @property
    def file(self) -> Path:
        return self.home / FOLDER / f"{self.name}.json"

    def write(self, key: str, files: Iterable[Path], rows: list[Row], glance: str = "") -> None:
        """Record that the work described by `key` made these `files`, and these `rows`.

        `glance` stands for the key where there is no time to read the inputs.
        """
        made = {file.relative_to(self.home).as_posix(): checksum(file) for file in files}
        with staged(self.file.parent) as scratch:
            text = json.dumps({"key": key, "files": made, "rows": rows, "glance": glance})
            (scratch / self.file.name).write_text(text, encoding="utf-8")

    def rows(self, key: str | None = None) -> list[Row] | None:
        """Return the rows, if there is a receipt. Given a `key`, only if that work is finished."""
        with suppress(OSError, ValueError, KeyError, TypeError):  # none, or a damaged one
            stored = json.loads(self.file.read_bytes())
            whole = (checksum(self.home / name) == then for name, then in stored["files"].items())
            if key is None or (key == stored["key"] and all(whole)):
                return list(stored["rows"])
        return None

    def has(self, glance: str) -> bool:
        """Tell whether the work was written with this `glance`."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            return bool(json.loads(self.file.read_bytes())["glance"] == glance)
        return False


def receipts_in(home: Path) -> list[Receipt]:
    """Return all the receipts of a folder."""
    return [Receipt(home, file.stem) for file in sorted((home / FOLDER).glob("*.json"))]


def key_of(*inputs: object) -> str:
    """Return one checksum of some values, and of this version of the library."""
    return digest([source_checksum(), *inputs])


def digest(value: object) -> str:
    """Return the SHA-256 of lists, tables and plain values."""
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()


@cache
def source_checksum() -> str:
    """Return a checksum of this library's code. A checkout changes without its number changing."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    # Neither a wheel's notebooks nor the line ends of Windows make it another library.
    own = (file for file in files if "_shipped" not in file.parts)
    sums = [hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest() for file in own]
    return digest([__version__, *sums])


def checksum(file: Path) -> str:
    """Return a file's SHA-256, or an empty string if it cannot be read."""
    with suppress(OSError), file.open("rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()
    return ""


def files_named(value: object, output: Path) -> list[Path]:
    """Return the files that a setting's `value` names, and those that their TOML files name.

    The `output` folder is no input, so a folder that holds it is not searched in depth.
    """
    found: dict[Path, None] = {}
    waiting = list(_paths_in(value, Path.cwd()))
    while waiting:
        for file in _files_at(waiting.pop(), output.resolve()):
            if file not in found and file.suffix == ".toml":
                with suppress(InputError):  # whoever reads it will say what is wrong
                    waiting += _paths_in(read_toml(file), file.parent)
            found[file] = None
    return sorted(found)


def _paths_in(value: object, start: Path) -> Iterator[Path]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _paths_in(item, start)
    elif isinstance(value, str | Path) and value:
        path = start / os.path.expanduser(value)  # noqa: PTH111 (Path fails on text such as ~x)
        if os.path.exists(path):  # noqa: PTH110 (Path fails on long text)
            yield path.resolve()


def _files_at(path: Path, output: Path) -> list[Path]:
    if not path.is_dir():
        found = [path, *path.parent.glob("[sS]can.toml*")]
    elif output.is_relative_to(path) or Path.cwd().is_relative_to(path):
        found = list(path.glob("*"))
    else:
        found = list(path.rglob("*"))
    return [file for file in found if not file.name.startswith(".") and file.is_file()]
