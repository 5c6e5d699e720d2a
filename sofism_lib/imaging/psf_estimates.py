"""Estimate the ISM point-spread function from a bead, or from the detectors' counts."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage

from .._support.errors import InputError
from .._support.labels import in_order, lattice, length_unit, steps
from .._support.pixels import finite_pixels
from ..optics.psf import FWHM_PER_SIGMA, RADII, REACH_FWHMS, gaussian_psf, radial_psf

Array = NDArray[np.float64]

_BACKGROUND_QUANTILE = 0.1  # of a bead's image, most of which is dark
_FEWEST_PIXELS = 9  # 3 × 3, to fit a spot's five numbers
_NARROWEST_SIGMA_PX = 0.5  # the pixels do not show the shape of a narrower spot
_LARGEST_MISFIT = 0.1  # rms, as a share of the spot's height; found by trial
_REACH_SIGMAS = 4.5  # farther out, a bead's image is mostly background
FEWEST_DETECTORS = 5  # one more than the numbers that describe a round spot
_LEAST_FALL = 0.1  # (array's width / σ)²; counts that fall less than this are as good as even
_ROUND = 0.8  # the smaller scale over the larger, above which both count; found by trial


class _Spot(NamedTuple):
    """A round Gaussian on an even background."""

    y: float
    x: float
    sigma: float
    height: float
    background: float

    def above_background(self, radius: Array) -> Array:
        return self.height * np.exp(-0.5 * (radius / self.sigma) ** 2)


def bead_psf(ism: xr.DataArray) -> xr.DataArray:
    """Measure the ISM PSF on the brightest bead of an image.

    Parameters
    ----------
    ism : xarray.DataArray (y, x)
        The ISM image of a bead that is much smaller than the PSF, in any unit of brightness.

    Returns
    -------
    xarray.DataArray (radius,)
        With a peak of 1. The radius and the attribute `fwhm` are in the coordinates' unit.
    """
    ism = in_order(ism, "y", "x")
    spot, distance, brightness = _fit_spot(ism)
    # The fit finds only the centre and the background. The shape is the measured one: what the
    # Gaussian misses is averaged in rings of half a pixel, and added to it.
    ring_width = steps(ism).max() / 2
    ring = np.unique((distance / ring_width).astype(int), return_inverse=True)[1]
    ring_radius = np.bincount(ring, distance) / np.bincount(ring)
    ring_level = np.bincount(ring, brightness) / np.bincount(ring)
    missed = ring_level - spot.background - spot.above_background(ring_radius)
    radius = np.linspace(0, min(ring_radius[-1], _REACH_SIGMAS * abs(spot.sigma)), RADII)
    height = spot.above_background(radius) + np.interp(radius, ring_radius, missed)
    return radial_psf(radius, height, "bead", length_unit(ism))


def _fit_spot(ism: xr.DataArray) -> tuple[_Spot, Array, Array]:
    """Fit the brightest spot. Return it, and the distance and value of each pixel near it."""
    from scipy import optimize

    image, step = finite_pixels(ism), steps(ism)
    y, x = np.meshgrid(ism["y"], ism["x"], indexing="ij")
    smooth = ndimage.gaussian_filter(image, 1)
    top, floor = smooth.argmax(), np.quantile(smooth, _BACKGROUND_QUANTILE)
    patches = ndimage.label(smooth > (smooth.max() + floor) / 2)[0]
    area_above_half = (patches == patches.flat[top]).sum() * step.prod()
    fwhm = 2 * np.sqrt(area_above_half / np.pi)
    start = _Spot(y.flat[top], x.flat[top], fwhm / FWHM_PER_SIGMA, smooth.max() - floor, floor)
    near = np.hypot(y - start.y, x - start.x) < REACH_FWHMS * fwhm
    y, x, brightness = y[near], x[near], image[near]

    def misfit(numbers: Array) -> Array:
        spot = _Spot(*numbers)
        distance = np.hypot(y - spot.y, x - spot.x)
        return spot.above_background(distance) + spot.background - brightness

    fit = optimize.least_squares(misfit, start, x_scale="jac")
    spot = _Spot(*fit.x)
    resolved = _NARROWEST_SIGMA_PX * step.max() < abs(spot.sigma) < fwhm
    is_round = np.std(fit.fun) < _LARGEST_MISFIT * spot.height
    if not (brightness.size >= _FEWEST_PIXELS and resolved and is_round):
        raise InputError(
            "The bead's image shows no single round spot that spans several pixels. Scan one "
            "bead with a finer step, or give psf_fwhm_nm."
        )
    return spot, np.hypot(y - spot.y, x - spot.x), brightness


def fingerprint_psf(data: xr.Dataset, shift: xr.DataArray) -> xr.DataArray | None:
    """Estimate the ISM PSF from how each detector's total counts fall with its shift.

    That holds when the excitation and detection PSFs are alike; haze widens it.

    Parameters
    ----------
    data : xarray.Dataset
        From `correlate`.
    shift : xarray.DataArray (detector, axis)
        From `measure_shifts`, in the unit of the coordinates of `data`.

    Returns
    -------
    xarray.DataArray (radius,) or None
        A Gaussian. None if there are fewer than five detectors, or if their counts form no spot.
    """
    data, shift = in_order(data, "detector", "y", "x"), in_order(shift, "detector", "axis")
    used = data["used"].values
    totals = data["counts"].sum(["y", "x"]).values.astype(float)[used]
    places = shift.sel(detector=data["detector"]).values[used]
    if (positions := lattice(data)) is not None:
        places = scaled_lattice(positions[used], places)
    if (sigma := spot_sigma(places, totals)) is None:
        return None
    return gaussian_psf(FWHM_PER_SIGMA * sigma, length_unit(data), "detector counts")


def scaled_lattice(positions: Array, shifts: Array) -> Array:
    """Return the lattice, which is exact, at the scale of the measured shifts."""
    positions = positions - positions.mean(0)
    lattice_to_shift = np.linalg.lstsq(positions, shifts - shifts.mean(0))[0]
    large, small = np.linalg.svd(lattice_to_shift)[1]
    # A straight filament shows the scale along one axis alone.
    scale = np.sqrt(large * small) if small > _ROUND * large else large
    return positions * scale


def spot_sigma(places: Array, totals: Array) -> float | None:
    """Return the σ of a round Gaussian through the totals at (detector, 2), if they form a spot."""
    if np.count_nonzero(totals > 0) < FEWEST_DETECTORS:
        return None
    # A Gaussian's logarithm is a parabola, whose last term here is 1 / σ².
    terms = np.column_stack([np.ones(totals.size), places, -0.5 * (places**2).sum(1)])
    logarithm = np.log(np.maximum(totals, 1))
    weight = np.sqrt(np.maximum(totals, 0) / totals.max())  # log N has a shot noise of 1 / √N
    sharpness = np.linalg.lstsq(terms * weight[:, None], logarithm * weight)[0][-1]
    array_width = np.ptp(places, axis=0).max()
    return float(sharpness**-0.5) if sharpness * array_width**2 > _LEAST_FALL else None
