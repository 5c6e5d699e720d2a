"""What is taken off a swept line before it is correlated: see `sweep` for the choice.

**The mean frame.** Take a row's lines I_f in a group of G neighbouring frames, and orthonormal
weights v_k(f) over those frames. v_0 follows each frame's own light, and v_1 is its trend, so those
two terms hold the sample's shape, its fading and its drift. Each of the other G - 2 terms,
δI_k = Σ_f v_k(f) I_f, holds blinking and shot noise alone, just as one frame's fluctuation would.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .._kernels.summed import STRETCHES
from .._kernels.swept import Frames, Terms
from ..plan import Timing
from ..reference import transfer
from .binning import MOST_LOAD

Array = NDArray[Any]

_GROUP = 10  # frames: more would be less noisy, and fewer less open to drift
MANY_FRAMES = 64  # from here on, each stretch can have whole groups of its own
# A sample that changes by chance steps puts this share of its trend's power into the other terms.
# It is (1/3 - 1/5) / (1/5) for a random walk, and less for a steady drift.
_LEAK = 2 / 3


def whole_frames(present: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return the repeats that have the usual rows, given which they have as (repeat, row)."""
    kind = np.unique(present, axis=0, return_inverse=True)[1].ravel()
    lines = np.bincount(kind, present.sum(1))
    return np.flatnonzero(kind == lines.argmax())


def frame_groups(frames: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    """Cut repeats into groups of neighbours."""
    if frames.size < MANY_FRAMES:
        return np.array_split(frames, max(frames.size // _GROUP, 1))
    return np.array_split(frames, STRETCHES * round(frames.size / (STRETCHES * _GROUP)))


class Group(NamedTuple):
    """Neighbouring frames, and the weights v_k(f) over them."""

    light: Array  # (frame,): photons
    weights: Array  # (k, frame)

    @classmethod
    def of(cls, frames: list[Frames]) -> "Group":
        light = np.maximum([frame.bin.size for frame in frames], 1.0)
        place = np.linspace(-1, 1, light.size)
        shapes = light[:, None] * np.polynomial.legendre.legvander(place, light.size - 1)
        return cls(light, np.linalg.qr(shapes).Q.T)

    @property
    def owed(self) -> Array:
        """The share of v_0's term that each other term lacks, as (k,).

        Scaling a frame by its own N photons takes off 1 / N of its squared mean too.
        """
        return self.weights**2 @ self.light / (self.light @ self.light)

    def sparse_terms(self) -> tuple[Terms, Array, Array]:
        """Return terms that meet each photon only three times: each frame, then v_0 and v_1.

        Also returns their shares in the correlation, and in the most of it that a changing sample
        can have faked.
        """
        size, owed = self.light.size, self.owed
        mix = np.vstack([np.eye(size), self.weights[:2]])
        kept = np.append(np.ones(size), [owed[2:].sum() - 1, -1]) / (size - 2)
        trend = np.append(np.zeros(size), [owed[1], 1])
        leak = _LEAK * (trend - kept) / (size - 2 - _LEAK)
        return Terms(np.zeros(size + 2, np.int64), mix), kept, leak


def dead_time_gain(counts: Array, visits: Array, timing: Timing) -> Array:
    """Return the factor (y, x, detector) on each fluctuation, given counts (detector, y, x)."""
    pixel_ps = timing.bin_ps * timing.bins / visits.shape[1]
    dead = counts / np.maximum(visits, 1) * (timing.dead_time_ps / pixel_ps)
    gain = (1 - np.minimum(dead, MOST_LOAD)) ** -timing.dead_time_power
    return np.ascontiguousarray(np.moveaxis(gain, 0, -1))


def filtered_line(frame: Frames, row: int, timing: Timing, gain: Array) -> Array:
    """Return one line's δI as (detector, bin), high-passed. `gain` is the row's (x, detector)."""
    own, width = slice(frame.first[0, row], frame.stop[0, row]), gain.shape[1]
    cells = frame.detector[own].astype(np.int64) * timing.bins + frame.bin[own]
    counts = np.bincount(cells, minlength=width * timing.bins).reshape(width, -1).astype(float)
    passed, kinks = _line_filter(timing.bins, timing.bin_us, timing.highpass_hz)
    modes = fft.dct(counts, norm="ortho", overwrite_x=True) * passed
    modes -= modes @ kinks @ kinks.T
    delta = fft.idct(modes, norm="ortho", overwrite_x=True)
    # After the filter, or the factor's steps from pixel to pixel would pass for a signal.
    return (delta.reshape(width, len(gain), -1) * gain.T[:, :, None]).reshape(width, -1)


@lru_cache(maxsize=2)
def _line_filter(bins: int, bin_us: float, cutoff_hz: float) -> tuple[Array, Array]:
    """Return the filter's gain on each cosine mode, and what it leaves of slopes at the ends.

    The filter mirrors the line, so a slope at either end becomes a kink, which would pass.
    """
    passed = transfer(np.arange(bins) / (2e-6 * bins * bin_us), cutoff_hz)
    place = np.linspace(-1, 1, bins)
    slopes = fft.dct([place, place**2], norm="ortho") * passed
    return passed, np.linalg.qr(slopes.T).Q
