"""Lean noisy shifts on the detector array's lattice, of which they are an image."""

import numpy as np
from numpy.typing import NDArray

from .registration import Array, shrunk


def follow_lattice(
    positions: Array, used: NDArray[np.bool_], pixel: Array, shift: Array, covariance: Array
) -> tuple[Array, NDArray[np.bool_]]:
    """Return shifts that lean on a map of the lattice, and which elements do not fit it."""
    y, x = positions.T
    one, nil = np.ones(y.size), np.zeros(y.size)
    offset = [[one, nil], [nil, one]]
    maps = {  # each map's terms, and the misfit that its freedom must save
        "turned": ([[y, x], [-x, y]], 0),
        "mirrored": ([[y, -x], [x, y]], 0),
        "sheared": ([[y, nil], [x, nil], [nil, y], [nil, x]], 14),
    }
    whiten = np.linalg.inv(np.linalg.cholesky(covariance + 0.01**2 * np.eye(2)))
    fits = [
        _fit(np.transpose(offset + terms) / pixel[:, None], shift, whiten, used)
        for terms, _ in maps.values()
    ]
    # Optics do not flatten the array. A flat map means that a straight filament hid one direction.
    longest, shortest = np.linalg.svd(fits[2][0] - fits[2][0].mean(0))[1]
    fits[2] = fits[2] if shortest > 0.35 * longest else fits[0]
    typical = max(min(np.median(misfit[used]) for _, misfit in fits) / 1.4, 1)
    costs = [np.minimum(misfit[used] / typical, 12).sum() for _, misfit in fits]
    fitted, misfit = fits[np.argmin(np.add(costs, [price for _, price in maps.values()]))]
    miss = shift - fitted
    pitch = np.linalg.norm(np.linalg.lstsq(positions - positions.mean(0), fitted)[0], 2)
    off = (misfit > 25 * typical) & (np.hypot(*miss.T) > max(0.4 * pitch, 0.25))
    # A real PSF bends the lattice a little. Each element keeps as much of its own shift as that
    # bending, measured over all of them, outweighs its noise.
    bending = max(np.median((miss**2).sum(1)[used]) / 1.4 * (1 - 2 / typical), 1e-9)
    return np.where(off[:, None], shift, fitted + shrunk(miss, covariance, bending)), off


def _fit(terms: Array, shift: Array, whiten: Array, used: NDArray[np.bool_]) -> tuple[Array, Array]:
    """Fit terms (detector, axis, term) with little heed to outliers. Return the fit and each χ²."""
    rows, values, weight = whiten @ terms, whiten @ shift[..., None], used * 1.0
    for _ in range(5):
        root = np.sqrt(weight)[:, None, None]
        found = np.linalg.lstsq((rows * root).reshape(-1, terms.shape[2]), (values * root).ravel())[
            0
        ]
        misfit = ((rows @ found - values[..., 0]) ** 2).sum(1)
        weight = used / (1 + misfit / (6 * max(np.median(misfit[used]), 1.4)))
    return terms @ found, misfit
