"""The true images of a point."""

from itertools import combinations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._support.errors import InputError
from ..optics.beams import REACH, Beams, full_width
from ..optics.psf import FWHM_PER_SIGMA
from . import dyes, recipes
from .optics import INNER, LAYOUT, beams
from .samples import Array
from .schema import Recipe

# The grid on which `psf` is drawn.
_PSF_COLUMNS, _PSF_ROWS = 321, 81
_PSF_RAYLEIGHS = 2
_MOST_VALUES = 1e8  # of `element_psfs`: 800 MB
_NM = {"units": "nm"}


def _profiles(recipe: Recipe, light: Beams, x_nm: Array, z_nm: float) -> dict[str, Array]:
    """Return each point-spread function along x, with the dye's switching."""

    def sum_of(*factors: ArrayLike) -> Array:
        """Multiply these elements' images, centre each product, and add them up."""
        off_y, off_x = np.mean([light.shifts[np.asarray(ids)] for ids in factors], axis=0).T
        off_x = off_x + x_nm[:, None]
        mean, variance = dyes.against_centre(recipe, light.lit(np.hypot(off_y, off_x), z_nm))
        product = np.prod([light.images(off_y, off_x, z_nm, ids) for ids in factors], axis=0)
        return (product * (mean if len(factors) == 1 else variance)).sum(axis=1)

    lit = light.lit(np.abs(x_nm), z_nm)
    on_inner = light.images(0, x_nm[:, None], z_nm, INNER).sum(axis=1)
    return {
        "excitation": lit,
        "detection": light.seen(np.abs(x_nm), z_nm),
        "clsm": on_inner * dyes.against_centre(recipe, lit)[0],
        "ism": sum_of(INNER),
        "sofism": sum_of(*np.transpose(list(combinations(INNER, 2)))),
    }


def widths_nm(recipe: Recipe, light: Beams) -> dict[str, float]:
    """Return the full width at half maximum of each point-spread function, in focus."""
    if recipe.plain:
        return {
            "excitation": FWHM_PER_SIGMA * light.excitation,
            "detection": FWHM_PER_SIGMA * light.detection,
            "clsm": light.clsm_fwhm(INNER),
            "ism": FWHM_PER_SIGMA * light.ism,
            "sofism": FWHM_PER_SIGMA * light.ism / np.sqrt(2),
        }
    x = np.linspace(0, REACH, _PSF_COLUMNS) * light.excitation
    return {name: full_width(x, values) for name, values in _profiles(recipe, light, x, 0).items()}


def ism_in_focus(recipe: Recipe) -> xr.DataArray:
    """Return the ISM PSF (radius,) in focus: one row of `psf`, from its middle outwards."""
    light = beams(recipe)
    radius = np.linspace(0, REACH, _PSF_COLUMNS // 2 + 1) * light.excitation
    values = _profiles(recipe, light, radius, 0)["ism"]
    return xr.DataArray(values / values.max(), [("radius", radius, _NM)])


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
    chosen = recipes.recipe(recipe, **overrides)
    light = beams(chosen)
    x = np.linspace(-REACH, REACH, _PSF_COLUMNS) * light.excitation
    z = np.linspace(-_PSF_RAYLEIGHS, _PSF_RAYLEIGHS, _PSF_ROWS) * light.rayleigh
    rows = [_profiles(chosen, light, x, z_nm) for z_nm in z]
    maps = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return xr.Dataset(
        {name: (("z", "x"), values / values.max()) for name, values in maps.items()},
        {"z": ("z", z, _NM), "x": ("x", x, _NM)},
    )


def element_psfs(
    recipe: recipes.RecipeLike = "af647_cell",
    *,
    z_nm: ArrayLike = 0,
    size: int | None = None,
    **overrides: recipes.Override,
) -> xr.DataArray:
    """Return each element's image of a steady point, on the scan's pixels.

    Parameters
    ----------
    recipe, **overrides
        As for `recipe`. The elements' efficiencies are left out.
    z_nm : float or sequence of float
        The point's distances from the focus, in nm.
    size : int, optional
        The pixels along each side. The point lies on pixel ``size // 2``. By default it is odd,
        and holds all the light.

    Returns
    -------
    xarray.DataArray (z, detector, y, x)
        The elements sum to 1 with the point in the centre of the focus. `y` and `x` are the
        beam's place against the point, in nm.
    """
    chosen = recipes.recipe(recipe, **overrides)
    light, step_nm = beams(chosen), chosen.acquisition.step_nm
    z = np.asarray(z_nm, float).ravel()
    if not (z.size and np.isfinite(z).all()):
        raise InputError(f"z_nm = {z_nm!r} is not allowed: give one or more distances in nm.")
    if size is None:
        size = 2 * int(np.ceil(light.reach(z).max() / step_nm)) + 1
    largest = int(np.sqrt(_MOST_VALUES / z.size / len(LAYOUT.ids)))
    if size not in range(1, largest + 1):
        raise InputError(f"size = {size!r} is not allowed: give 1 to {largest} pixels.")
    x = (np.arange(size) - size // 2) * step_nm
    images = np.array([light.images(x[:, None, None], x[:, None], depth) for depth in z])
    coords = [("z", z, _NM), ("detector", list(LAYOUT.ids)), ("y", x, _NM), ("x", x, _NM)]
    return xr.DataArray(np.moveaxis(images, 3, 1), coords, name="psf")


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
