"""A virtual microscope that makes photons from physics, and knows the truth behind them."""

from .detector import detect
from .dyes import blinking
from .expectation import expected
from .files import write
from .microscope import scan
from .psfs import element_psfs, psf, spot
from .recipes import recipe
from .samples import emitters
from .scanner import beam_path
from .schema import Recipe
from .scoring import focal_plane, layered_sample

__all__ = [
    "Recipe",
    "beam_path",
    "blinking",
    "detect",
    "element_psfs",
    "emitters",
    "expected",
    "focal_plane",
    "layered_sample",
    "psf",
    "recipe",
    "scan",
    "spot",
    "write",
]
