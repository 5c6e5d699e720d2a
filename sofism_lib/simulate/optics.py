"""Optics: Gaussian beams, and what each element of the array sees of an emitter."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..optics.layout import hexagonal_23
from . import recipes
from .samples import Array
from .schema import Recipe

FWHM = float(np.sqrt(8 * np.log(2)))
LAYOUT = hexagonal_23()
INNER = [element for element in LAYOUT.ids if element not in LAYOUT.corners]
# Beyond this many standard deviations of the excitation an emitter is left dark.
REACH = 4.0


class Beams(NamedTuple):
    """The optics as seen in the sample, in nm. Widths are standard deviations in focus."""

    excitation: float
    detection: float  # with the blur of an element's own size
    elements: Array  # (detector, 2): where each element looks, against the beam
    rayleigh: float
    nm_per_um: float

    @property
    def ism(self) -> float:
        """Width of one element's image of an emitter."""
        return float((self.excitation**-2 + self.detection**-2) ** -0.5)

    @property
    def shifts(self) -> Array:
        """Where each element's image lies against the centre's, as (detector, 2)."""
        return 0.0 - self.elements * (self.ism / self.detection) ** 2

    def widening(self, z_nm: ArrayLike) -> Array:
        """Return the factor by which defocus widens both beams."""
        return np.sqrt(1 + (np.asarray(z_nm) / self.rayleigh) ** 2)

    def peaks(self, z_nm: ArrayLike) -> Array:
        """Return the heights (..., detector) of an emitter's images, against `brightness_hz`."""
        distance, wide = (self.elements**2).sum(axis=1), self.widening(z_nm)[..., None]
        spread = (self.excitation**2 + self.detection**2) * wide**2
        centred = np.exp(-distance / (2 * self.detection**2)).sum()
        return np.exp(-distance / (2 * spread)) / wide**4 / centred

    def images(self, y_nm: ArrayLike, x_nm: ArrayLike, z_nm: ArrayLike) -> Array:
        """Return each element's rate (..., detector) with the beam at (y, x) from an emitter."""
        y, x = np.asarray(y_nm)[..., None], np.asarray(x_nm)[..., None]
        distance = (y - self.shifts[:, 0]) ** 2 + (x - self.shifts[:, 1]) ** 2
        width = self.ism * self.widening(z_nm)[..., None]
        return self.peaks(z_nm) * np.exp(-distance / (2 * width**2))

    def clsm_fwhm(self) -> float:
        """Return the width along x of a point's image on the array, summed without its corners."""
        x = np.linspace(0, 2 * self.excitation, 400)
        profile = self.images(0, x, 0)[:, INNER].sum(axis=1)
        return 2 * float(np.interp(-profile[0] / 2, -profile, x))


def beams(recipe: Recipe) -> Beams:
    """Work out the beams. The magnification is whatever gives the spot its size on the array."""
    optics, dye = recipe.optics, recipe.dye
    sin, cos = np.sin(np.radians(optics.rotation_deg)), np.cos(np.radians(optics.rotation_deg))
    elements_um = optics.pitch_um * np.asarray(LAYOUT.positions) @ [[cos, -sin], [sin, cos]]

    def with_width(excitation: float) -> Beams:
        spot_um = optics.spot_um / 4
        scale = excitation * dye.emission_nm / dye.excitation_nm / spot_um
        detection = scale * float(np.hypot(spot_um, optics.element_um / 4))
        rayleigh = np.pi * (2 * excitation) ** 2 * optics.refractive_index / dye.excitation_nm
        return Beams(excitation, detection, scale * elements_um, rayleigh, scale)

    ideal = with_width(0.51 * dye.excitation_nm / optics.numerical_aperture / FWHM)
    if optics.ideal:
        return ideal
    return with_width(ideal.excitation * optics.clsm_fwhm_nm / ideal.clsm_fwhm())


def psf(recipe: recipes.RecipeLike = "af647_cell", **overrides: Any) -> xr.Dataset:
    """Return the point-spread functions, each 1 at its peak.

    Returns
    -------
    xarray.Dataset
        `excitation`, `detection`, `clsm`, `ism` and `sofism`, each (z, x), with both in nm.
    """
    light = beams(recipes.recipe(recipe, **overrides))
    x = np.linspace(-REACH, REACH, 321) * light.excitation
    z = np.linspace(-2, 2, 81) * light.rayleigh
    wide = light.widening(z)[:, None]
    peaks, (i, j) = light.peaks(z), np.transpose(list(combinations(INNER, 2)))
    shape = np.exp(-((x / wide / light.ism) ** 2) / 2)
    pairs = peaks[:, i] * peaks[:, j] * overlaps(light, z, i, j)
    maps = {
        "excitation": np.exp(-((x / wide / light.excitation) ** 2) / 2) / wide**2,
        "detection": np.exp(-((x / wide / light.detection) ** 2) / 2) / wide**2,
        "clsm": light.images(0, x, z[:, None])[..., INNER].sum(axis=2),
        "ism": peaks[:, INNER].sum(axis=1)[:, None] * shape,
        "sofism": pairs.sum(axis=1)[:, None] * shape**2,
    }
    return xr.Dataset(
        {name: (("z", "x"), values / values.max()) for name, values in maps.items()},
        {"z": ("z", z, {"units": "nm"}), "x": ("x", x, {"units": "nm"})},
    )


def overlaps(light: Beams, z_nm: Array, i: Any, j: Any) -> Array:
    """Return the height (z, pair) of the product of the unit images of elements `i` and `j`."""
    apart = ((light.shifts[i] - light.shifts[j]) ** 2).sum(axis=1)
    return np.exp(-apart / (2 * light.ism * light.widening(z_nm)[:, None]) ** 2)


def spot(
    recipe: recipes.RecipeLike = "af647_cell",
    *,
    emitter_nm: tuple[float, float, float] = (0, 0, 0),
    **overrides: Any,
) -> xr.DataArray:
    """Return the light on each element from an emitter at (y, x, z) against the beam.

    Returns
    -------
    xarray.DataArray (detector)
        It sums to 1 for an emitter in the beam's centre. The coordinates `y` and `x` place each
        element on the array in µm, turned as the scan sees it.
    """
    light = beams(recipes.recipe(recipe, **overrides))
    y, x, z = emitter_nm
    places = zip("yx", light.elements.T / light.nm_per_um, strict=True)
    coords = {axis: ("detector", values, {"units": "µm"}) for axis, values in places}
    seen = xr.DataArray(light.images(-y, -x, z), [("detector", list(LAYOUT.ids))], name="light")
    return seen.assign_coords(coords)
