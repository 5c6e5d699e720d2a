"""Figures: the project's style, shared panels, and the overview of a result."""

from .overview_page import overview
from .panels import curves, detectors, image, normalised, shifts, spectrum
from .schematic import microscope
from .style import COLOURS, TITLES, letters, plain, stamp, use_style

__all__ = [
    "COLOURS",
    "TITLES",
    "curves",
    "detectors",
    "image",
    "letters",
    "microscope",
    "normalised",
    "overview",
    "plain",
    "shifts",
    "spectrum",
    "stamp",
    "use_style",
]
