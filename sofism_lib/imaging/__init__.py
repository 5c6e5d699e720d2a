"""From correlations to images: shifts, drift, reassignment, Fourier reweighting and restoration."""

from ..optics.psf import gaussian_psf, otf
from .drift import measure_drift
from .psf_estimates import bead_psf, fingerprint_psf
from .reassignment import form_images, reassign, translate
from .restoration import restore
from .reweighting import choose_epsilon, reweight
from .scan_psf import measure_psf
from .shifts import gradient_correlation, measure_shifts

__all__ = [
    "bead_psf",
    "choose_epsilon",
    "fingerprint_psf",
    "form_images",
    "gaussian_psf",
    "gradient_correlation",
    "measure_drift",
    "measure_psf",
    "measure_shifts",
    "otf",
    "reassign",
    "restore",
    "reweight",
    "translate",
]
