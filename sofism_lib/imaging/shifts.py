"""Measure the parallax of each detector's image."""

from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft, ndimage, special

from .._support.errors import InputError
from .._support.labels import AXES, in_order, lattice, length_unit, steps
from .earning import SIGNIFICANT, agree_better
from .lattices import OnLattice, follow_lattice
from .registration import (
    SMALLEST,
    Alignment,
    Array,
    Mask,
    align,
    brightest_part,
    filled,
    shrunk,
    tukey,
    whole_shifts,
)

_FEWEST_FOR_A_LATTICE = 6  # detectors; their 12 numbers are twice what a sheared map takes
_USUAL_SHIFT_PX = 3.0  # with no lattice, a shift known worse than this is pulled towards zero
_STEPS_IN_A_PIXEL = 100  # in which the paper's method looks for its peak


def measure_shifts(data: xr.Dataset, method: Literal["paper", "robust"] = "robust") -> xr.DataArray:
    """Return ν: where each detector's image lies against the central detector's.

    Parameters
    ----------
    data : xarray.Dataset
        From `correlate`.
    method : {"robust", "paper"}
        The paper correlates each gradient image with the centre's. The robust way aligns all
        images with each other and, where the array's lattice is known, leans on it.

    Returns
    -------
    xarray.DataArray (detector, axis)
        In the coordinates' unit. The coordinate `off_lattice` flags elements that do not fit.
        Robust shifts must be significant and make the images agree better. If they do not, they
        are all zero, and so is the attribute `earned`.
    """
    if method not in ("paper", "robust"):
        raise InputError(f"method = {method!r} is not allowed: give 'paper' or 'robust'.")
    data = in_order(data, "detector", "y", "x")
    images, centre = _even_counts(data), _index_of(data, data.attrs.get("centre"))
    off_lattice = np.zeros(len(images), bool)
    about: dict[str, str | int] = {"units": length_unit(data)}
    if min(images.shape[1:]) < SMALLEST or len(images) < 2:
        shift_px = np.zeros((len(images), 2))
    elif method == "paper":
        shift_px = _paper_shifts(images, centre)
    else:
        shift_px, off_lattice, earned = _earned_shifts(images, data, centre)
        about["earned"] = int(earned)
    shift = (shift_px - shift_px[centre]) * steps(data)
    coords = {"detector": data["detector"], "axis": AXES, "off_lattice": ("detector", off_lattice)}
    return xr.DataArray(shift, coords, ("detector", "axis"), "shift", about)


def gradient_correlation(
    data: xr.Dataset, detector: int, lag_y_px: ArrayLike, lag_x_px: ArrayLike
) -> xr.DataArray:
    """Return the surface whose peak is the paper's shift of one detector (its Fig. S2).

    Parameters
    ----------
    data : xarray.Dataset
        From `correlate`.
    detector : int
        The number of the detector that is held against the central one.
    lag_y_px, lag_x_px : array_like
        The lags, in pixels towards larger y and x. They need not be whole.

    Returns
    -------
    xarray.DataArray (lag_y, lag_x)
        A correlation coefficient.
    """
    data = in_order(data, "detector", "y", "x")
    pair = [_index_of(data, detector), _index_of(data, data.attrs.get("centre"))]
    own, centre = _gradients(_even_counts(data)[pair])
    cross_spectrum = fft.fft2(own) * fft.fft2(centre).conj()
    # The inverse transform is written out, since an FFT gives only whole lags.
    lag_y, lag_x = np.asarray(lag_y_px, float), np.asarray(lag_x_px, float)
    waves_y = np.exp(2j * np.pi * np.outer(lag_y, fft.fftfreq(own.shape[0])))
    waves_x = np.exp(2j * np.pi * np.outer(lag_x, fft.fftfreq(own.shape[1])))
    correlation = (waves_y @ cross_spectrum @ waves_x.T).real / own.size
    surface = correlation / (np.linalg.norm(own) * np.linalg.norm(centre))
    units = {"units": "pixels"}
    coords = {"lag_y": ("lag_y", lag_y, units), "lag_x": ("lag_x", lag_x, units)}
    return xr.DataArray(surface, coords, list(coords), "gradient_correlation")


