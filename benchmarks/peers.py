"""Other ways to correlate one dwell, given its counts as (bin, detector) float32."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sofism_lib.correlation import transfer

Counts = NDArray[np.float32]


def _filtered(counts: Counts) -> Counts:
    gain = transfer(np.arange(len(counts)) / (2 * len(counts) * 2.5e-6), 250).astype(np.float32)
    return fft.idct(fft.dct(counts, axis=0) * gain[:, None], axis=0)


def dense(counts: Counts, lags: int) -> Counts:
    """The baseline: the filter as a cosine transform, then one BLAS product for each delay."""
    delta, n = np.pad(_filtered(counts), [(0, lags - 1), (0, 0)]), len(counts)
    # One call for all delays: a loop of small products would hold Python's lock, and not scale.
    later = np.lib.stride_tricks.sliding_window_view(delta, n, axis=0).swapaxes(1, 2)
    return delta[:n].T @ later / (n - np.arange(lags, dtype=np.float32))[:, None, None]


def dense_fft(counts: Counts, lags: int) -> Counts:
    """The same by Fourier transforms, for the sums C_ij + C_ji alone."""
    n = len(counts)
    spectra = fft.rfft(_filtered(counts).T, fft.next_fast_len(n + lags, real=True))
    i, j = np.triu_indices(len(spectra), 1)
    both = spectra.real[i] * spectra.real[j] + spectra.imag[i] * spectra.imag[j]
    return 2 * fft.irfft(both)[:, :lags] / (n - np.arange(lags, dtype=np.float32))


def tttrlib_pairs(counts: Counts, lags: int) -> list[NDArray[np.float64]]:
    """tttrlib's correlator on each ordered pair, with one linear cascade and no filter."""
    import tttrlib

    times = [np.flatnonzero(trace).astype(np.uint64) for trace in counts.T]
    weights = [trace[lit].astype(float) for trace, lit in zip(counts.T, times, strict=True)]
    curves = []
    for i, j in np.argwhere(~np.eye(len(times), dtype=bool)):
        correlator = tttrlib.Correlator(n_bins=lags, n_casc=1)
        correlator.set_events(times[i], weights[i], times[j], weights[j])
        curves.append(correlator.get_corr())
    return curves
