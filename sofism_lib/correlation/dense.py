"""The paper's equations as they stand, on dense traces: slow, short, and the tests' yardstick."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .modes import transfer


def highpass(traces: ArrayLike, bin_us: float, cutoff_hz: float = 250.0) -> NDArray[np.float64]:
    """Filter traces of counts, (bin, ...), after appending their mirror image.

    Examples
    --------
    >>> highpass([1, 2, 6], bin_us=2.5, cutoff_hz=0).round(9)
    array([-2., -1.,  3.])
    """
    counts = np.asarray(traces, float)
    mirrored = np.concatenate([counts, counts[::-1]])
    gain = transfer(np.fft.rfftfreq(len(mirrored), bin_us * 1e-6), cutoff_hz)
    return np.fft.irfft(np.fft.rfft(mirrored.T) * gain).T[: len(counts)]


def dense_correlation(
    traces: ArrayLike, bin_us: float, delays: int, highpass_hz: float = 250.0
) -> NDArray[np.float64]:
    """Return C_ij(τ) of the paper's Eq. 1.

    Parameters
    ----------
    traces : array (bin, detector)
        Counts in one dwell.
    delays : int
        The last delay, in bins.

    Returns
    -------
    ndarray (delay, i, j)
        From zero delay, in counts² per bin².
    """
    delta = highpass(traces, bin_us, highpass_hz)
    n = len(delta)
    return np.array([delta[: n - lag].T @ delta[lag:] / (n - lag) for lag in range(delays + 1)])
