"""Optics: the beams that a recipe gives."""

import numpy as np

from .._support.errors import InputError
from ..optics.beams import Beams
from ..optics.diffraction import Diffraction
from ..optics.layout import hexagonal_23
from ..optics.psf import FWHM_PER_SIGMA
from .schema import Recipe

LAYOUT = hexagonal_23()
INNER = [element for element in LAYOUT.ids if element not in LAYOUT.corners]
_AIRY_FWHM = 0.51  # in wavelengths over the numerical aperture
_AIRY_ACROSS = 0.8225  # the same for its 1/e² diameter
# This many standard deviations span a Gaussian spot's 1/e² diameter, and a disc's diameter too.
_SIGMAS_ACROSS = 4


def beams(recipe: Recipe) -> Beams:
    """Work out the beams: at the diffraction limit, or widened to give `clsm_fwhm_nm`."""
    optics = recipe.optics
    limit_nm = _AIRY_FWHM * recipe.dye.excitation_nm / optics.numerical_aperture
    ideal = _beams_of_width(recipe, limit_nm / FWHM_PER_SIGMA)
    if optics.ideal:
        return ideal
    excitation = ideal.excitation * optics.clsm_fwhm_nm / ideal.clsm_fwhm(INNER)
    if optics.model == "diffraction" and excitation < ideal.excitation:
        raise InputError(
            f"{recipe.name}: diffraction at this numerical_aperture allows no clsm_fwhm_nm below "
            f"{np.ceil(ideal.clsm_fwhm(INNER)):.0f}. Raise it, or set ideal = true."
        )
    return _beams_of_width(recipe, excitation)


def _beams_of_width(recipe: Recipe, excitation: float) -> Beams:
    """Return the beams. The magnification is whatever gives the spot its size on the array."""
    optics, dye = recipe.optics, recipe.dye
    angle = np.radians(optics.rotation_deg)
    sin, cos = np.sin(angle), np.cos(angle)
    turn = [[cos, -sin], [sin, cos]]
    elements_um = optics.pitch_um * np.asarray(LAYOUT.positions) @ turn
    spot_um = optics.spot_um / _SIGMAS_ACROSS
    blurred_um = float(np.hypot(spot_um, optics.element_um / _SIGMAS_ACROSS))
    nm_per_um = excitation * dye.emission_nm / dye.excitation_nm / spot_um
    # A wider spot is that of a smaller aperture.
    aperture = _AIRY_FWHM * dye.excitation_nm / (FWHM_PER_SIGMA * excitation)
    if optics.model == "diffraction":
        nm_per_um = _AIRY_ACROSS * dye.emission_nm / aperture / optics.spot_um
    waist = 2 * excitation
    gaussian = Beams(
        excitation=excitation,
        detection=nm_per_um * blurred_um,
        elements=nm_per_um * elements_um,
        rayleigh=np.pi * waist**2 * optics.refractive_index / dye.excitation_nm,
        nm_per_um=nm_per_um,
    )
    if optics.model == "gaussian":
        return gaussian
    return Diffraction(
        **vars(gaussian),
        aperture=min(aperture, optics.numerical_aperture),  # rounding must not take it higher
        index=optics.refractive_index,
        excitation_nm=dye.excitation_nm,
        emission_nm=dye.emission_nm,
        spherical_nm=optics.spherical_nm,
        element_nm=nm_per_um * optics.element_um,
    )
