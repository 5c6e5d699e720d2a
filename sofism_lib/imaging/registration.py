"""Align noisy images of one sample with each other, and say how well each shift is known."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .moving import move

SIGMA_PX = 1.5  # of the Laplacian of Gaussian, which drops both haze and shot noise
SMALLEST = 6  # pixels along each axis


def tukey(position: NDArray[Any], fraction: float = 0.2) -> NDArray[np.float64]:
    """Return a Tukey window at positions from 0 to 1, and zero outside them."""
    ramp = np.clip(np.minimum(position, 1 - position) * 2 / fraction, 0, 1)
    return np.sin(np.pi / 2 * ramp) ** 2


def align(
    images: NDArray[Any], members: NDArray[np.bool_], start_px: NDArray[np.float64], rounds: int = 4
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Register each image against the aligned sum of the other `members`, several times over.

    The images are moved before they are windowed, so the window pulls no shift towards zero.

    Parameters
    ----------
    images : (image, y, x)
    start_px : (image, 2)
        The first guess.

    Returns
    -------
    shift_px : (image, 2)
        Where each image lies, up to a common offset.
    covariance : (image, 2, 2)
        In pixels².
    """
    images = np.asarray(images, float)
    features = ndimage.gaussian_laplace(images, SIGMA_PX, mode="nearest", axes=(1, 2))
    light = np.abs(images.sum((1, 2))) * members + 1e-30
    share, shift = (light / light.sum())[:, None, None], start_px.astype(float)
    for _ in range(rounds):
        window = _windows(shift, images.shape[1:])
        moved = move(features, shift) * window
        # An image is kept out of its own reference, where its noise would match itself.
        own, cover = moved * members[:, None, None], window * share
        others = (own.sum(0) - own) / (cover.sum(0) - cover + 0.05) * window
        step, covariance = _peak(fft.rfft2(moved) * fft.rfft2(others).conj(), images.shape[1:])
        shift += step * (1 - share[:, 0])  # the others come to meet it
    return shift, covariance


def _windows(shift_px: NDArray[np.float64], shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Return a window over the part of each moved image that was really scanned."""
    sides = []
    for shift, size in zip(shift_px.T[:, :, None], shape, strict=True):
        low, high = np.maximum(-shift, 0) - 0.5, size - 0.5 - np.maximum(shift, 0)
        sides.append(tukey((np.arange(size) - low) / np.maximum(high - low, 1), 0.3))
    return sides[0][:, :, None] * sides[1][:, None, :]


def _peak(cross: NDArray[Any], shape: tuple[int, ...]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Find the top of each cross-correlation, given as its spectrum, and the top's covariance.

    scikit-image finds the same top, but gives no error and cannot prefer a peak nearby.
    """
    ky, kx = 2 * np.pi * fft.fftfreq(shape[0])[:, None], 2 * np.pi * fft.rfftfreq(shape[1])
    k = np.stack(np.broadcast_arrays(ky, kx)).reshape(2, -1)
    kk = (k[:, None] * k).reshape(4, -1)
    twice = np.where(kx > 0, 2.0, 1.0)  # half of the spectrum stands for the other half too

    def turned(step: NDArray[Any]) -> NDArray[Any]:
        y, x = step.T[:, :, None, None]
        return (cross * np.exp(1j * ky * y) * (twice * np.exp(1j * kx * x))).reshape(len(cross), -1)

    # Jump to the highest peak only if it stands clear of the present place; noise has peaks too.
    lags = np.stack(np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), -1)
    allowed = (np.abs(lags) <= np.array(shape) / 3).all(-1)
    surface = fft.irfft2(cross, shape)[:, allowed] * np.prod(shape)
    step = lags[allowed][surface.argmax(1)]
    noise = np.sqrt((turned(step).imag ** 2).sum(1))
    step[surface.max(1) - surface[:, 0] < 3 * noise] = 0
    for _ in range(3):  # Newton's method
        terms = turned(step)
        curvature, axes = np.linalg.eigh(np.einsum("nk,ck->nc", terms.real, kk).reshape(-1, 2, 2))
        # Along a straight filament the top is a ridge, on which a step must stay finite.
        curvature = np.maximum(np.abs(curvature), 0.03 * np.abs(curvature).max(1)[:, None] + 1e-100)
        inverse = np.einsum("nij,nj,nkj->nik", axes, 1 / curvature, axes)
        step += np.clip(np.einsum("nij,jk,nk->ni", inverse, k, -terms.imag, optimize=True), -1, 1)
    # At the top, whatever is left of the spectrum's imaginary part is noise.
    scatter = np.einsum("nk,ck->nc", terms.imag**2, kk).reshape(-1, 2, 2)
    covariance = _WINDOW_COST * inverse @ scatter @ inverse
    return step, np.where(np.any(cross, (1, 2), keepdims=True), covariance, np.eye(2) * 1e6)


_WINDOW_COST = 1.4  # the window makes neighbouring frequencies share their noise
