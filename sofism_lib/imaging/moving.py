"""Move images by fractions of a pixel, with bicubic interpolation.

Each dwell's values are spread straight onto the pixels where they belong, so the images of the
single detector pairs are never stored. Past the scan's edge, the edge's values carry on.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels.jit import kernel
from .._kernels.simd import add_to, load

DEPTH = 8  # a dwell's values for one channel come in multiples of this


class Strip(NamedTuple):
    """Some rows of an image."""

    top: int
    image_rows: int
    slot: NDArray[np.int64]  # (row, x): each pixel's index in the output; negative to skip it


def _taps(shift_px: NDArray[np.float64]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return the first source pixel's offset and four weights: Keys' cubic, as in MATLAB."""
    whole = np.floor(shift_px)
    d = np.abs((shift_px - whole)[..., None] - np.arange(-1, 3))
    weights = np.where(d <= 1, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)
    return whole.astype(np.int64) - 1, weights


def move(images: NDArray[Any], shift_px: NDArray[np.float64]) -> NDArray[np.float64]:
    """Move each of (image, y, x) by minus its shift, (image, 2), which undoes that shift."""
    first, weights = _taps(shift_px)
    return _move(np.ascontiguousarray(images, float), first, weights)


def rows_reached(pixel: NDArray[np.int64], shift_px: NDArray[Any], shape: tuple[int, int]) -> slice:
    """Return the rows onto which `spread` can put the dwells at `pixel`."""
    reach = int(np.abs(shift_px[:, 0]).max()) + 3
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
    _spread(values, pixel, scale, *_taps(shift_px), group, strip, out)


@kernel
def _move(images: Any, first: Any, weights: Any) -> Any:
    count, ny, nx = images.shape
    out, line = np.zeros(images.shape), np.empty(nx)
    for n in range(count):
        for y in range(ny):
            line[:] = 0.0
            for k in range(4):
                source = images[n, min(max(y + first[n, 0] + k, 0), ny - 1)]
                for x in range(nx):
                    line[x] += weights[n, 0, k] * source[x]
            for k in range(4):
                for x in range(nx):
                    out[n, y, x] += (
                        weights[n, 1, k] * line[min(max(x + first[n, 1] + k, 0), nx - 1)]
                    )
    return out


@kernel
def _targets(source: int, offset: int, size: int) -> tuple[int, int]:
    """Return the range of pixels p for which p + offset, held inside the image, is `source`."""
    low = 0 if source == 0 else max(source - offset, 0)
    return low, size if source == size - 1 else min(source - offset + 1, size)


@kernel
def _spread(
    values: Any, pixel: Any, scale: Any, first: Any, weights: Any, group: Any, strip: Any, out: Any
) -> None:
    ny, nx, channels, depth = strip.image_rows, strip.slot.shape[1], len(group), out.shape[2]
    slots, room = strip.slot.ravel(), out.shape[1] * depth
    for channel in range(channels):
        down, across, own = weights[channel, 0], weights[channel, 1], group[channel] * depth
        for dwell in range(pixel.size):
            row, column = divmod(pixel[dwell], nx)
            source = (dwell * channels + channel) * values.shape[2]
            y, x = row - first[channel, 0], column - first[channel, 1]
            inner = 0 < row < ny - 1 and 0 < column < nx - 1 and 3 <= y < ny and 3 <= x < nx
            for ky in range(4):
                along = scale[dwell] * down[ky]
                for kx in range(4):
                    weight = along * across[kx]
                    if inner:  # the usual case: one pixel, and no need to look for more
                        slot = slots[np.uint64((y - ky - strip.top) * nx + x - kx)]
                        _add(out, slot * room + own, weight, values, source, depth)
                        continue
                    for line in range(*_targets(row, row - y + ky, ny)):
                        for place in range(*_targets(column, column - x + kx, nx)):
                            slot = slots[(line - strip.top) * nx + place]
                            _add(out, slot * room + own, weight, values, source, depth)


@kernel
def _add(out: Any, target: int, weight: float, values: Any, source: int, depth: int) -> None:
    k = 0
    while k < depth and target >= 0:
        add_to(out, target + k, weight * load(values, source + k, DEPTH))
        k += DEPTH
