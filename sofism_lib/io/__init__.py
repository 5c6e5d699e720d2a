"""Files and arrays in, a `Scan` out.

Each format's module decodes chunks of records into events. `events` indexes the chunks, `lines`
and `grid` turn the markers into dwells, and `assemble` makes the scan. Names load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .arrays import from_binned, from_events
    from .options import ReadOptions
    from .reader import read

__all__ = ["ReadOptions", "from_binned", "from_events", "read"]
_HOMES = {"ReadOptions": "options", "read": "reader"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'arrays')}"), name)


def __dir__() -> list[str]:
    return __all__
