"""Continuous-wave SOFISM: from photon time tags to super-resolved images.

Names load on first use, so that ``sofism --help`` needs no numerical library.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "Scan": "scan",
    "Settings": "settings",
    "correlate": "pipeline",
    "fit_decay": "measure",
    "from_binned": "io",
    "from_events": "io",
    "read": "io",
    "reconstruct": "pipeline",
    "save": "result",
    "summary": "sentences",
    "workers": "parallel",
}
_PACKAGES = ("correlation", "imaging", "io", "measure", "paper", "plot", "runner", "simulate")
__all__ = [*_HOMES, *_PACKAGES]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
