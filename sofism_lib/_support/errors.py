"""The one error that users see, and the log that carries warnings."""

import difflib
import logging
from collections.abc import Iterable

from .jupyter import Notes, in_notebook

log = logging.getLogger("sofism_lib")
if in_notebook():
    log.addHandler(Notes())


class InputError(ValueError):
    """A file or a setting is wrong. The message names it, the cause and the cure."""


class Fault(str):
    """A warning that blames the instrument, and not the sample or the analysis."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that offers the valid name nearest to a mistyped one."""
    names = sorted(valid)
    typed = name.lower().replace("-", "_")
    near = difflib.get_close_matches(typed, names, n=1)
    near = near or [known for known in names if known.startswith(typed)]
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(names)}."
