"""Paths as people type and read them: patterns, numbered names, and names that are no text."""

import glob
import os
import re
from pathlib import Path


def matches(pattern: str | os.PathLike[str]) -> list[str]:
    """Return the paths that fit a pattern such as ``day/cell_*``, as a Windows shell does not.

    A path that exists, or that nothing fits, is returned as it is.
    """
    text = os.path.expanduser(pattern)  # noqa: PTH111 (Path would respell it)
    if os.path.lexists(text):
        return [os.fspath(pattern)]
    # Brackets are more often part of a name than of a pattern.
    found = glob.glob(text.replace("[", "[[]")) or glob.glob(text)  # noqa: PTH207 (it may be absolute)
    return sorted(found, key=natural) or [os.fspath(pattern)]


def natural(path: str | Path) -> list[int | str]:
    """Sort run_2 before run_10."""
    parts = re.split(r"([0-9]+)", str(Path(path).absolute()).casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def printable(path: str | Path) -> str:
    """Return a path with its line breaks, and bytes that are no text, written as escapes."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(path))


# --- Find the notebooks and the data, in a checkout or inside an installed wheel.

_PACKAGE = Path(__file__).resolve().parents[1]
IN_WHEEL = (_PACKAGE / "_shipped").is_dir()
_ROOT = _PACKAGE / "_shipped" if IN_WHEEL else _PACKAGE.parent
NOTEBOOKS = _ROOT / "notebooks"
DATA = _ROOT / "data"


def shipped_files() -> list[Path]:
    """List the notebooks and the data, without a user's own files or Jupyter's leavings."""
    files = [*NOTEBOOKS.rglob("*.py"), *DATA.glob("*.toml"), *DATA.glob("recipes/**/*.toml")]
    files += [*DATA.glob("README.md"), *DATA.glob("*/README.md")]
    return sorted(file for file in files if ".ipynb_checkpoints" not in file.parts)
