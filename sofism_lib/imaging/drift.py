"""Measure the sample's drift between repeats."""

import numpy as np
import xarray as xr

from .._support.labels import AXES, in_order, length_unit, steps
from .registration import SMALLEST, Array, align, brightest_part, filled, shrunk, whole_shifts

_TOGETHER = 10  # repeats aligned at once, so that memory does not grow with their number
_LEAST_COVER = 0.5  # of the field; the rest of a repeat is made up from its nearest pixels
_USUAL_DRIFT_PX = 5.0  # a drift known worse than this is pulled towards zero


def measure_drift(data: xr.Dataset) -> xr.Dataset:
    """Return where the sample lay in each repeat against the first.

    Parameters
    ----------
    data : xarray.Dataset
        From `correlate`, with the counts of each repeat as `frames` (repeat, y, x).

    Returns
    -------
    xarray.Dataset
        `drift` and `drift_error`, (repeat, axis), in the coordinates' unit. A repeat that covers
        less than half of the field takes the drift of the one before it.
    """
    data = in_order(data, "repeat", "detector", "y", "x")
    light = data["counts"].values[data["used"].values].sum(0)
    rows, columns = brightest_part(light)
    drift_px, variance_px2 = _follow(data["frames"].values[:, rows, columns])
    units, dims = {"units": length_unit(data)}, ("repeat", "axis")
    return xr.Dataset(
        {
            "drift": (dims, drift_px * steps(data), units),
            "drift_error": (dims, np.sqrt(variance_px2) * steps(data), units),
        },
        {"repeat": data["repeat"], "axis": AXES},
    )


def _follow(frames: Array) -> tuple[Array, Array]:
    """Return the drift of each frame against the first, and its variance, as (repeat, 2)."""
    drift_px, variance_px2 = np.zeros((2, len(frames), 2))
    if min(frames.shape[1:]) < SMALLEST:
        return drift_px, variance_px2
    covered = np.array([np.isfinite(frame).mean() >= _LEAST_COVER for frame in frames])
    usable = np.flatnonzero(covered)
    # Each group starts with the last frame of the one before, which ties them together.
    for first in range(0, usable.size - 1, _TOGETHER - 1):
        group = usable[first : first + _TOGETHER]
        shift_px, own_variance = _align_group(frames[group])
        anchor, later = group[0], group[1:]
        drift_px[later] = drift_px[anchor] + shift_px[1:] - shift_px[0]
        variance_px2[later] = variance_px2[anchor] + own_variance[1:] + own_variance[0]
    last_usable = np.maximum.accumulate(np.where(covered, np.arange(len(frames)), 0))
    return drift_px[last_usable], variance_px2[last_usable]


def _align_group(frames: Array) -> tuple[Array, Array]:
    """Return where a few frames lie against their mean, in pixels, and the variance of that."""
    # The square root evens out the noise, so that dim features count for what they tell.
    images = np.sqrt([filled(frame.astype(float), np.isnan(frame)) for frame in frames])
    # Neighbours in time overlap most, so their steps add up to a good first guess.
    steps_px = whole_shifts(images[1:], images[:-1])
    start_px = np.cumsum([[0, 0], *steps_px], axis=0)
    shift_px, covariance = align(images, np.ones(len(images), bool), start_px)
    shift_px = shrunk(shift_px - shift_px.mean(0), covariance, _USUAL_DRIFT_PX**2)
    return shift_px, covariance.diagonal(axis1=1, axis2=2)
