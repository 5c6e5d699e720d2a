"""Pool a result's counts into rings of elements, and split them into independent halves."""

import numpy as np
import xarray as xr

from .._support.labels import steps
from .layers import LAYERS, Array, Half
from .moving import in_pixels, move
from .psf_estimates import FEWEST_DETECTORS
from .scan_psf import aligned_counts, focus_shares

_RINGS = 3  # more tell haze from focus no better
_SEEN = 0.7  # a reassigned pixel counts if this much of it was scanned


def split_counts(data: xr.Dataset, sigma: float) -> tuple[list[Half], dict[int, Array]]:
    """Return two halves of the counts, and each ring's share of a spot of each width.

    `data` holds the used detectors alone, and `sigma` is the PSF's, in the unit of y and x.
    """
    images = aligned_counts(data, data["shift"])
    focus = focus_shares(images, sigma / steps(data))
    if focus is None:
        focus = np.maximum(images.sum((1, 2)), 1e-30)
    focus = focus / focus.sum()
    is_array = len(focus) >= FEWEST_DETECTORS
    # Elements with like shares say the same about the layers, so their sum loses nothing.
    rings = np.array_split(np.argsort(-focus), min(_RINGS, len(focus) // 2) if is_array else 1)
    # A spot that is g times as wide has the g²-th root of the shares.
    shares = {}
    for width in {width for spots in LAYERS for width in spots}:
        share = focus ** (1 / width**2)
        shares[width] = np.array([share[ring].sum() for ring in rings]) / share.sum()

    scanned = np.pad(data["visits"].values > 0, 1)
    moved = move(np.tile(scanned, (len(images), 1, 1)), in_pixels(data, data["shift"]))
    pooled = [_pooled(images[r], moved[r, 1:-1, 1:-1] > _SEEN, focus[r]) for r in rings]
    counts, noise, seen = np.array(pooled).swapaxes(0, 1)
    if "ism_stretches" in data:
        # Blinking shakes all elements together, so only halves of the time are independent in the
        # rings' sum. The stretches also have the drift undone, which `counts` has not.
        ism, ism_noise = sum_and_noise(data["ism_stretches"].values)
        counts += shares[1][:, None, None] * (ism - images.sum(0))
        noise += shares[1][:, None, None] * (ism_noise - noise.sum(0))
    weights = [seen, seen]
    if len(images) == 1:  # each half gets every other pixel
        is_black = np.indices(seen.shape).sum(0) % 2 == 0
        weights = [seen * is_black, seen * ~is_black]
    halves = zip((counts + noise, counts - noise), weights, strict=True)
    return [Half(*np.array(half, np.float32)) for half in halves], shares


def _pooled(images: Array, seen: Array, focus: Array) -> tuple[Array, Array, Array]:
    """Return a ring's counts, a sample of their noise, and the share of the ring that was seen."""
    part = seen * (focus / focus.sum())[:, None, None]
    share_seen = part.sum(0)
    made_up = np.divide(1, share_seen, out=np.zeros(share_seen.shape), where=share_seen > 0)
    counts = (images * seen).sum(0) * made_up
    # Every other element against the rest: the sample cancels, and as much noise is left.
    left_over = images * seen - part * counts
    return counts, (left_over[::2].sum(0) - left_over[1::2].sum(0)) * made_up, share_seen


def sum_and_noise(stretches: Array) -> tuple[Array, Array]:
    """Return the sum of (stretch, y, x), and the difference between two halves of them."""
    # In the order + - - +, so that a steady change in time cancels too.
    sign = np.resize([1.0, -1.0, -1.0, 1.0], len(stretches))
    sign -= sign.mean()
    return stretches.sum(0), np.tensordot(sign / sign.std(), stretches, 1)
