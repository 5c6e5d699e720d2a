"""Optics: the beams that a recipe gives, and what the array sees through them."""

from itertools import combinations

import numpy as np
import xarray as xr

from ..optics.beams import Beams, overlaps
from ..optics.layout import hexagonal_23
from ..optics.psf import FWHM_PER_SIGMA
from . import recipes
from .samples import Array
from .schema import Recipe

LAYOUT = hexagonal_23()
INNER = [element for element in LAYOUT.ids if element not in LAYOUT.corners]
# Beyond this many standard deviations of the excitation, 3e-4 of its peak, an emitter is left dark.
REACH = 4.0
_AIRY_FWHM = 0.51  # in wavelengths over the numerical aperture
# This many standard deviations span a Gaussian spot's 1/e² diameter, and a disc's diameter too.
_SIGMAS_ACROSS = 4
# The grid on which `psf` is drawn.
_PSF_COLUMNS, _PSF_ROWS = 321, 81
_PSF_RAYLEIGHS = 2


def beams(recipe: Recipe) -> Beams:
    """Work out the beams: at the diffraction limit, or widened to give `clsm_fwhm_nm`."""
    optics = recipe.optics
    limit_nm = _AIRY_FWHM * recipe.dye.excitation_nm / optics.numerical_aperture
    ideal = _beams_of_width(recipe, limit_nm / FWHM_PER_SIGMA)
    if optics.ideal:
        return ideal
    excitation = ideal.excitation * optics.clsm_fwhm_nm / ideal.clsm_fwhm(INNER)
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
    waist = 2 * excitation
    return Beams(
        excitation=excitation,
        detection=nm_per_um * blurred_um,
        elements=nm_per_um * elements_um,
        rayleigh=np.pi * waist**2 * optics.refractive_index / dye.excitation_nm,
        nm_per_um=nm_per_um,
    )


def psf(recipe: recipes.RecipeLike = "af647_cell", **overrides: recipes.Override) -> xr.Dataset:
    """Return the point-spread functions, each 1 at its peak.

    Parameters
    ----------
    recipe, **overrides
        As for `recipe`.

    Returns
    -------
    xarray.Dataset
        `excitation`, `detection`, `clsm`, `ism` and `sofism`, each (z, x), with both in nm.
    """
    light = beams(recipes.recipe(recipe, **overrides))
    x = np.linspace(-REACH, REACH, _PSF_COLUMNS) * light.excitation
    z = np.linspace(-_PSF_RAYLEIGHS, _PSF_RAYLEIGHS, _PSF_ROWS) * light.rayleigh
    wide = light.widening(z)[:, None]

    def gaussian(width: float) -> Array:
        return np.exp(-((x / wide / width) ** 2) / 2)

    peaks = light.peaks(z)
    i, j = np.transpose(list(combinations(INNER, 2)))
    pairs = peaks[:, i] * peaks[:, j] * overlaps(light, z, i, j)
    maps = {
        "excitation": gaussian(light.excitation) / wide**2,
        "detection": gaussian(light.detection) / wide**2,
        "clsm": light.images(0, x, z[:, None])[..., INNER].sum(axis=2),
        "ism": peaks[:, INNER].sum(axis=1)[:, None] * gaussian(light.ism),
        "sofism": pairs.sum(axis=1)[:, None] * gaussian(light.ism) ** 2,
    }
    nm = {"units": "nm"}
    return xr.Dataset(
        {name: (("z", "x"), values / values.max()) for name, values in maps.items()},
        {"z": ("z", z, nm), "x": ("x", x, nm)},
    )


def spot(
    recipe: recipes.RecipeLike = "af647_cell",
    *,
    emitter_nm: tuple[float, float, float] = (0, 0, 0),
    **overrides: recipes.Override,
) -> xr.DataArray:
    """Return the light on each element from one emitter.

    Parameters
    ----------
    recipe, **overrides
        As for `recipe`.
    emitter_nm : (float, float, float)
        The emitter's (y, x, z) against the centre of the focus, in nm.

    Returns
    -------
    xarray.DataArray (detector)
        It sums to 1 for an emitter in the beam's centre. The coordinates `y` and `x` place each
        element on the array in µm, turned as the scan sees it.
    """
    light = beams(recipes.recipe(recipe, **overrides))
    y, x, z = emitter_nm
    y_um, x_um = light.elements.T / light.nm_per_um
    um = {"units": "µm"}
    coords = {
        "detector": list(LAYOUT.ids),
        "y": ("detector", y_um, um),
        "x": ("detector", x_um, um),
    }
    return xr.DataArray(light.images(-y, -x, z), coords, "detector", name="light")
