"""Resolution from the data: Fourier ring correlation between independent halves."""

from itertools import combinations

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from .._support.errors import InputError
from .._support.labels import in_order, length_unit, steps
from .._support.pixels import finite_pixels
from ..imaging.registration import Array, tukey

THRESHOLD = 1 / 7  # the usual one, after Nieuwenhuizen et al., Nature Methods 10, 557 (2013)
_ERRORS_TO_START = 4  # strict, since any of many rings could show structure by chance
_ERRORS_TO_GO_ON = 2
_RINGS_SMOOTHED = 3  # so that one low ring does not end the curve


def ring_correlation(stretches: xr.DataArray) -> xr.DataArray:
    """Correlate two halves of the data ring by ring in Fourier space, over all halvings.

    Parameters
    ----------
    stretches : xarray.DataArray (stretch, y, x)
        Two or more independent images of one sample, in any unit.

    Returns
    -------
    xarray.DataArray (ring,)
        `ring` is in cycles per unit length. The attribute `resolution` is the period at which
        the curve, past its top, falls below 1/7 or twice its own noise: two pixels if it never
        does, and NaN if the halves share no significant structure.
    """
    stretches = in_order(stretches, "stretch", "y", "x")
    count, step = stretches.sizes["stretch"], steps(stretches)
    if count < 2:
        raise InputError("One stretch cannot be split into halves. Give two or more.")
    frequency, own, crossed = _ring_powers(finite_pixels(stretches), step)
    shared = crossed.mean(0)
    shared_error = crossed.std(0) / np.sqrt(len(crossed))
    # Two halves of n stretches share n² · shared, and each has the power n · (own + (n-1) shared).
    n = count / 2
    power = own + (n - 1) * shared + 1e-300
    curve, noise = n * shared / power, n * shared_error / power
    resolution = _resolution(frequency, curve, noise, finest=2 * step.max())
    coords = {"ring": ("ring", frequency, {"units": f"1 / {length_unit(stretches)}"})}
    return xr.DataArray(curve, coords, "ring", "frc", {"resolution": resolution})


def _ring_powers(images: Array, step: Array) -> tuple[Array, Array, Array]:
    """Return each ring's frequency, an image's mean power in it, and each pair's cross-power."""
    shape = images.shape[1:]
    # Bright, coarse structure leaks through the window alike in both halves, and would fake fine
    # detail. The Laplacian damps it, and scales both halves of a ring alike.
    detail = ndimage.laplace(images, axes=(1, 2))
    sides = [tukey((np.arange(size) - 1) / max(size - 3, 1), 0.5) for size in shape]
    spectra = fft.fft2(detail * np.outer(*sides)).reshape(len(images), -1)

    ring_width = 1 / (shape * step).min()
    nyquist = 0.5 / step.max()
    rings = np.arange(1, max(int(nyquist / ring_width), 1) + 1)
    along_y, along_x = map(fft.fftfreq, shape, step)
    frequency = np.hypot(along_y[:, None], along_x).ravel()
    ring_of = np.rint(frequency / ring_width).astype(int)

    def by_ring(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.bincount(ring_of, (a * b.conj()).real, minlength=rings[-1] + 1)[rings]

    own = np.mean([by_ring(a, a) for a in spectra], axis=0)
    crossed = np.array([by_ring(a, b) for a, b in combinations(spectra, 2)])
    return rings * ring_width, own, crossed


def _resolution(frequency: Array, curve: Array, noise: Array, finest: float) -> float:
    """Return the period at which the curve, once it has been clearly high, falls too low."""
    curve, noise = ndimage.uniform_filter1d([curve, noise], _RINGS_SMOOTHED, mode="nearest")
    margin = curve - np.maximum(THRESHOLD, _ERRORS_TO_GO_ON * noise)
    clear = (margin > 0) & (curve > _ERRORS_TO_START * noise)
    if not clear.any():
        return np.nan
    start = clear.argmax()
    too_low = start + np.flatnonzero(margin[start:] < 0)
    if not too_low.size:
        return float(finest)
    around = [too_low[0], too_low[0] - 1]
    return float(1 / np.interp(0, margin[around], frequency[around]))
