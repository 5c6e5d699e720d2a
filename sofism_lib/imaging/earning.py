"""A correction must earn its place: moving images by mere noise would only blur them.

Errors can mislead where there are few photons, so a move is also put to a trial. The pixels are
split like a chessboard, whose two colours have independent noise. The move is measured on one
colour alone, and must then predict the other better than leaving the images where they are.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from .moving import move
from .registration import Array, Mask, brightest_part

SIGNIFICANT = 4.0  # standard errors, of the correction itself
BETTER = 3.0  # standard errors, by which it must raise the agreement of data that had no say in it

_FINEST_PX, _COARSEST_PX = 1.5, 6.0  # σ of the detail that is compared: less is noise, more is haze
_PIXELS_ALIKE = 2 * np.pi * _FINEST_PX**2  # the smoothing spreads a pixel's noise over this area
_SPREAD = [0.5, 1, 0.5]  # along both axes, this fills the other colour's pixels evenly
_SAMPLE_PX = 96  # so small a part of a bright image settles the matter, at far less cost
_CUBIC_REACH_PX = 3
_TINY = 1e-30


def agree_better(images: Array, measure: Callable[[Array], Array]) -> bool:
    """Return whether (image, y, x) agree better once moved by what `measure` finds in them.

    `measure` takes such images, and returns where each lies, as (image, 2) in pixels.
    """
    if max(images.shape[1:]) > 2 * _SAMPLE_PX:
        rows, columns = brightest_part(images.sum(0), _SAMPLE_PX)
        if _passes(images[:, rows, columns], measure):
            return True
    return _passes(images, measure)


def _passes(images: Array, measure: Callable[[Array], Array]) -> bool:
    is_white = np.indices(images.shape[1:]).sum(0) % 2 == 0
    white, black = _filled_from(images, is_white), _filled_from(images, ~is_white)
    light = np.abs(images.sum((1, 2))) + _TINY
    gain = variance = 0.0
    for seen, unseen in ((white, black), (black, white)):
        more_gain, more_variance = _gain(seen, unseen, measure(seen), light)
        gain, variance = gain + more_gain, variance + more_variance
        if gain > BETTER * np.sqrt(variance):
            return True
    return False


def _filled_from(images: Array, kept: Mask) -> Array:
    half = np.where(kept, images, 0.0)
    for axis in (1, 2):
        half = ndimage.convolve1d(half, _SPREAD, axis, mode="mirror")
    return half / 2


def _detail(images: Array) -> Array:
    fine = ndimage.gaussian_filter(images, _FINEST_PX, axes=(1, 2))
    return fine - ndimage.gaussian_filter(images, _COARSEST_PX, axes=(1, 2))


def _gain(seen: Array, unseen: Array, shift_px: Array, light: Array) -> tuple[float, float]:
    """Return the squared error that the shifts save in predicting `unseen`, and its variance."""
    share = (light / light.sum())[:, None, None]
    shift_px = shift_px - np.average(shift_px, axis=0, weights=light)
    miss_before = _detail(unseen - share * seen.sum(0))
    miss_after = _detail(unseen - _predicted(seen, shift_px, share))
    weight = 1 / share  # shot noise grows with the light
    gain = (weight * (miss_before**2 - miss_after**2)).sum()
    pull = 2 * weight * (miss_before - miss_after) * miss_after
    return float(gain), float(_PIXELS_ALIKE * (pull**2).sum())


def _predicted(images: Array, shift_px: Array, share: Array) -> Array:
    """Return what each image should show, given all that saw the same part of the sample."""
    margin = int(min(abs(shift_px).max(), max(images.shape[1:]))) + _CUBIC_REACH_PX

    def gathered(values: Array) -> Array:
        wider = np.pad(values, [(0, 0), (margin, margin), (margin, margin)])
        total = move(wider, shift_px).sum(0, keepdims=True).repeat(len(wider), 0)
        return move(total, -shift_px)[:, margin:-margin, margin:-margin]

    share_that_saw = np.maximum(gathered(share * np.ones(images.shape)), share)
    return share * gathered(images) / share_that_saw
