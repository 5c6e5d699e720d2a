"""Measure the ISM PSF on the scan itself, from light that can only have come from the focus.

The detectors' totals also hold haze and the spot's skirts, which make the PSF seem too wide.
Blinking and fine detail hold next to none of either.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from .._support.labels import in_order, lattice, length_unit, steps
from ..optics.psf import FWHM_PER_SIGMA, gaussian_psf
from .moving import in_pixels, move
from .psf_estimates import FEWEST_DETECTORS, scaled_lattice, spot_sigma
from .registration import Array, brightest_part, filled

# What each way misses by when noise plays no part, as a share of the width: PSFs are not Gaussian,
# and the last two take excitation and detection to be alike. See benchmarks/restoration.py.
_MODEL_ERROR = {"blinking": 0.04, "fine detail": 0.08, "detector counts": 0.25}
_DETAIL_SIGMAS = 0.7  # the band-pass's blur, in the PSF's σ
_FINEST_SIGMA_PX = 0.7  # a finer band-pass would not fit the pixels
_ROUNDS = 3  # in which the band-pass follows the width that it gave
_CLEAR_DETAIL = 5.0  # standard errors, from the scatter between the detectors
_MANY = 1e6  # counts, so that `spot_sigma` takes shares for totals
_FITTING_STEPS = 8


class _Width(NamedTuple):
    """One estimate of the PSF's σ."""

    sigma: float
    error: float  # as a share of σ
    source: str


def measure_psf(data: xr.Dataset, shift: xr.DataArray) -> xr.DataArray | None:
    """Measure the ISM PSF's width from the pairs' blinking and from the images' fine detail.

    Parameters
    ----------
    data : xarray.Dataset
        From `correlate` or `reconstruct`. Only the latter holds the pairs' blinking.
    shift : xarray.DataArray (detector, axis)
        From `measure_shifts`, in the unit of the coordinates of `data`.

    Returns
    -------
    xarray.DataArray (radius,) or None
        A Gaussian, with the attributes `fwhm`, `fwhm_error` and `source`. That names what was
        used: "blinking", "fine detail", both, or failing those "detector counts". None if there
        are fewer than five detectors, or if their light forms no spot.
    """
    data, shift = in_order(data, "detector", "y", "x"), in_order(shift, "detector", "axis")
    data = data.isel(detector=data["used"].values)
    if data.sizes["detector"] < FEWEST_DETECTORS:
        return None
    places = shift.sel(detector=data["detector"].values).values
    if (positions := lattice(data)) is not None:
        places = scaled_lattice(positions, places)

    blinks = data.attrs.get("verdict") == "blinking" and "pair_signal" in data
    found = [_from_blinking(data, shift, places) if blinks else None]
    found.append(_from_detail(data, shift, places))
    widths = [width for width in found if width and width.error < _MODEL_ERROR["detector counts"]]
    if not widths:
        totals = data["counts"].values.sum((1, 2), dtype=float)
        if not (sigma := spot_sigma(places, totals)):
            return None
        widths = [_Width(sigma, _MODEL_ERROR["detector counts"], "detector counts")]

    sigmas, errors, sources = zip(*widths, strict=True)
    weights = np.array(errors) ** -2.0
    fwhm = FWHM_PER_SIGMA * float(np.average(sigmas, weights=weights))
    psf = gaussian_psf(fwhm, length_unit(data), " and ".join(sources))
    return psf.assign_attrs(fwhm_error=fwhm / np.sqrt(weights.sum()))


def _jackknifed(sigma: float | None, without_one: list[float | None], source: str) -> _Width | None:
    """Return a width with its error, given what it becomes without each part of the data."""
    if not sigma or not all(without_one):
        return None
    noise = np.sqrt(len(without_one) - 1) * np.array(without_one, float).std() / sigma
    return _Width(sigma, float(np.hypot(noise, _MODEL_ERROR[source])), source)


