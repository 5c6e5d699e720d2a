"""Lean noisy shifts on the detector array's lattice, of which they are an image.

A misfit here is the χ² of one element's shift, which has two degrees of freedom.
"""

from typing import NamedTuple

import numpy as np

from .registration import Alignment, Array, Mask, shrunk

_MEAN_MISFIT, _MEDIAN_MISFIT = 2, 1.4  # of noise alone
_LEAST_ERROR_PX = 0.01  # so that no one bright element decides a fit
_ROUNDS = 5  # of fitting, each with less weight on the last one's outliers
_HALF_WEIGHT_MISFITS = 6  # an element that misses by this many medians counts half
_WORST_MISFIT = 12  # no element counts for more in the choice of a map; noise passes it 1 in 400
_PRICE_OF_SHEAR = 14  # the χ² that two more terms must save; by chance they do so 1 in 1,000
_FLATTEST = 0.35  # a sheared array's width over its length; found by trial
_OFF_MISFIT = 25  # five standard errors
_OFF_PITCHES = 0.4  # nearly halfway to a neighbour's place
_OFF_PX = 0.25  # a smaller miss hardly blurs the image


class OnLattice(NamedTuple):
    """Shifts that lean on the lattice."""

    shift_px: Array  # (detector, 2)
    off_lattice: Mask  # (detector,): these do not fit, and keep their measured shifts


class _Map(NamedTuple):
    """One way in which the optics may image the lattice, fitted to the shifts."""

    shift_px: Array  # (detector, 2)
    misfit: Array  # (detector,)
    price: float  # the misfit that its freedom must save


def follow_lattice(positions: Array, used: Mask, pixel: Array, measured: Alignment) -> OnLattice:
    """Return shifts that lean on a map of the lattice, and which elements do not fit it.

    `positions` is (detector, 2) in pitches, and `pixel` a pixel's two sides over its longer one.
    """
    maps = _fit_maps(positions, used, pixel, measured)
    # Where even the best map misses by more than the stated errors, those errors are scaled up.
    least_median = min(np.median(one.misfit[used]) for one in maps)
    excess = max(least_median / _MEDIAN_MISFIT, 1)

    def cost(one: _Map) -> float:
        return np.minimum(one.misfit[used] / excess, _WORST_MISFIT).sum() + one.price

    best = min(maps, key=cost)
    miss = measured.shift_px - best.shift_px
    miss_px = np.hypot(*miss.T)
    lattice_to_shift = np.linalg.lstsq(positions - positions.mean(0), best.shift_px)[0]
    pitch_px = np.linalg.norm(lattice_to_shift, 2)
    significant = best.misfit > _OFF_MISFIT * excess
    large = miss_px > max(_OFF_PITCHES * pitch_px, _OFF_PX)
    off_lattice = significant & large

    # A real PSF bends the lattice a little. Each element keeps as much of its own shift as that
    # bending, measured over all of them, outweighs its noise.
    scatter_px2 = np.median(miss_px[used] ** 2) / _MEDIAN_MISFIT
    not_from_noise = 1 - _MEAN_MISFIT / excess
    bending_px2 = max(scatter_px2 * not_from_noise, 1e-9)
    leaning = best.shift_px + shrunk(miss, measured.covariance, bending_px2)
    return OnLattice(np.where(off_lattice[:, None], measured.shift_px, leaning), off_lattice)


def _fit_maps(positions: Array, used: Mask, pixel: Array, measured: Alignment) -> list[_Map]:
    """Fit the lattice turned, mirrored and sheared. Each term is a shift's part (along y, x)."""
    y, x = positions.T
    one, nil = np.ones(y.size), np.zeros(y.size)

    def fit(*terms: list[Array], price: float = 0) -> _Map:
        with_offset = np.transpose([[one, nil], [nil, one], *terms])
        return _Map(*_robust_fit(with_offset / pixel[:, None], measured, used), price)

    turned = fit([y, x], [-x, y])
    mirrored = fit([y, -x], [x, y])
    sheared = fit([y, nil], [x, nil], [nil, y], [nil, x], price=_PRICE_OF_SHEAR)
    # Optics do not flatten the array. A flat map means that a straight filament hid one direction.
    length, width = np.linalg.svd(sheared.shift_px - sheared.shift_px.mean(0))[1]
    return [turned, mirrored, sheared] if width > _FLATTEST * length else [turned, mirrored]


def _robust_fit(terms: Array, measured: Alignment, used: Mask) -> tuple[Array, Array]:
    """Fit terms (detector, axis, term) with little heed to outliers. Return the fit and each χ²."""
    covariance = measured.covariance + _LEAST_ERROR_PX**2 * np.eye(2)
    in_errors = np.linalg.inv(np.linalg.cholesky(covariance))  # turns pixels into standard errors
    rows = in_errors @ terms
    values = (in_errors @ measured.shift_px[..., None])[..., 0]
    weight = np.where(used, 1.0, 0.0)
    for _ in range(_ROUNDS):
        root = np.sqrt(weight)[:, None]
        equations = np.concatenate(rows * root[..., None])
        found = np.linalg.lstsq(equations, (values * root).ravel())[0]
        misfit = ((rows @ found - values) ** 2).sum(1)
        usual = max(np.median(misfit[used]), _MEDIAN_MISFIT)
        weight = np.where(used, 1 / (1 + misfit / (_HALF_WEIGHT_MISFITS * usual)), 0.0)
    return terms @ found, misfit
