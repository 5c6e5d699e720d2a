"""Filtered pair correlations summed over delays, and the tables that `_kernels.summed` needs."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels import summed as kernels
from .._kernels.modes import Modes
from .._kernels.summed import STRETCHES, Tables
from ..plan import Timing
from .binning import Binned
from .modes import removed_modes

Array = NDArray[np.float64]
_TOLERANCE = 1e-7  # on the weights, relative
_LOWEST_EXPONENT = -100  # keeps clear of denormal numbers, which are slow


class Weights(NamedTuple):
    """The weight of each delay from 1 to `delays` bins: flat, or Σ amplitude · exp(-τ / time)."""

    delays: int
    decays: tuple[tuple[float, float], ...] = ()  # (amplitude, time in bins)

    def values(self, bins: float) -> Array:
        """Return the weights from one bin to the last, for a trace of `bins`."""
        if not self.decays:
            return np.ones(self.delays)
        lags = np.arange(1, self.delays + 1)
        terms = [amplitude * np.exp(-lags / time) for amplitude, time in self.decays]
        # Decaying weights count every photon pair by its delay alone, and so fall with N - τ.
        return np.sum(terms, axis=0) * (1 - lags / bins)


def from_zero(values: Array, timing: Timing) -> Array:
    """Put the weight of zero delay first, as a share of the next delay's."""
    return np.append(timing.zero_weight * values[0], values)


def pair_sums(binned: Binned, timing: Timing, weights: Weights) -> tuple[Array, Array]:
    """Return Σ_τ w(τ) (C_ij + C_ji) as (dwell, pair i < j, stretch); stretches add up to it.

    Also returns the photons, as (dwell, detector, stretch).
    """
    return kernels.pair_sums(*binned[:4], *_tables(timing, weights))


def _exponentials(bins: int, weights: Weights) -> tuple[Array, Array]:
    """Return scales and rates such that Σ scale · exp(rate · τ) = w(τ) / (N - τ), if any do."""
    if decays := list(weights.decays):
        if len(decays) % 2:  # the kernel takes them in twos
            decays.append((0.0, 1.0))
        amplitudes, times = np.transpose(decays)
        return amplitudes / bins, -1 / times
    # 1 / x is the integral of exp(-s x) over s. Two Gauss-Laguerre nodes usually give it.
    left = bins - np.arange(1.0, weights.delays + 1)
    for count in (2, 4):
        nodes, sizes = np.polynomial.laguerre.laggauss(count)
        sizes, rates = sizes * np.exp(nodes) / left.mean(), nodes / left.mean()
        inverse = np.exp(-np.outer(left, rates)) @ sizes
        if np.abs(inverse * left - 1).max() < _TOLERANCE:
            return sizes * np.exp(-rates * bins), rates
    return np.zeros(0), np.zeros(0)  # the delays span much of the trace


def _stretch_edges(weight: Array, bins: int) -> NDArray[np.int64]:
    """Cut a trace into stretches of as many pairs. The last is longer: it has fewer partners."""
    last_partner = np.minimum(weight.size - 1, np.arange(bins)[::-1])
    pairs = np.cumsum(np.cumsum(weight)[last_partner])
    edges = np.searchsorted(pairs, np.linspace(0, pairs[-1], STRETCHES + 1))
    edges[0], edges[-1] = 0, bins
    return edges


@lru_cache(maxsize=4)
def _tables(timing: Timing, weights: Weights) -> tuple[Modes, Tables]:
    bins, last = timing.bins, weights.delays
    modes = removed_modes(bins, timing.bin_us, timing.highpass_hz)
    weight = from_zero(weights.values(bins), timing) / (bins - np.arange(last + 1))
    scales, rates = _exponentials(bins, weights)
    powers = np.exp(np.maximum(np.outer(rates, np.arange(bins + 1)), _LOWEST_EXPONENT))
    if scales.size:
        # The filter's terms all but cancel the raw pairs, so both must take the very same weights.
        weight[1:] = scales @ powers[:, 1 : last + 1]
    edges = _stretch_edges(weight, bins)
    ahead = convolve(modes.shapes[::-1], weight)[:bins][::-1]
    partners, overlaps = [], []
    for begin, end in pairwise(edges):
        table = convolve(modes.shapes[begin:end], weight)[: bins - begin]
        table[: end - begin] += ahead[begin:end]
        partners.append(table)
        overlaps.append(np.einsum("tn,tm->nm", modes.shapes[begin : begin + len(table)], table))
    rows = np.cumsum([0, *map(len, partners)])
    joined = np.ascontiguousarray(np.concatenate(partners))
    return modes, Tables(weight, scales, powers, edges, rows, joined, np.array(overlaps))


def convolve(columns: Array, weight: Array) -> Array:
    """Return the full convolution of each column with `weight`."""
    # scipy.signal has this, but importing it would slow the start of every command.
    size = len(columns) + weight.size - 1
    room = 1 << size.bit_length()
    spectrum = np.fft.rfft(columns, room, axis=0) * np.fft.rfft(weight, room)[:, None]
    return np.fft.irfft(spectrum, room, axis=0)[:size]