def _from_blinking(data: xr.Dataset, shift: xr.DataArray, places: Array) -> _Width | None:
    """Fit each pair's signal as A_i A_j exp(-|ν_i - ν_j|² / 4σ²), with every A free."""
    index = data.indexes["detector"]
    first, second = (index.get_indexer(data[name].values) for name in ("pair_first", "pair_second"))
    known = (first >= 0) & (second >= 0)
    first, second = first[known], second[known]
    apart = places[first] - places[second]
    size = np.abs(apart).max(initial=0)
    if not size:
        return None
    own = np.eye(len(places))
    terms = [own[first] + own[second], -((apart / size) ** 2).sum(1, keepdims=True) / 4]
    if data.attrs.get("beam") == "swept":  # the beam moves on between two photons of a pair
        along_x = np.diff(
            shift.sel(detector=index.values, axis="x").values[[first, second]], axis=0
        )
        terms.insert(1, (along_x.T / size) ** 2)
    design = np.hstack(terms)
    # A pair's shot noise goes as the root of the product of its two detectors' light.
    light = np.maximum(data["pair_light"].values[known], 1e-300)
    noise = np.sqrt(light / light.max())

    def sigma_of(signal: Array) -> float | None:
        if not signal.sum() > 0:
            return None
        signal, model = signal / signal.sum(), light / light.sum()
        for _ in range(_FITTING_STEPS):  # Gauss and Newton's, on the logarithm's coefficients
            wanted = np.log(model) + np.clip(signal / model - 1, -3, 3)
            weight = model / noise
            fitted = np.linalg.lstsq(design * weight[:, None], wanted * weight)[0]
            model = np.exp(np.clip(design @ fitted, -50, 0))
        return float(size / np.sqrt(fitted[-1])) if fitted[-1] > 0 else None

    stretches = data["pair_signal"].values[known].T
    whole = stretches.sum(0)
    return _jackknifed(sigma_of(whole), [sigma_of(whole - one) for one in stretches], "blinking")


def _from_detail(data: xr.Dataset, shift: xr.DataArray, places: Array) -> _Width | None:
    """Fit a spot to each detector's share of the fine detail."""
    images = aligned_counts(data, shift)
    # The shifts of a usual array spread about as far as its PSF does.
    sigma: float | None = float(np.sqrt(places.var(0).sum()))
    for _ in range(_ROUNDS):
        if not sigma or (shares := focus_shares(images, sigma / steps(data))) is None:
            return None
        totals = shares * _MANY
        sigma = spot_sigma(places, totals)
    without_one = [spot_sigma(places, np.where(out, 0, totals)) for out in np.eye(len(places))]
    return _jackknifed(sigma, without_one, "fine detail")


def aligned_counts(data: xr.Dataset, shift: xr.DataArray) -> Array:
    """Return the reassigned counts (detector, y, x), with missing dwells made up for."""
    visits = data["visits"].values
    counts = data["counts"].values * (visits.max() / np.maximum(visits, 1))
    return move(filled(counts, visits == 0), in_pixels(data, shift))


def focus_shares(images: Array, sigma_px: Array) -> Array | None:
    """Return each aligned image's share of the fine detail, if they clearly have some in common.

    `sigma_px` is the PSF's, along y and x.
    """
    rows, columns = brightest_part(images.sum(0))
    images = images[:, rows, columns]
    shape = np.array(images.shape[1:])
    blur_px = np.clip(_DETAIL_SIGMAS * sigma_px, _FINEST_SIGMA_PX, shape.max())
    detail = ndimage.gaussian_filter(images, blur_px, axes=(1, 2))
    detail = ndimage.laplace(ndimage.laplace(detail, axes=(1, 2)), axes=(1, 2))
    # Near the edge, the outer detectors' images are made up.
    top, left = np.minimum(np.ceil(2 * blur_px + 2), shape // 4).astype(int)
    detail = detail[:, top : shape[0] - top, left : shape[1] - left]

    # An image's own noise drops out of its product with all the others, which is a (1 - a).
    shared = (detail * (detail.sum(0) - detail)).sum((1, 2))
    per_count = shared / np.maximum(images.sum((1, 2)), 1e-30)
    if not per_count.mean() > _CLEAR_DETAIL * per_count.std() / np.sqrt(len(shared)):
        return None
    shared = np.maximum(shared, shared.max() / _MANY)
    share = shared / shared.sum()
    for _ in range(_FITTING_STEPS):
        share = shared / np.maximum(1 - share, 0.5)
        share /= share.sum()
    return np.asarray(share)
