"""Keep only the detail that two independent restorations agree on.

Any deconvolution turns noise into grain: an even sheet mottles, and a filament breaks into beads.
The halves have different grain. So the image is split into bands of fineness and direction, and
at each place a band is dimmed by the share of its power that is noise, as in Wiener's filter.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from .layers import Array

_BAND_SIGMAS = (0, 1, 2)  # the blurs between the bands, in the PSF's σ; the rest is all kept
_DIRECTIONS = 6  # so that beads along a filament fall in another band than its width
_WINDOW_SIGMAS = 5.0  # a band's power is averaged this far, which makes it fairly sure
# A band's power over that of its noise. Below the first it is dropped, and above the second kept.
_ALL_NOISE, _ALL_REAL = 1.5, 3.0


def agreed(one: Array, other: Array, sigma_px: Array) -> Array:
    """Return the mean of two images (y, x) without their grain. `sigma_px` is the PSF's."""
    window = _WINDOW_SIGMAS * sigma_px
    margin = np.minimum(np.ceil(2 * window).astype(int), one.shape)
    mean_and_noise = np.pad(
        [(one + other) / 2, (one - other) / 2], [(0, 0), *((m, m) for m in margin)], "symmetric"
    )
    image, spectra = mean_and_noise[0], fft.rfft2(mean_and_noise)
    for band in _bands(image.shape, sigma_px):
        detail = fft.irfft2(spectra * band, image.shape)
        power, noise = ndimage.gaussian_filter(detail**2, window, axes=(1, 2), truncate=2.5)
        clearness = power / np.maximum(noise, np.finfo(float).tiny ** 0.5)
        image -= detail[0] * np.interp(clearness, (_ALL_NOISE, _ALL_REAL), (1, 0))
    return np.maximum(image[margin[0] : -margin[0], margin[1] : -margin[1]], 0)


def _bands(shape: tuple[int, ...], sigma_px: Array) -> Iterator[Array]:
    """Yield filters for a real FFT. They add up to 1, less the widest blur."""
    down = 2 * np.pi * sigma_px[0] * fft.fftfreq(shape[0])[:, None]
    across = 2 * np.pi * sigma_px[1] * fft.rfftfreq(shape[1])
    blurs = [np.exp(-(down**2 + across**2) * sigma**2 / 2) for sigma in _BAND_SIGMAS]
    angles = np.pi * np.arange(_DIRECTIONS)[:, None, None] / _DIRECTIONS
    fans = np.cos(np.arctan2(down, across) - angles) ** (2 * _DIRECTIONS - 2)
    for finer, coarser in pairwise(blurs):
        yield from (finer - coarser) * fans / fans.sum(0)
