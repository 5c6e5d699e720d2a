"""How every numba kernel is compiled: cached on disk, and free of Python's lock."""

import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Nothing calls a kernel from C, so no entry is compiled for that.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def inner(function: Function) -> Function:
    """Mark a function that only kernels call. It compiles sooner, as it needs no way in or out."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It does not check indices, so its caller must."""
    # Numba's cache watches only the kernel's own file, and would miss a change in one it calls.
    function.__qualname__ += "_" + f"{_fingerprint(Path(function.__code__.co_filename)):08x}"
    try:
        # Numba turns to the user's cache folder when the package's own is read-only.
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # there is nowhere to write at all
        return cast(Function, numba.njit(**_OPTIONS)(function))


@cache
def _fingerprint(file: Path) -> int:
    """Return a checksum of a file, and of the files beside it that it imports."""
    source = file.read_bytes()
    checksum = zlib.crc32(source)
    for name in re.findall(rb"^from \.(\w+) import", source, re.MULTILINE):
        checksum = zlib.crc32(b"%d" % _fingerprint(file.with_stem(name.decode())), checksum)
    return checksum
