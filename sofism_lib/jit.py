"""How every numba kernel is compiled: cached on disk, and free of Python's lock."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It does not check indices, so its caller must."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        # Numba turns to the user's cache folder when the package's own is read-only.
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # there is nowhere to write at all
        return cast(Function, numba.njit(**options)(function))


class _Announcer(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__ or ""
        if not self.said and ours.startswith(__package__):
            self.said = True
            print("Compiling the kernels. This happens once.", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        """Stay quiet: the work that follows shows its own progress."""


event.register("numba:compile", _Announcer())
