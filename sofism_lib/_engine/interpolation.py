"""Move images by fractions of a pixel, with bicubic interpolation.

Each dwell's values are spread straight onto the pixels where they belong, so the images of the
single detector pairs are never stored. Past the scan's edge, the edge's values carry on.
"""

from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._kernels import bicubic as kernels
from .._kernels.bicubic import Strip
from .._support.errors import InputError
from .._support.labels import in_order, steps
from ..reference import bicubic

_FARTHEST_PX = 1e6  # the kernels' indices must not overflow
_TAPS = np.arange(-1, 3)  # the pixels that a cubic passes through, against the one before


def _taps(shift_px: NDArray[np.float64]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return the first source pixel's offset and the four weights."""
    whole = np.floor(shift_px)
    distance = (shift_px - whole)[..., None] - _TAPS
    return whole.astype(np.int64) + _TAPS[0], bicubic(distance)


def in_pixels(data: xr.Dataset | xr.DataArray, shift: xr.DataArray) -> NDArray[np.float64]:
    """Return shifts or drifts as a plain array (..., 2), in the pixels of data in order."""
    shift = in_order(shift, "axis")
    if "detector" in shift.dims:
        if lacking := sorted(set(data["detector"].values) - set(shift["detector"].values)):
            raise InputError(f"There is no shift for detector {lacking[0]}. Measure them again.")
        shift = shift.sel(detector=data["detector"].values)
    return per_pixel(shift.values, data)


def per_pixel(vectors: NDArray[Any], data: xr.Dataset | xr.DataArray) -> NDArray[np.float64]:
    """Return vectors (..., 2) in the pixels of data in order."""
    pixels = vectors / steps(data)
    if not (np.abs(pixels) < _FARTHEST_PX).all():
        raise InputError("A shift or drift is not a finite number. Measure it again.")
    return pixels


def tuples(detectors: int, order: int) -> NDArray[np.int64]:
    """Return all pairs or triples of distinct detectors, in the kernels' order."""
    return np.array(list(combinations(range(detectors), order)), np.int64).reshape(-1, order)


def midpoints(shift_px: NDArray[Any], order: int = 2) -> NDArray[Any]:
    """Return the shift of each pair (the paper's Eq. 2) or triple (its Eq. S10)."""
    return shift_px[tuples(len(shift_px), order)].mean(1)


def move(images: NDArray[Any], shift_px: NDArray[np.float64]) -> NDArray[np.float64]:
    """Move each of (image, y, x) by minus its shift, (image, 2), which undoes that shift."""
    first, weights = _taps(shift_px)
    return kernels.move(np.ascontiguousarray(images, float), first, weights)


def move_stack(images: NDArray[Any], shift_px: NDArray[np.float64]) -> NDArray[Any]:
    """Do what `move` does to images (y, x, ...) that share one shift, in their own precision."""
    from scipy.sparse import csr_array

    for first, weights in zip(*_taps(shift_px), strict=True):
        size, taps = len(images), _TAPS.size
        sources = np.clip(np.arange(size)[:, None] + first + range(taps), 0, size - 1)
        rows = np.tile(weights, size).astype(images.dtype), sources.ravel()
        matrix = csr_array((*rows, np.arange(size + 1) * taps), (size, size))
        images = (matrix @ images.reshape(size, -1)).reshape(images.shape).swapaxes(0, 1)
    return images


def rows_reached(pixel: NDArray[np.int64], shift_px: NDArray[Any], shape: tuple[int, int]) -> slice:
    """Return the rows onto which `spread` can put the dwells at `pixel`."""
    reach = int(np.abs(shift_px[:, 0]).max()) + _TAPS.size - 1
    low, high = pixel.min() // shape[1] - reach, pixel.max() // shape[1] + reach + 1
    return slice(max(low, 0), min(high, shape[0]))


def spread(
    values: NDArray[Any],
    pixel: NDArray[np.int64],
    scale: NDArray[np.float64],
    shift_px: NDArray[np.float64],
    group: NDArray[np.int64],
    strip: Strip,
    out: NDArray[Any],
) -> None:
    """Add some dwells' values to images that are moved by minus `shift_px`.

    Parameters
    ----------
    values : (dwell, channel, depth)
        A channel is a detector, a pair or a triple. The depth is at least that of `out`.
    pixel, scale : (dwell,)
        Where each dwell was scanned, and a factor on its values.
    shift_px, group : (channel, 2) and (channel,)
        Each channel's shift, and the image that it adds to.
    strip : Strip
        The pixels to fill. It must hold all of `rows_reached`.
    out : (slot, group, depth)
        Its depth is a multiple of `DEPTH`.
    """
    kernels.spread(values, pixel, scale, *_taps(shift_px), group, strip, out)
