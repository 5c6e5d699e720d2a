"""What the paper's notebooks share: their scans, the truth, cross-sections and a few panels.

Only this package and the notebooks see both the simulator and the analysis.
"""

from .cells import ideal_images, unpicked, widths
from .panels import draw_image, draw_profiles, draw_section, mosaic
from .places import choose_region, lone_sections, pair_section
from .report import Report, published
from .sections import Section, dips
from .sources import choose_delay, ism_psf, noise_free, scan, scans, settings, summed_trace

__all__ = [
    "Report",
    "Section",
    "choose_delay",
    "choose_region",
    "dips",
    "draw_image",
    "draw_profiles",
    "draw_section",
    "ideal_images",
    "ism_psf",
    "lone_sections",
    "mosaic",
    "noise_free",
    "pair_section",
    "published",
    "scan",
    "scans",
    "settings",
    "summed_trace",
    "unpicked",
    "widths",
]
