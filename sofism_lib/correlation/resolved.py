"""Filtered correlations at every delay. `_kernels.resolved` has the algebra."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._kernels import resolved as kernels
from .._kernels.modes import Modes, padded
from .._kernels.raw import FLOATS
from ..plan import Timing
from .binning import Binned
from .modes import mode_norms, removed_modes


def pair_curves(binned: Binned, timing: Timing, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return C_ij + C_ji as (dwell, pair i < j, delay), with zeros after the last delay."""
    dwells, width = binned.gain.shape
    pairs = width * (width - 1) // 2
    out = np.empty((dwells, pairs, padded(timing.delays + 1, FLOATS)), dtype)
    kernels.pair_curves(*binned[:4], *_tables(timing), out)
    return out


def total_curves(binned: Binned, timing: Timing, coarse: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return Σ_{i≠j} C_ij and Σ_i C_ii, as (dwell, 2, delay), without forming any pair.

    Also returns the filtered sum of all detectors, as (dwell, time) in steps of `coarse` bins.
    """
    curves, traces, slow = kernels.total_curves(*binned[:4], *_tables(timing), coarse)
    return curves, traces - np.einsum("dm,mt->dt", slow, _coarse_shapes(timing, coarse))


@lru_cache(maxsize=8)
def _coarse_shapes(timing: Timing, coarse: int) -> NDArray[np.float64]:
    modes = _tables(timing)[0]
    whole = modes.shapes[: timing.bins // coarse * coarse, : modes.omega.size]
    return whole.reshape(-1, coarse, modes.omega.size).sum(1).T.copy()


@lru_cache(maxsize=8)
def _tables(timing: Timing) -> tuple[Modes, NDArray[np.float64]]:
    """Return the modes, and (mode, delay, 4): cos ωτ, sin ωτ, φ(τ) and the sine to match φ."""
    modes = removed_modes(timing.bins, timing.bin_us, timing.highpass_hz)
    angle = np.outer(modes.omega, np.arange(timing.delays + 1))
    half_on = angle + modes.omega[:, None] / 2
    norm = mode_norms(modes.omega.size, timing.bins)[:, None]
    turns = [np.cos(angle), np.sin(angle), norm * np.cos(half_on), norm * np.sin(half_on)]
    return modes, np.stack(turns, axis=-1)
