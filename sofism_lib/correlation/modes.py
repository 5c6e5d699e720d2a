"""The high-pass filter, as the few slow cosine modes that it removes.

Filtering a mirrored trace scales its DCT-II mode φ_m by H. So the filtered trace is
δI = I - Σ (1 - H_m) a_m φ_m, with a_m the trace's projection on φ_m, and only the modes below
the cutoff count. That keeps the work proportional to the photons.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._kernels.jit import kernel
from .._kernels.simd import add_to, load

WIDTH_HZ = 20.0
MODE_LANES = 8  # modes are handled this many at a time
_NEGLIGIBLE = 1e-10


def transfer(frequency_hz: ArrayLike, cutoff_hz: float) -> NDArray[np.float64]:
    """Return the filter's gain H(f), the paper's Eq. S2. A cutoff of 0 removes only the mean."""
    frequency = np.abs(np.asarray(frequency_hz, float))
    sigmoid = 0.5 + 0.5 * np.tanh(2 * (frequency - cutoff_hz) / WIDTH_HZ)
    return np.where(frequency == 0, 0.0, sigmoid if cutoff_hz else 1.0)


def mode_count(bins: int, bin_us: float, cutoff_hz: float) -> int:
    """Return how many modes the filter changes by more than rounding."""
    highest_hz = cutoff_hz and cutoff_hz - WIDTH_HZ / 4 * np.log(_NEGLIGIBLE)
    return int(min(bins, 1 + highest_hz * 2e-6 * bins * bin_us))


class Modes(NamedTuple):
    """The removed modes. Tables are padded with zeros to whole vectors of modes."""

    removed: NDArray[np.float64]  # (mode,): 1 - H
    omega: NDArray[np.float64]  # (mode,): radians in a bin
    shapes: NDArray[np.float64]  # (bin, padded mode): φ, orthonormal


@lru_cache(maxsize=8)
def removed_modes(bins: int, bin_us: float, cutoff_hz: float) -> Modes:
    """Return the modes that the filter removes from a trace."""
    m = np.arange(mode_count(bins, bin_us, cutoff_hz))
    omega = np.pi * m / bins
    shapes = np.zeros((bins, padded(m.size, MODE_LANES)))
    shapes[:, m] = np.cos(np.outer(np.arange(bins) + 0.5, omega)) * np.sqrt((1 + (m > 0)) / bins)
    return Modes(1 - transfer(m / (2e-6 * bins * bin_us), cutoff_hz), omega, shapes)


def padded(size: int, lanes: int) -> int:
    """Round up to whole vectors."""
    return -(-size // lanes) * lanes


@kernel
def project(time: Any, detector: Any, table: Any, table_row: int, out: Any) -> None:
    """For each photon, add row ``table_row + time`` of `table` to its detector's row of `out`."""
    width = table.shape[1]
    for lane in range(0, width, MODE_LANES):
        for n in range(time.size):
            row = load(table, (table_row + time[n]) * width + lane, MODE_LANES)
            add_to(out, detector[n] * width + lane, row)
