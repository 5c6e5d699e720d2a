"""Measure the parallax of each detector's image, and the sample's drift between repeats."""

from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage

from ..correlation.detectors import find_dead
from ..errors import InputError
from ..labels import AXES, lattice, length_unit, steps
from .registration import SMALLEST, align, tukey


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
    images, used = _even_counts(data), data["used"].values
    centre = data.indexes["detector"].get_loc(data.attrs["centre"])
    shift, off = np.zeros((len(images), 2)), np.zeros(len(images), bool)
    if min(images.shape[1:]) >= SMALLEST and len(images) > 1:
        if method == "paper":
            shift = _paper_shifts(images, centre)
        else:
            shift, off = _robust_shifts(images, used, lattice(data))
    coords = {"detector": data["detector"], "axis": AXES, "off_lattice": ("detector", off)}
    values = (shift - shift[centre]) * steps(data)
    return xr.DataArray(values, coords, ("detector", "axis"), "shift", {"units": length_unit(data)})


def _even_counts(data: xr.Dataset) -> NDArray[np.float64]:
    """Return the counts of one dwell. An edge of missing dwells would hold every shift at zero."""
    visits = data["visits"].values
    return _filled(data["counts"].values / np.maximum(visits, 1), visits == 0)


def _filled(images: NDArray[np.float64], missing: NDArray[np.bool_]) -> NDArray[np.float64]:
    if not missing.any():
        return images
    y, x = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return images[..., y, x]


def _gradients(images: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the paper's mean-subtracted, windowed Sobel gradient magnitudes."""
    size = np.array(
        [np.hypot(*(ndimage.sobel(one, axis, mode="nearest") for axis in (0, 1))) for one in images]
    )
    window = np.outer(*(tukey(np.linspace(0, 1, n)) for n in images.shape[1:]))
    return (size - size.mean((1, 2), keepdims=True)) * window


def _paper_shifts(images: NDArray[np.float64], centre: int) -> NDArray[np.float64]:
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


def _robust_shifts(
    images: NDArray[np.float64], used: NDArray[np.bool_], positions: NDArray[np.float64] | None
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    start = np.zeros((len(images), 2))
    if positions is None or used.sum() < 6:
        return align(images, used, start)[0], np.zeros(len(images), bool)
    start = _fit_lattice(positions, *align(images, used, start, rounds=2), used)
    shift, covariance = align(images, used, start, rounds=3)
    fitted = _fit_lattice(positions, shift, covariance, used)
    miss, variance = shift - fitted, np.einsum("nii->n", covariance) / 2
    # A real PSF bends the lattice a little. Each element keeps as much of its own shift as the
    # bending, measured over all of them, outweighs its noise.
    squares = (miss**2).mean(1)
    bending = max(np.median(squares[used] / np.log(2) - variance[used]), 0.0)
    pitch = np.linalg.norm(np.linalg.lstsq(positions - positions.mean(0), fitted)[0], 2)
    off = (squares > 12 * (variance + bending)) & (np.hypot(*miss.T) > max(0.4 * pitch, 0.25))
    off &= ~find_dead(images * 1e9)
    trust = np.where(off, 1.0, bending / (bending + variance + 1e-12))
    return fitted + trust[:, None] * miss, off


def _fit_lattice(
    positions: NDArray[np.float64],
    shift: NDArray[Any],
    covariance: NDArray[Any],
    used: NDArray[Any],
) -> NDArray[np.float64]:
    """Return the linear map of the positions that fits the shifts, with little heed to outliers."""
    terms = np.column_stack([np.ones(len(positions)), positions])
    variance = np.einsum("nii->n", covariance) / 2 + 0.02**2
    weight = used / variance
    for _ in range(10):
        root = np.sqrt(weight)[:, None]
        fitted = terms @ np.linalg.lstsq(terms * root, shift * root)[0]
        squares = ((shift - fitted) ** 2).mean(1) / variance
        weight = used / variance / (1 + squares / (4 * max(np.median(squares[used]), 1)))
    return fitted


def measure_drift(data: xr.Dataset) -> xr.Dataset:
    """Return where the sample lay in each repeat against the first.

    Returns
    -------
    xarray.Dataset
        `drift` and `drift_error`, (repeat, axis), in the coordinates' unit. A repeat that covers
        less than half of the field takes the drift of the one before it.
    """
    frames = data["frames"].values.astype(float)
    drift, variance = np.zeros((2, len(frames), 2))
    whole = np.flatnonzero(np.isfinite(frames).mean((1, 2)) >= 0.5)
    if whole.size > 1 and min(frames.shape[1:]) >= SMALLEST:
        images = np.array([_filled(frames[n], np.isnan(frames[n])) for n in whole])
        # Neighbours in time overlap most, so their steps add up to a good first guess.
        both, start = np.ones(2, bool), np.zeros((whole.size, 2))
        for n in range(1, whole.size):
            step = align(images[n - 1 : n + 1], both, np.zeros((2, 2)), rounds=1)[0]
            start[n] = start[n - 1] + step[1] - step[0]
        shift, covariance = align(images, np.ones(whole.size, bool), start - start.mean(0))
        latest = np.maximum(np.searchsorted(whole, np.arange(len(frames)), "right") - 1, 0)
        own = np.einsum("nii->ni", covariance)
        drift, variance = (
            (shift - shift[0])[latest],
            ((own + own[0]) * (whole > whole[0])[:, None])[latest],
        )
    units, dims = {"units": length_unit(data)}, ("repeat", "axis")
    return xr.Dataset(
        {
            "drift": (dims, drift * steps(data), units),
            "drift_error": (dims, np.sqrt(variance) * steps(data), units),
        },
        {"repeat": data["repeat"], "axis": AXES},
    )
