"""The layout of each figure. Each function takes what a notebook computed, and returns a Figure."""

from .buffers import buffer_times, pbs_and_buffer
from .controls import controls, gain_table
from .crosstalk import gaps
from .curves import conditions, filtered_point, scanned_curves, stability
from .images import comparison, dyes, image_row, resolution
from .parked import parked_beam
from .shifts import reassignment

__all__ = [
    "buffer_times",
    "comparison",
    "conditions",
    "controls",
    "dyes",
    "filtered_point",
    "gain_table",
    "gaps",
    "image_row",
    "parked_beam",
    "pbs_and_buffer",
    "reassignment",
    "resolution",
    "scanned_curves",
    "stability",
]
