"""From correlations to images: shifts, drift, reassignment and Fourier reweighting."""

from .drift import measure_drift
from .reassignment import form_images, reassign
from .reweighting import bead_psf, choose_epsilon, fingerprint_psf, gaussian_psf, otf, reweight
from .shifts import gradient_correlation, measure_shifts

__all__ = [
    "bead_psf",
    "choose_epsilon",
    "fingerprint_psf",
    "form_images",
    "gaussian_psf",
    "gradient_correlation",
    "measure_drift",
    "measure_shifts",
    "otf",
    "reassign",
    "reweight",
]
