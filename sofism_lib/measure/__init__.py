"""Numbers from curves and images: decay fits, stability, widths, resolution and the verdict."""

from .closeness import image_error
from .decay import DecayFit, fit_decay
from .features import cross_section, feature_mask, fwhm, undershoot
from .metrics import stability
from .models import filtered_decay
from .rings import ring_correlation
from .verdict import brightness, judge, repeats_needed
from .weights import matched_weights

__all__ = [
    "DecayFit",
    "brightness",
    "cross_section",
    "feature_mask",
    "filtered_decay",
    "fit_decay",
    "fwhm",
    "image_error",
    "judge",
    "matched_weights",
    "repeats_needed",
    "ring_correlation",
    "stability",
    "undershoot",
]
