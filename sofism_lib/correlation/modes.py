"""The high-pass filter, as the few slow cosine modes that it removes.

Filtering a mirrored trace scales its DCT-II mode φ_m by H. So the filtered trace is
δI = I - Σ (1 - H_m) a_m φ_m, with a_m the trace's projection on φ_m, and only the modes below
the cutoff count. That keeps the work proportional to the photons.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .._kernels.modes import MODE_LANES, Modes, padded
from ..plan import mode_count
from ..reference import transfer


@lru_cache(maxsize=8)
def removed_modes(bins: int, bin_us: float, cutoff_hz: float) -> Modes:
    """Return the modes that the filter removes from a trace."""
    m = np.arange(mode_count(bins, bin_us, cutoff_hz))
    omega = np.pi * m / bins
    shapes = np.zeros((bins, padded(m.size, MODE_LANES)))
    shapes[:, m] = np.cos(np.outer(np.arange(bins) + 0.5, omega)) * mode_norms(m.size, bins)
    frequency_hz = m / (2e-6 * bins * bin_us)
    return Modes(1 - transfer(frequency_hz, cutoff_hz), omega, shapes)


def mode_norms(count: int, bins: int) -> NDArray[np.float64]:
    """Return the heights that give the first modes unit length."""
    return np.sqrt(np.where(np.arange(count) == 0, 1, 2) / bins)