def _index_of(data: xr.Dataset, detector: int | None) -> int:
    """Return where the detector with this number lies in the data's arrays."""
    numbers = data["detector"].values.tolist()
    if detector not in numbers:
        raise InputError(
            f"Detector {detector} is not among these data's, {numbers}. Pass what correlate() "
            "returned, with its attribute 'centre' and the detector that it names."
        )
    return numbers.index(detector)


def _even_counts(data: xr.Dataset) -> Array:
    """Return the counts of one dwell. An edge of missing dwells would hold every shift at zero."""
    visits = data["visits"].values
    return filled(data["counts"].values / np.maximum(visits, 1), visits == 0)


def _gradients(images: Array) -> Array:
    """Return the paper's mean-subtracted, windowed Sobel gradient magnitudes."""

    def steepness(image: Array) -> Array:
        along_y = ndimage.sobel(image, 0, mode="nearest")
        along_x = ndimage.sobel(image, 1, mode="nearest")
        return np.hypot(along_y, along_x)

    gradients = np.array([steepness(image) for image in images])
    sides = [tukey(np.linspace(0, 1, size)) for size in images.shape[1:]]
    return (gradients - gradients.mean((1, 2), keepdims=True)) * np.outer(*sides)


def _paper_shifts(images: Array, centre: int) -> Array:
    """Return the peak of each gradient image's correlation with the centre's, in pixels."""
    from skimage.registration import phase_cross_correlation

    gradients = _gradients(images)
    shift_px = np.zeros((len(images), 2))
    for n, gradient in enumerate(gradients):
        if gradient.any() and gradients[centre].any():
            shift_px[n], *_ = phase_cross_correlation(
                gradient, gradients[centre], upsample_factor=_STEPS_IN_A_PIXEL, normalization=None
            )
    return shift_px


def _earned_shifts(images: Array, data: xr.Dataset, centre: int) -> tuple[Array, Mask, bool]:
    """Return the shifts in pixels, which do not fit the lattice, and whether there are any."""
    used, positions = data["used"].values, lattice(data)
    rows, columns = brightest_part(images[used].sum(0))
    images = images[:, rows, columns]
    # On square pixels the lattice's image is the lattice itself, turned or mirrored.
    pixel = steps(data) / steps(data).max()
    measured, found = _robust_shifts(images, images[centre], used, positions, pixel)

    def of_the_used(half: Array) -> Array:
        own = None if positions is None else positions[used]
        return _robust_shifts(half, half[used[:centre].sum()], used[used], own, pixel)[1].shift_px

    if _differ(measured, used) and agree_better(images[used], of_the_used):
        return *found, True
    return np.zeros((used.size, 2)), np.zeros(used.size, bool), False


def _robust_shifts(
    images: Array, central: Array, used: Mask, positions: Array | None, pixel: Array
) -> tuple[Alignment, OnLattice]:
    """Return the shifts as they are measured, and as they are best estimated."""
    start_px = whole_shifts(images, central[None])
    if positions is None or used.sum() < _FEWEST_FOR_A_LATTICE:
        measured = align(images, used, start_px)
        shift_px = shrunk(*measured, _USUAL_SHIFT_PX**2)
        return measured, OnLattice(shift_px, np.zeros(len(images), bool))
    follow = partial(follow_lattice, positions, used, pixel)
    measured = align(images, used, start_px, improve=lambda found: follow(found).shift_px)
    return measured, follow(measured)


def _differ(measured: Alignment, used: Mask) -> bool:
    """Return whether the used images lie farther apart than their errors explain, by χ²."""
    shift_px, weight = measured.shift_px[used, :, None], np.linalg.inv(measured.covariance[used])
    apart = shift_px - np.linalg.solve(weight.sum(0), (weight @ shift_px).sum(0))
    by_chance = special.chdtrc(2 * (used.sum() - 1), (apart.mT @ weight @ apart).sum())
    return bool(by_chance < special.ndtr(-SIGNIFICANT))
