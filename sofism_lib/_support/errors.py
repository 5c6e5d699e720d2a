"""The one error that users see, and the log that carries warnings."""

import difflib
import logging
from collections.abc import Iterable

import psutil

from .jupyter import Notes, in_notebook

log = logging.getLogger("sofism_lib")
if in_notebook():
    log.addHandler(Notes())


class InputError(ValueError):
    """A file or a setting is wrong. The message names it, the cause and the cure."""

    def _render_traceback_(self) -> list[str]:
        """Have Jupyter show the message alone: the fault is not in the code."""
        return [f"{type(self).__name__}: {self}"]


class Fault(str):
    """A warning that blames the instrument, and not the sample or the analysis."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that offers the valid name nearest to a mistyped one."""
    names = sorted(valid)
    typed = name.lower().replace("-", "_")
    near = difflib.get_close_matches(typed, names, n=1)
    near = near or [known for known in names if known.startswith(typed)]
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(names)}."


# --- Sizes past which a header or a setting is taken for a mistake, before memory is spent on it.

LIMITS = {
    "pixels": 4096 * 4096,
    "dwells": 200_000_000,
    "repeats": 1_000_000,
    "detectors": 64,
    "photons in a binned dwell": 50_000_000,
    "bins in a dwell": 4_000_000,
    "delays": 40_000,
    "filter modes": 2_000,
    "filter modes times bins": 50_000_000,
}


def check_limit(what: str, size: float, source: str, cure: str) -> None:
    """Raise an `InputError` if `size` is past the limit on `what`."""
    if not size <= LIMITS[what]:
        raise InputError(f"{source}: {size:,.0f} {what}, but the limit is {LIMITS[what]:,}. {cure}")


def free_bytes() -> int:
    """Return the memory that can be had without swapping."""
    return int(psutil.virtual_memory().available)


def check_memory(size_bytes: float, what: str, cure: str) -> None:
    """Raise an `InputError` unless an array, and the one copy that any step makes, would fit."""
    if 2 * size_bytes > (free := free_bytes()):
        raise InputError(
            f"{what} would take {size_bytes / 1e9:,.1f} GB, and as much again to work on, but "
            f"{free / 1e9:,.1f} GB of memory are free. {cure}"
        )
