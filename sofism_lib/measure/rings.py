"""Resolution from the data: Fourier ring correlation between independent halves."""

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from .._support.labels import length_unit, steps
from ..imaging.registration import tukey

THRESHOLD = 1 / 7


def ring_correlation(stretches: xr.DataArray) -> xr.DataArray:
    """Correlate two halves of (stretch, y, x) ring by ring in Fourier space, over all halvings.

    Returns
    -------
    xarray.DataArray (ring,)
        `ring` is in cycles per unit length. The attribute `resolution` is the period at which
        the curve, past its top, falls below 1/7 or twice its own noise: two pixels if it never
        does, and NaN if the halves share no significant structure.
    """
    parts, step = stretches.transpose("stretch", "y", "x").values, steps(stretches)
    count, shape = len(parts), np.array(parts.shape[1:])
    width = 1 / (shape * step).min()
    rings = max(int(0.5 / step.max() / width), 1)
    # Bright, coarse structure leaks through the window alike in both halves, and would fake fine
    # detail. The Laplacian damps it, and scales both halves of a ring alike.
    sides = [tukey((np.arange(size) - 1) / max(size - 3, 1), 0.5) for size in shape]
    spectra = fft.fft2(ndimage.laplace(parts, axes=(1, 2)) * np.outer(*sides)).reshape(count, -1)
    ky, kx = map(fft.fftfreq, shape, step)
    ring = np.rint(np.hypot(ky[:, None], kx) / width).astype(int).ravel()

    def by_ring(a: int, b: int) -> np.ndarray:
        return np.bincount(ring, (spectra[a] * spectra[b].conj()).real, rings + 1)[1 : rings + 1]

    crossed = np.array([by_ring(a, b) for a in range(count) for b in range(a)])
    own, shared = np.mean([by_ring(a, a) for a in range(count)], 0), crossed.mean(0)
    half = own + (count / 2 - 1) * shared + 1e-300  # a half's power, over its number of stretches
    curve = count / 2 * shared / half
    noise = count / 2 * crossed.std(0) / np.sqrt(len(crossed)) / half
    smooth, noise = ndimage.uniform_filter1d([curve, noise], 3, mode="nearest")
    frequency = np.arange(1, rings + 1) * width
    above = smooth - np.maximum(THRESHOLD, 2 * noise)
    clear = (above > 0) & (smooth > 4 * noise)
    start = int(clear.argmax())
    end = start + int(np.argmax(np.append(above[start:], -1) < 0))
    if not clear.any():
        resolution = np.nan
    elif end == rings:
        resolution = 2 * step.max()
    else:
        resolution = 1 / np.interp(0, above[[end, end - 1]], frequency[[end, end - 1]])
    coords = {"ring": ("ring", frequency, {"units": f"1 / {length_unit(stretches)}"})}
    return xr.DataArray(curve, coords, "ring", "frc", {"resolution": float(resolution)})
