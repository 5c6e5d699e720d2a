"""Keep steady oscillations out of the test for blinking.

An oscillation adds a cosine to the correlation. If that turns by over half a period within the
tested delays, they can be weighted so that it sums to zero, whatever its size and sign. A slower
one looks like blinking there, so its signal is worked out from the spectrum, and taken off.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..correlation.spectra import oscillations

# As shares of an oscillation's signal. All were found by trial.
_LEAST_DOUBT = 0.03
_MOST_MISSED = 0.6  # a wobble changes from one pixel to the next, so its echo understates it
_MOST_MISSED_SWEPT = 1.5  # in dim light, a sweep's weak peaks can hold more than its clear ones


class Hum(NamedTuple):
    """What steady oscillations do to the correlation, summed over some delays."""

    weights: NDArray[np.float64]  # (delay,): with these, the fast ones add nothing
    signal: float = 0.0  # what the slow ones then add
    error: float = 0.0  # of both
    hz: float = np.nan  # of the strongest
    cancels: bool = False  # the strongest turns so fast that its sum understates it


def hum_in(data: xr.Dataset, delay_us: NDArray[np.float64]) -> Hum:
    """Return the oscillations' part in the sum over `delay_us`, for data that are in order."""
    found = oscillations(data)
    clear = found.steady > 0
    if not clear.any():
        return Hum(np.ones(delay_us.size))
    power = found.steady[clear]
    turns = 1e-6 * np.outer(found.frequency_hz[clear], delay_us)
    waves = power[:, None] * np.exp(2j * np.pi * turns)
    is_fast = turns[:, -1] > 1 / 2

    # Least squares, in which each fast curve counts as noise beside that of the single delays.
    fast = waves[is_fast].real
    shot_variance = clear.size * np.median(found.error) ** 2 / 2 + (1e-6 * power.max()) ** 2
    covariance = np.eye(delay_us.size) + fast.T @ fast / shot_variance
    weights = np.asarray(np.linalg.solve(covariance, np.ones(delay_us.size)), float)

    light = data["counts"].values[data["used"].values].sum((1, 2))
    crossed = 1 - ((light / light.sum()) ** 2).sum()  # the rest is in the autocorrelations
    sums = crossed * waves @ weights
    # A trace's ends bend each cosine, the more so the more of the trace the delays span.
    at_the_ends = _LEAST_DOUBT + 1e-6 * delay_us[-1] * found.frequency_hz[1]
    # What else the spectrum holds at a slow one's frequency may be its own. That is a bound, so
    # it counts for three standard errors.
    missed = np.clip(found.total[clear] / power - 1, 0, _MOST_MISSED)
    if "oscillation" not in data:  # a sweep scatters a peak into many, and the weak ones are lost
        missed[:] = _MOST_MISSED_SWEPT
    doubt = at_the_ends * abs(sums) + np.where(is_fast, 0, missed / 3 * abs(sums.real))

    near = slice(max(found.steady.argmax() - 1, 0), found.steady.argmax() + 2)
    hz = float(np.average(found.frequency_hz[near], weights=found.steady[near]))
    cancels = bool(turns[power.argmax(), -1] > 1 / 4)
    return Hum(weights, float(sums[~is_fast].real.sum()), float(doubt.sum()), hz, cancels)
