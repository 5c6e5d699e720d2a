"""Measure the parallax of each detector's image, and the sample's drift between repeats."""

from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage

from ..errors import InputError
from ..labels import AXES, lattice, length_unit, steps
from .registration import SMALLEST, Array, align, tukey, whole_shifts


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
    return _filled(data["counts"].values / np.maximum(visits, 1), visits == 0)


def _filled(images: Array, missing: NDArray[np.bool_]) -> Array:
    if not missing.any():
        return images
    y, x = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return images[..., y, x]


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
    start = whole_shifts(images, images[[centre]])
    if positions is None or used.sum() < 6:
        shift, covariance = align(images, used, start)
        return _shrunk(shift, covariance, 3.0**2), np.zeros(len(images), bool)
    # On square pixels the lattice's image is the lattice itself, turned or mirrored.
    follow = partial(_follow_lattice, positions, used, steps(data) / steps(data).max())
    shift, covariance = align(images, used, start, lambda *found: follow(*found)[0])
    return follow(shift, covariance)


def _shrunk(shift: Array, covariance: Array, prior_px2: float) -> Array:
    """Pull shifts towards zero along any direction in which they are known worse than the prior."""
    return np.linalg.solve(covariance + prior_px2 * np.eye(2), prior_px2 * shift[..., None])[..., 0]


def _follow_lattice(
    positions: Array, used: NDArray[np.bool_], pixel: Array, shift: Array, covariance: Array
) -> tuple[Array, NDArray[np.bool_]]:
    """Return shifts that lean on a map of the lattice, and which elements do not fit it."""
    y, x = positions.T
    one, nil = np.ones(y.size), np.zeros(y.size)
    offset = [[one, nil], [nil, one]]
    maps = {  # each map's terms, and the misfit that its freedom must save
        "turned": ([[y, x], [-x, y]], 0),
        "mirrored": ([[y, -x], [x, y]], 0),
        "sheared": ([[y, nil], [x, nil], [nil, y], [nil, x]], 14),
    }
    whiten = np.linalg.inv(np.linalg.cholesky(covariance + 0.01**2 * np.eye(2)))
    fits = [
        _fit(np.transpose(offset + terms) / pixel[:, None], shift, whiten, used)
        for terms, _ in maps.values()
    ]
    typical = max(min(np.median(misfit[used]) for _, misfit in fits) / 1.4, 1)
    costs = [np.minimum(misfit[used] / typical, 12).sum() for _, misfit in fits]
    fitted, misfit = fits[np.argmin(np.add(costs, [price for _, price in maps.values()]))]
    miss = shift - fitted
    pitch = np.linalg.norm(np.linalg.lstsq(positions - positions.mean(0), fitted)[0], 2)
    off = (misfit > 25 * typical) & (np.hypot(*miss.T) > max(0.4 * pitch, 0.25))
    # A real PSF bends the lattice a little. Each element keeps as much of its own shift as that
    # bending, measured over all of them, outweighs its noise.
    bending = max(np.median((miss**2).sum(1)[used]) / 1.4 * (1 - 2 / typical), 1e-9)
    return np.where(off[:, None], shift, fitted + _shrunk(miss, covariance, bending)), off


def _fit(terms: Array, shift: Array, whiten: Array, used: NDArray[np.bool_]) -> tuple[Array, Array]:
    """Fit terms (detector, axis, term) with little heed to outliers. Return the fit and each χ²."""
    rows, values, weight = whiten @ terms, whiten @ shift[..., None], used * 1.0
    for _ in range(5):
        root = np.sqrt(weight)[:, None, None]
        found = np.linalg.lstsq((rows * root).reshape(-1, terms.shape[2]), (values * root).ravel())[
            0
        ]
        misfit = ((rows @ found - values[..., 0]) ** 2).sum(1)
        weight = used / (1 + misfit / (6 * max(np.median(misfit[used]), 1.4)))
    return terms @ found, misfit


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
        start = np.cumsum([[0, 0], *whole_shifts(images[1:], images[:-1])], axis=0)
        shift, covariance = align(images, np.ones(whole.size, bool), start)
        shift = _shrunk(shift - shift.mean(0), covariance, 5.0**2)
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
