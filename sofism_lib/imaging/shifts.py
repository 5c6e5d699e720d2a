"""Measure the parallax of each detector's image."""

from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage

from .._support.errors import InputError
from .._support.labels import AXES, lattice, length_unit, steps
from .lattices import follow_lattice
from .registration import (
    SMALLEST,
    Array,
    align,
    brightest_part,
    filled,
    shrunk,
    tukey,
    whole_shifts,
)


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
    """
    if method not in ("paper", "robust"):
        raise InputError(f"method = {method!r} is not allowed: give 'paper' or 'robust'.")
    images = _even_counts(data)
    centre = data.indexes["detector"].get_loc(data.attrs["centre"])
    shift, off = np.zeros((len(images), 2)), np.zeros(len(images), bool)
    if min(images.shape[1:]) >= SMALLEST and len(images) > 1:
        if method == "paper":
            shift = _paper_shifts(images, centre)
        else:
            shift, off = _robust_shifts(images, data, centre)
    coords = {"detector": data["detector"], "axis": AXES, "off_lattice": ("detector", off)}
    values = (shift - shift[centre]) * steps(data)
    return xr.DataArray(values, coords, ("detector", "axis"), "shift", {"units": length_unit(data)})


def _even_counts(data: xr.Dataset) -> Array:
    """Return the counts of one dwell. An edge of missing dwells would hold every shift at zero."""
    visits = data["visits"].values
    return filled(data["counts"].values / np.maximum(visits, 1), visits == 0)


def _gradients(images: Array) -> Array:
    """Return the paper's mean-subtracted, windowed Sobel gradient magnitudes."""
    size = np.array(
        [np.hypot(*(ndimage.sobel(one, axis, mode="nearest") for axis in (0, 1))) for one in images]
    )
    window = np.outer(*(tukey(np.linspace(0, 1, n)) for n in images.shape[1:]))
    return (size - size.mean((1, 2), keepdims=True)) * window


def _paper_shifts(images: Array, centre: int) -> Array:
    from skimage.registration import phase_cross_correlation

    gradients, shift = _gradients(images), np.zeros((len(images), 2))
    for n in np.flatnonzero(gradients.any((1, 2)) & gradients[centre].any()):
        shift[n] = phase_cross_correlation(
            gradients[n], gradients[centre], upsample_factor=100, normalization=None
        )[0]
    return shift


def gradient_correlation(
    data: xr.Dataset, detector: int, lag_y_px: ArrayLike, lag_x_px: ArrayLike
) -> xr.DataArray:
    """Return the surface whose peak is the paper's shift of one detector (its Fig. S2).

    The lags need not be whole pixels. The result, (lag_y, lag_x), is a correlation coefficient.
    """
    pair = data.sel(detector=[detector, data.attrs["centre"]])
    own, centre = _gradients(_even_counts(pair))
    cross = fft.fft2(own) * fft.fft2(centre).conj()
    lags = {"lag_y": np.asarray(lag_y_px, float), "lag_x": np.asarray(lag_x_px, float)}
    down, across = (
        np.exp(2j * np.pi * np.outer(lag, fft.fftfreq(size)))
        for lag, size in zip(lags.values(), own.shape, strict=True)
    )
    surface = (down @ cross @ across.T).real / (
        own.size * np.linalg.norm(own) * np.linalg.norm(centre)
    )
    coords = {name: (name, lag, {"units": "pixels"}) for name, lag in lags.items()}
    return xr.DataArray(surface, coords, list(coords), "gradient_correlation")


def _robust_shifts(images: Array, data: xr.Dataset, centre: int) -> tuple[Array, NDArray[np.bool_]]:
    used, positions = data["used"].values, lattice(data)
    images = images[:, *brightest_part(images[used].sum(0))]
    start = whole_shifts(images, images[[centre]])
    if positions is None or used.sum() < 6:
        shift, covariance = align(images, used, start)
        return shrunk(shift, covariance, 3.0**2), np.zeros(len(images), bool)
    # On square pixels the lattice's image is the lattice itself, turned or mirrored.
    follow = partial(follow_lattice, positions, used, steps(data) / steps(data).max())
    shift, covariance = align(images, used, start, lambda *found: follow(*found)[0])
    return follow(shift, covariance)
