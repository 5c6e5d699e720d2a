"""Align noisy images of one sample with each other, and say how well each shift is known.

scikit-image registers two images, and gives no error. Here each image is held against the aligned
sum of all the others, which is far less noisy than any one of them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .moving import move

SMALLEST = 6  # pixels along each axis
_LARGEST = 320
_SIGMAS_PX = (4.2, 3.0, 2.1, 1.5)  # of the Laplacian of Gaussian, which drops haze and shot noise
_GOOD_PX = 0.1

Array = NDArray[np.float64]


def tukey(position: NDArray[Any], fraction: float = 0.2) -> Array:
    """Return a Tukey window at positions from 0 to 1, and zero outside them."""
    # scipy.signal has one, but importing it would slow the start of every command.
    ramp = np.clip(np.minimum(position, 1 - position) * 2 / fraction, 0, 1)
    return np.sin(np.pi / 2 * ramp) ** 2


def shrunk(shift: Array, covariance: Array, prior_px2: float) -> Array:
    """Pull shifts towards zero along any direction in which they are known worse than the prior."""
    kept: Any = np.linalg.solve(covariance + prior_px2 * np.eye(2), prior_px2 * shift[..., None])
    return kept[..., 0]


def filled(images: Array, missing: NDArray[np.bool_]) -> Array:
    """Give the missing pixels of (..., y, x) the values of the nearest scanned ones."""
    if not missing.any():
        return images
    y, x = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return images[..., y, x]


def brightest_part(image: NDArray[Any]) -> tuple[slice, ...]:
    """Return the rows and columns to register on. More of a large image would add only cost."""
    part = []
    for axis in (0, 1):
        size = min(image.shape[axis], _LARGEST)
        first = int(np.convolve(image.sum(1 - axis), np.ones(size), "valid").argmax())
        part.append(slice(first, first + size))
    return tuple(part)


def whole_shifts(images: Array, references: Array) -> Array:
    """Return where each image lies against its reference, to a pixel; 0 if no peak stands out."""
    shape = images.shape[1:]
    window = np.outer(*(tukey((np.arange(size) + 0.5) / size, 0.5) for size in shape))
    own, other = (
        _features(part, min(2.0, min(shape) / 8)) * window for part in (images, references)
    )
    cross = fft.rfft2(own) * fft.rfft2(other).conj()
    lags = np.stack(np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), -1)
    allowed = np.all(np.abs(lags) <= np.array(shape) / 3, axis=-1)
    surface = fft.irfft2(cross, shape)[:, allowed]
    # Noise has peaks too, but not much higher than the surface's own spread.
    clear = surface.max(1) - surface[:, 0] > 2.5 * surface.std(1)
    return lags[allowed][surface.argmax(1)] * clear[:, None]


def align(
    images: Array,
    members: NDArray[np.bool_],
    start_px: Array,
    steady: Callable[[Array, Array], Array] = lambda shift, covariance: shift,
) -> tuple[Array, Array]:
    """Register each image against the aligned sum of the other `members`, from coarse to fine.

    The finest scale that the noise allows gives the answer.

    Parameters
    ----------
    images : (image, y, x)
    start_px : (image, 2)
        The first guess.
    steady : callable
        Improves shifts, given their covariance, before each finer scale.

    Returns
    -------
    shift_px : (image, 2)
        Where each image lies, up to a common offset.
    covariance : (image, 2, 2)
        In pixels².
    """
    light = np.abs(images.sum((1, 2))) + 1e-30
    share, guess = light / light[members].sum(), start_px
    best: Any = None
    for sigma in [s for s in _SIGMAS_PX if s <= min(images.shape[1:]) / 8] or [1.0]:
        features = _features(images, sigma)
        shift = guess - np.average(guess, 0, share * members)
        for _ in range(3):
            shift, covariance = _refine(features, share, members, shift, sigma)
        guess = steady(shift, covariance)
        error = np.sqrt(np.median(np.linalg.eigvalsh(covariance[members])[:, 1]))
        # A large error is itself uncertain, so there a finer scale must be clearly better.
        if best is not None and error * (1.15 if error > 0.5 else 1) > max(best[0], _GOOD_PX):
            break
        best = error, shift, covariance
    return best[1:]


def _features(images: Array, sigma_px: float) -> Array:
    """Return the Laplacian of Gaussian. Slopes run on past the edge, lest it be a feature."""
    edge = int(3 * sigma_px) + 1
    wider = np.pad(images, [(0, 0), (edge, edge), (edge, edge)], "reflect", reflect_type="odd")
    smooth = ndimage.gaussian_filter(wider, sigma_px, radius=edge - 1, axes=(1, 2))
    return ndimage.laplace(smooth, axes=(1, 2))[:, edge:-edge, edge:-edge]


def _refine(
    features: Array, share: Array, members: NDArray[np.bool_], shift: Array, sigma_px: float
) -> tuple[Array, Array]:
    """Take one least-squares step, after Lucas and Kanade. A window pulls it nowhere."""
    moved, scanned = move(features, shift), _scanned(shift, features.shape[1:], sigma_px)
    # An image is kept out of its own reference, where its noise would match itself.
    own, cover = (scanned * weight[:, None, None] for weight in (members, members * share))
    own, others = own * moved, cover.sum(0) - cover
    reference = (own.sum(0) - own) / (others + 1e-9)
    weight = (scanned * others).reshape(len(moved), 1, -1)
    slope, own_slope = (
        np.stack([np.gradient(part, axis=axis) for axis in (1, 2)], 1).reshape(len(moved), 2, -1)
        for part in (reference, moved)
    )
    reference, moved = reference.reshape(weight.shape), moved.reshape(weight.shape)
    weighted = weight * reference
    scale = (weighted * moved).sum(2) / ((weighted * reference).sum(2) + 1e-300)
    pull = weight * slope * (moved - scale[:, :, None] * reference)
    curvature = (weight * slope) @ slope.mT * share[:, None, None]
    # Along a straight filament nothing holds an image, and a step must stay finite.
    size = np.trace(curvature, axis1=1, axis2=2)[:, None, None] + 1e-100
    step = -np.linalg.solve(curvature + 0.01 * size * np.eye(2), pull.sum(2, keepdims=True))[..., 0]
    # The reference's noise adds to the curvature, but only what the images share holds them.
    shared = ((weight * slope) @ own_slope.mT)[members].sum(0)
    held, axes = np.linalg.eigh((shared + shared.T) / 2)
    loose = (axes / np.maximum(held, 1e-3 * size[members].sum())) @ axes.T
    loose = loose * (size[members].sum() / size)
    covariance = 2 * np.pi * sigma_px**2 * loose @ pull @ pull.mT @ loose  # noise is that smooth
    covariance += np.where(np.any(pull, (1, 2), keepdims=True), 1e-6, 1e6) * np.eye(2)
    # The others come to meet a member, so it goes only its part of the way.
    return shift + np.clip(step, -sigma_px, sigma_px) * (1 - share * members)[:, None], covariance


def _scanned(shift_px: Array, shape: tuple[int, ...], sigma_px: float) -> Array:
    """Return a window over the part of each moved image that lies clear of the scan's edge."""
    sides = []
    for shift, size in zip(shift_px.T[:, :, None], shape, strict=True):
        source = np.arange(size) + shift
        sides.append(np.clip(np.minimum(source, size - 1 - source) / sigma_px - 0.75, 0, 1))
    return sides[0][:, :, None] * sides[1][:, None, :]
