"""Move images by fractions of a pixel, with bicubic interpolation.

Each dwell's values are spread straight onto the pixels where they belong, so the images of the
single detector pairs are never stored. Past the scan's edge, the edge's values carry on.
"""

from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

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


class ImageStrip:
    """The rows of some reassigned images that one block of dwells can reach.

    Every pass from photons to images fills one for each block, and adds its `values` (point,
    image, depth) to the whole images at `points`. The points are the wanted pixels, in order.

    Parameters
    ----------
    wanted : (y, x) of bool
    pixel, shift_px : (dwell,) and (any, 2)
        Where the block's dwells lie, and shifts as long as any that they will be moved by.
    images, depth : int
        The depth is a multiple of `DEPTH`: time blocks, or delays.
    """

    def __init__(
        self,
        wanted: NDArray[np.bool_],
        pixel: NDArray[np.int64],
        shift_px: NDArray[np.float64],
        images: int,
        depth: int,
        dtype: DTypeLike = np.float64,
    ) -> None:
        ny, nx = wanted.shape
        reach = int(np.abs(shift_px[:, 0]).max()) + _TAPS.size - 1
        top = max(pixel.min() // nx - reach, 0)
        inside = wanted[top : pixel.max() // nx + reach + 1]
        before, count = np.count_nonzero(wanted[:top]), np.count_nonzero(inside)
        slot = np.where(inside, inside.cumsum().reshape(-1, nx) - 1, -1)
        self._strip = Strip(int(top), ny, slot)
        self.points = slice(before, before + count)
        self.values = np.zeros((count, images, depth), dtype)

    def add(
        self,
        values: NDArray[Any],
        pixel: NDArray[np.int64],
        scale: NDArray[np.float64],
        shift_px: NDArray[np.float64],
        image: int | NDArray[np.int64] = 0,
    ) -> None:
        """Add some dwells' values, moved by minus `shift_px`.

        Parameters
        ----------
        values : (dwell, channel, depth)
            A channel is a detector, a pair or a triple. The depth is at least the strip's.
        pixel, scale : (dwell,)
            Where each dwell was scanned, and a factor on its values.
        shift_px, image : (channel, 2) and (channel,)
            Each channel's shift, and the image that it adds to.
        """
        images = np.full(len(shift_px), image)
        kernels.spread(values, pixel, scale, *_taps(shift_px), images, self._strip, self.values)
