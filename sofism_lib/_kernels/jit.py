"""How every numba kernel is compiled: cached on disk, and free of Python's lock."""

import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It does not check indices, so its caller must."""
    # Numba's cache watches only the kernel's own file, and would miss a change in one it calls.
    function.__qualname__ += "_" + f"{_fingerprint(Path(function.__code__.co_filename)):08x}"
    options = {"nogil": True, "error_model": "numpy"}
    try:
        # Numba turns to the user's cache folder when the package's own is read-only.
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # there is nowhere to write at all
        return cast(Function, numba.njit(**options)(function))


@cache
def _fingerprint(file: Path) -> int:
    """Return a checksum of a file, and of the files beside it that it imports."""
    source = file.read_bytes()
    checksum = zlib.crc32(source)
    for name in re.findall(rb"^from \.(\w+) import", source, re.MULTILINE):
        checksum = zlib.crc32(b"%d" % _fingerprint(file.with_stem(name.decode())), checksum)
    return checksum
