"""Find steady oscillations, such as mains hum in the mirrors or the laser.

Blinking and shot noise forget their phase from one dwell to the next, and a hum does not. So
products of different dwells' spectra average to zero unless there is a hum.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .plan import Plan

_STEPS = 512  # a dwell's trace is coarsened to at most this many
_RUN = 32  # dwells over which a wobble is taken to keep its phase
_WOBBLE_FREQUENCIES = 24  # mirrors are slow


def coarsening(plan: Plan) -> tuple[int, NDArray[Any]]:
    """Return how many bins make one step of a coarse trace, and its frequencies in Hz."""
    coarse = -(-plan.bins // _STEPS)
    return coarse, np.fft.rfftfreq(plan.bins // coarse, coarse * plan.bin_ps * 1e-12)


def relative_slopes(image: NDArray[Any], step: tuple[float, float]) -> NDArray[np.float64]:
    """Return ∇I / I as (pixel, 2), along the two directions in which it varies independently."""
    if min(image.shape) < 3:
        return np.zeros((image.size, 2))
    smooth = ndimage.gaussian_filter(image.astype(float), 1, mode="nearest")
    slopes = np.reshape(np.gradient(smooth, *step), (2, -1)).T
    return slopes @ np.linalg.eigh(slopes.T @ slopes)[1] / (smooth.reshape(-1, 1) + 1)


class Spectra(NamedTuple):
    """Sums over dwells. Those of different blocks add up."""

    power: Any  # (frequency,)
    echo: Any  # (frequency,): products of neighbouring dwells
    echo_variance: Any
    echoes: Any
    swing: Any  # (direction, beat, frequency): products within runs, weighted by the slope
    swing_variance: Any  # (direction, 1, frequency)
    leverage: Any  # (direction, 1, 1): what `swing` would be for a swing of unit power

    def plus(self, other: "Spectra") -> "Spectra":
        return Spectra(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def wobble(self, frequencies: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the beam's amplitude at each frequency, and that in standard errors."""
        top, noise, leverage = (
            self.swing.max(1),
            np.sqrt(self.swing_variance[:, 0]),
            self.leverage[:, 0],
        )
        # Along parallel filaments there is too little slope to measure with.
        score = top / (noise + 1e-300) * (leverage > 0.05 * leverage.max())
        # The best of many angles stands about two standard errors high on noise alone.
        size = np.sqrt(2 * np.maximum(top - 2 * noise, 0) / (leverage + 1e-300))
        found = np.zeros((2, frequencies))
        found[:, : score.shape[1]] = [np.choose(score.argmax(0), size), score.max(0)]
        return found[0], found[1]


def spectra(traces: NDArray[Any], start_ps: NDArray[np.int64], slopes: NDArray[Any]) -> Spectra:
    """Return the spectra of filtered traces (dwell, time), whose powers add up to their variance.

    A wobbling beam changes a dwell's counts in proportion to the image's slope there, `slopes`
    (dwell, 2). Weighting by it finds wobble that blinking would otherwise drown.
    """
    waves = fft.rfft(traces) * (np.sqrt(2) / traces.shape[1])
    waves[:, 0] = 0
    spacing = np.diff(start_ps)
    regular = spacing < 1.05 * np.median(spacing) if spacing.size else np.zeros(0, bool)
    echo = (waves[1:] * waves[:-1].conj())[regular]
    index = np.arange(len(waves))
    place = (index - np.maximum.accumulate(index * np.append(True, ~regular))) % _RUN
    run, slow = np.cumsum(place == 0) - 1, waves[:, None, :_WOBBLE_FREQUENCIES]
    terms = np.zeros((run[-1] + 1, _RUN, 2, slow.shape[2]), np.complex64)
    squares = np.zeros((*terms.shape[:3], 1))
    terms[run, place], squares[run, place] = slopes[:, :, None] * slow, slopes[:, :, None] ** 2
    own = abs(terms).astype(float) ** 2
    # The phase moves on by the same unknown angle at each dwell, so every angle is tried.
    together = abs(fft.fft(terms, 2 * _RUN, axis=1)) ** 2 - own.sum(1, keepdims=True)
    variance, leverage = ((v.sum(1) ** 2 - (v**2).sum(1)).sum(0)[:, None] for v in (own, squares))
    sums = (part.sum(0) for part in (abs(waves) ** 2, echo, abs(echo) ** 2))
    return Spectra._make([*sums, len(echo), together.sum(0).swapaxes(0, 1), variance, leverage])
