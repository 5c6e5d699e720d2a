"""All compiled code. Nothing here is needed to understand the method: see `reference`.

Kernels see plain arrays and check no index, so their callers must. They import only from this
folder.
"""

import sys

from numba.core import event

from .._support.jupyter import Status, in_notebook

# --- Tell the user why the first use of a kernel is slow.
#
# No kernel imports this file, so a change here does not have them all compiled again.

_NOTICE = "Compiling steps that have not run here before. They are kept for later runs."


class Notice(event.Listener):
    """Speaks once in a terminal, and in a notebook for just as long as numba works."""

    def __init__(self) -> None:
        self._said = False
        self._status = Status()
        self._under_way = 0  # a kernel compiles those that it calls; numba's lock bars threads

    def on_start(self, started: event.Event) -> None:
        if not _is_ours(started):
            return
        self._under_way += 1
        if in_notebook():
            self._status.show(_NOTICE)
        elif not self._said:
            self._said = True
            print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        if not _is_ours(ended):
            return
        self._under_way -= 1
        if not self._under_way:
            self._status.clear()


def _is_ours(compiling: event.Event) -> bool:
    module = compiling.data["dispatcher"].py_func.__module__ or ""
    return module.startswith("sofism_lib")


event.register("numba:compile", Notice())
