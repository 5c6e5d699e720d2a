"""Traces at full time resolution, and the sums over their spectra."""

import numpy as np

from .jit import Array, kernel


@kernel
def summed_traces(time: Array, detector: Array, first: Array, weight: Array, bins: int) -> Array:
    """Return each dwell's sum over detectors as (dwell, bin). `weight` is (dwell, detector)."""
    traces = np.zeros((len(weight), bins), np.float32)
    for dwell in range(len(weight)):
        trace, own = traces[dwell], weight[dwell]
        for n in range(np.uint64(first[dwell]), np.uint64(first[dwell + 1])):
            trace[np.uint32(time[n])] += own[detector[n]]
    return traces


@kernel
def sum_spectra(waves: Array, follows: Array) -> tuple[Array, Array, Array, Array]:
    """Sum the power of (trace, frequency), the products of neighbours, and the squares of both.

    `follows` (trace,) marks the traces that are multiplied with the one before.
    """
    size = waves.shape[1]
    power, squares, echo_squares = np.zeros(size), np.zeros(size), np.zeros(size)
    real, imaginary, before = np.zeros(size), np.zeros(size), np.zeros(size)
    for n in range(len(waves)):
        now, last, counted = waves[n], waves[max(n - 1, 0)], 1.0 * follows[n]
        for k in range(size):
            own = np.float64(now[k].real ** 2 + now[k].imag ** 2)
            power[k] += own
            squares[k] += own * own
            echo_squares[k] += counted * own * before[k]
            before[k] = own
        for k in range(size):
            product = now[k] * np.conj(last[k])
            real[k] += counted * product.real
            imaginary[k] += counted * product.imag
    return power, squares, real + 1j * imaginary, echo_squares
