"""Measure the sample's drift between repeats."""

import numpy as np
import xarray as xr

from .._support.labels import AXES, length_unit, steps
from .registration import SMALLEST, align, brightest_part, filled, shrunk, whole_shifts

_TOGETHER = 10  # repeats aligned at once, so that memory does not grow with their number


def measure_drift(data: xr.Dataset) -> xr.Dataset:
    """Return where the sample lay in each repeat against the first.

    Returns
    -------
    xarray.Dataset
        `drift` and `drift_error`, (repeat, axis), in the coordinates' unit. A repeat that covers
        less than half of the field takes the drift of the one before it.
    """
    frames = data["frames"].values
    frames = frames[:, *brightest_part(data["counts"].values[data["used"].values].sum(0))]
    drift, variance = np.zeros((2, len(frames), 2))
    whole = np.flatnonzero([np.isfinite(frame).mean() >= 0.5 for frame in frames])
    wide = min(frames.shape[1:]) >= SMALLEST
    for first in range(0, wide * (whole.size - 1), _TOGETHER - 1):
        anchor, *later = group = whole[first : first + _TOGETHER]
        # The square root evens out the noise, so that dim features count for what they tell.
        images = np.sqrt([filled(frames[n].astype(float), np.isnan(frames[n])) for n in group])
        # Neighbours in time overlap most, so their steps add up to a good first guess.
        start = np.cumsum([[0, 0], *whole_shifts(images[1:], images[:-1])], axis=0)
        shift, covariance = align(images, np.ones(group.size, bool), start)
        shift, own = shrunk(shift - shift.mean(0), covariance, 5.0**2), covariance.diagonal(0, 1, 2)
        drift[later] = drift[anchor] + shift[1:] - shift[0]
        variance[later] = variance[anchor] + own[1:] + own[0]
    latest = np.maximum.accumulate(np.isin(np.arange(len(frames)), whole) * np.arange(len(frames)))
    units, dims = {"units": length_unit(data)}, ("repeat", "axis")
    return xr.Dataset(
        {
            "drift": (dims, drift[latest] * steps(data), units),
            "drift_error": (dims, np.sqrt(variance[latest]) * steps(data), units),
        },
        {"repeat": data["repeat"], "axis": AXES},
    )
