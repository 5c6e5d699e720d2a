"""Turn a correlation curve into weighted points, and make a first fit to them."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .models import Array

FEWEST_BLOCKS = 4  # the scatter of fewer says too little about the noise
_GROUPS_IN_AN_E_FOLD = 10  # so each group of delays is about a tenth as wide as it is late


class Points(NamedTuple):
    """A curve averaged over groups of delays that widen as they grow, and weighted by its noise.

    Noise is shared between neighbouring delays, so without the groups the long tail would count
    many times over.
    """

    average: Array  # (delay, point): takes a curve to weighted points
    values: Array  # (point,)
    scatter: Array  # (block, point): each block less the mean


def weighted_points(curve: xr.DataArray, blocks: xr.DataArray, lags: NDArray[np.int64]) -> Points:
    """Group and weight a curve, given the independent blocks (block, delay) whose mean it is."""
    label = np.floor(_GROUPS_IN_AN_E_FOLD * np.log(lags + 0.5))
    belongs = label[:, None] == np.unique(label)
    average = belongs / belongs.sum(0)
    count = blocks.sizes["block"]
    scatter = (blocks.values - blocks.values.mean(0)) @ average
    variance = (scatter**2).sum(0) / max(count - 1, 1)
    error = np.sqrt(variance / count)
    if count < FEWEST_BLOCKS or not error.all():  # the noise is not known: weight all alike
        error = np.full(error.size, np.abs(curve.values).max() or 1.0)
    return Points(average / error, curve.values @ average / error, scatter / error)


def equal_points(curve: xr.DataArray, blocks: xr.DataArray) -> Points:
    """Take every delay as a point, and weight all alike: by their mean noise, if that is known."""
    scatter = blocks.values - blocks.values.mean(0)
    count = len(scatter)
    error = np.sqrt((scatter**2).mean() / max(count - 1, 1))
    if count < FEWEST_BLOCKS or not error:
        error = np.abs(curve.values).max() or 1.0
    return Points(np.eye(curve.size) / error, curve.values / error, scatter / error)


class GridFit(NamedTuple):
    """The best few of many shapes."""

    rows: NDArray[np.int64]  # (component,)
    amplitudes: Array  # (component,)


def best_of_grid(shapes: Array, always: Array, values: Array, components: int) -> GridFit | None:
    """Return which rows of `shapes` fit best with positive amplitudes, if any do.

    The rows of `always` take part in every fit, with any sign.
    """
    choices = np.array(list(combinations(range(len(shapes)), components)))
    fixed = np.broadcast_to(always, (len(choices), *always.shape))
    terms = np.concatenate([shapes[choices], fixed], axis=1)  # (choice, term, point)
    amplitudes = values @ np.linalg.pinv(terms)
    fitted = np.einsum("ct,ctp->cp", amplitudes, terms)
    misfit = ((fitted - values) ** 2).sum(1)
    amplitudes = amplitudes[:, :components]
    misfit[(amplitudes <= 0).any(1)] = np.inf
    best = misfit.argmin()
    return GridFit(choices[best], amplitudes[best]) if np.isfinite(misfit[best]) else None
