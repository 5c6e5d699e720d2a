"""Figures: the project's style, shared panels, and the overview of a result."""

from .panels import curves, image, shifts
from .sheet import overview
from .style import COLOURS, TITLES, letters, plain, stamp, use_style

__all__ = [
    "COLOURS",
    "TITLES",
    "curves",
    "image",
    "letters",
    "overview",
    "plain",
    "shifts",
    "stamp",
    "use_style",
]
