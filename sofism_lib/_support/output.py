"""Write a command's output whole or not at all."""

import os
import platform
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from .errors import InputError

_UNFINISHED = f".unfinished-{zlib.crc32(platform.node().encode()):08x}-"  # on this machine


@contextmanager
def staged(directory: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `directory` only if all goes well.

    Files of the same name are replaced; all others in `directory` stay.
    """
    target = Path(directory)
    created: list[Path] = []
    scratch = None
    try:
        created = [folder for folder in (target, *target.parents) if not folder.exists()]
        target.mkdir(parents=True, exist_ok=True)
        # Inside the target, so that the last step is a rename on one file system.
        scratch = Path(tempfile.mkdtemp(prefix=f"{_UNFINISHED}{os.getpid()}-", dir=target))
        _clear_abandoned(target)
        yield scratch
        moves = {
            file: target / file.relative_to(scratch)
            for file in sorted(scratch.rglob("*"))
            if file.is_file()
        }
        for place in moves.values():
            if place.is_dir():
                raise InputError(f"{place}: a folder is in the way. Move it, or write elsewhere.")
            place.parent.mkdir(parents=True, exist_ok=True)
        for file, place in moves.items():
            file.replace(place)
    except OSError as error:
        raise InputError(
            f"{target}: cannot write here ({error.strerror or error}). Choose a folder that you "
            "may write to, on a disk with free space."
        ) from None
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        for folder in created:
            with suppress(OSError):  # it is not empty
                folder.rmdir()


def _clear_abandoned(target: Path) -> None:
    """Delete the scratch folders that killed processes of this machine left behind."""
    for folder in target.glob(f"{_UNFINISHED}*"):
        process = folder.name.removeprefix(_UNFINISHED).partition("-")[0]
        if process.isdecimal() and not psutil.pid_exists(int(process)):
            shutil.rmtree(folder, ignore_errors=True)


def check_writable(directory: str | os.PathLike[str]) -> None:
    """Refuse a folder that cannot be written to, before long work is spent on its contents."""
    with staged(directory):
        pass
