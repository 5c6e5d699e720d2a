"""Resolution from the data: Fourier ring correlation between independent halves."""

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from ..imaging.registration import tukey
from ..labels import length_unit, steps

THRESHOLD = 1 / 7


def ring_correlation(stretches: xr.DataArray) -> xr.DataArray:
    """Correlate the first and second halves of (stretch, y, x), ring by ring in Fourier space.

    Returns
    -------
    xarray.DataArray (ring,)
        `ring` is in cycles per unit length. The attribute `resolution` is the period at which
        the curve first falls below 1/7: two pixels if it never does, and NaN if the halves
        share no significant structure.
    """
    parts, step = stretches.transpose("stretch", "y", "x").values, steps(stretches)
    shape = np.array(parts.shape[1:])
    window = np.outer(*(tukey((np.arange(size) + 0.5) / size, 0.25) for size in shape))
    halves = np.array([half.sum(0) for half in np.array_split(parts, 2)])
    halves -= (halves * window).sum((1, 2), keepdims=True) / window.sum()
    first, second = fft.fft2(halves * window).reshape(2, -1)
    ky, kx = map(fft.fftfreq, shape, step)
    width = 1 / (shape * step).min()
    rings = max(int(0.5 / step.max() / width), 1)
    ring = np.rint(np.hypot(ky[:, None], kx) / width).astype(int).ravel()
    shared, own, other, size = (
        np.bincount(ring, values, rings + 1)[1 : rings + 1]
        for values in ((first * second.conj()).real, abs(first) ** 2, abs(second) ** 2, None)
    )
    curve = shared / np.maximum(np.sqrt(own * other), 1e-300)
    frequency = np.arange(1, rings + 1) * width
    smooth = ndimage.uniform_filter1d(curve, 3, mode="nearest")
    end = int(np.argmax(np.append(smooth, 0) < THRESHOLD))
    # The innermost rings hold so few frequencies that noise alone often passes the threshold.
    if not (curve * size)[:end].sum() > 4 * np.sqrt(size[:end].sum()):
        resolution = np.nan
    elif end == rings:
        resolution = 2 * step.max()
    else:
        resolution = 1 / np.interp(THRESHOLD, smooth[[end, end - 1]], frequency[[end, end - 1]])
    coords = {"ring": ("ring", frequency, {"units": f"1 / {length_unit(stretches)}"})}
    return xr.DataArray(curve, coords, "ring", "frc", {"resolution": float(resolution)})
