"""Bicubic interpolation. Past the scan's edge, the edge's values carry on."""

from typing import NamedTuple

import numpy as np

from .jit import Array, inner, kernel
from .simd import add_to, load

DEPTH = 8  # a dwell's values for one channel come in multiples of this


class Strip(NamedTuple):
    """Some rows of an image."""

    top: int
    image_rows: int
    slot: Array  # (row, x): each pixel's index in the output; negative to skip it


@kernel
def move(images: Array, first: Array, weights: Array) -> Array:
    """Interpolate each image from four rows and four columns, which begin `first` away."""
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


@inner
def _targets(source: int, offset: int, size: int) -> tuple[int, int]:
    """Return the range of pixels p for which p + offset, held inside the image, is `source`."""
    low = 0 if source == 0 else max(source - offset, 0)
    return low, size if source == size - 1 else min(source - offset + 1, size)


@kernel
def spread(
    values: Array,
    pixel: Array,
    scale: Array,
    first: Array,
    weights: Array,
    group: Array,
    strip: Strip,
    out: Array,
) -> None:
    """Do what `move` does, but from each dwell outwards. See `_engine.interpolation`."""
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
                        for position in range(*_targets(column, column - x + kx, nx)):
                            slot = slots[(line - strip.top) * nx + position]
                            _add(out, slot * room + own, weight, values, source, depth)


@inner
def _add(out: Array, target: int, weight: float, values: Array, source: int, depth: int) -> None:
    k = 0
    while k < depth and target >= 0:
        add_to(out, target + k, weight * load(values, source + k, DEPTH))
        k += DEPTH
