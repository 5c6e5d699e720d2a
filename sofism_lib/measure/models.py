"""What an exponential decay looks like after the analysis's bins and high-pass filter."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from .._support.errors import InputError
from ..correlation.modes import removed_modes

Array = NDArray[np.float64]

_FASTEST = 30.0  # decay times in a bin; a faster decay is taken as this, lest sinh overflow


class Traces(NamedTuple):
    """How the traces behind a correlation curve were binned, filtered and cut."""

    bin_us: float
    highpass_hz: float
    bins: int  # in each trace

    @classmethod
    def of(cls, curve: xr.DataArray) -> Self:
        """Read them from a curve's attributes."""
        try:
            about = curve.attrs
            return cls(
                float(about["bin_us"]), float(about["highpass_hz"]), int(about["trace_bins"])
            )
        except KeyError:
            raise InputError(
                f"The curve '{curve.name}' has lost its attributes bin_us, highpass_hz and "
                "trace_bins. Pass a curve as correlate() returned it, or copy its attrs."
            ) from None

    def lags(self, curve: xr.DataArray) -> NDArray[np.int64]:
        """Return a curve's delays in bins."""
        return np.rint(curve["delay"].values / self.bin_us).astype(int)


def filtered_decay(like: xr.DataArray, times_us: ArrayLike, amplitudes: ArrayLike) -> xr.DataArray:
    """Return the curve that the analysis gives, on average, for Σ amplitude · exp(-τ / time).

    Parameters
    ----------
    like : xarray.DataArray (delay,)
        A curve from `correlate`. The model passes through the same bins, filter and 1 / (N - τ).
    times_us : float or array_like (component,)
        The decay times, in µs. A time of 0 stands for white noise.
    amplitudes : float or array_like (component,)
        Their amplitudes, in the curve's unit.

    Returns
    -------
    xarray.DataArray (delay,)
        Labelled like `like`.
    """
    traces = Traces.of(like)
    times, sizes = np.atleast_1d(times_us), np.atleast_1d(amplitudes)
    if times.shape != sizes.shape or not (np.isfinite(times) & (times >= 0)).all():
        raise InputError(
            f"The times {times} and amplitudes {sizes} describe no decay. "
            "Give one amplitude for each time, and finite times of zero or more."
        )
    return like.copy(data=sizes @ filtered_shapes(traces, traces.lags(like), times))


def white_shape(traces: Traces, lags: NDArray[np.int64]) -> Array:
    """Return the expected curve of white noise, which the filter spreads from zero delay."""
    return _filtered(traces, lags, ratio=0.0)


def filtered_shapes(traces: Traces, lags: NDArray[np.int64], times_us: Array) -> Array:
    """Return the expected curve of each unit decay, (time, lag). A time of 0 is white noise."""
    white = white_shape(traces, lags)

    def shape(time_us: float) -> Array:
        if time_us == 0:
            return white
        rate = min(traces.bin_us / time_us, _FASTEST)  # per bin
        # Averaging the decay over two bins scales all delays alike. Zero delay, where the two
        # bins are one, has a factor of its own, and the difference acts as white noise.
        apart = (np.sinh(rate / 2) / (rate / 2)) ** 2
        within = 2 * (rate + np.expm1(-rate)) / rate**2
        return apart * _filtered(traces, lags, np.exp(-rate)) + (within - apart) * white

    return np.array([shape(time_us) for time_us in times_us])


def _filtered(traces: Traces, lags: NDArray[np.int64], ratio: float) -> Array:
    """Return the mean of C(τ) for traces whose covariance is K(t, t') = ratio ** |t - t'|.

    The plain way is to filter the rows and the columns of the matrix K, and to average each
    diagonal. This gives the same without building K, which has thousands of rows.

    The filter is 1 - Φ D Φᵀ. The columns of Φ are the slow cosines φ(t) = norm · cos ω(t + ½),
    and the diagonal matrix D says how much of each is removed. So the covariance becomes
    K - Φ Wᵀ - W Φᵀ, with W = (K Φ - Φ D Φᵀ K Φ / 2) D. Tables below are (t, mode).
    """
    bins = traces.bins
    removed, omega, cosines = removed_modes(bins, traces.bin_us, traces.highpass_hz)
    mode = np.arange(omega.size)
    t = np.arange(lags.max() + 1)[:, None]
    phi = cosines[: t.size, mode]
    norm = np.sqrt(np.where(mode == 0, 1, 2) / bins)
    parity = (-1.0) ** mode  # a cosine's sign when time is reversed

    # K Φ. In an endless trace, K would only scale each cosine by the decay's spectrum. A real
    # trace lacks what would have come from beyond its two ends: a geometric series at each.
    spectrum = (1 - ratio**2) / (1 - 2 * ratio * np.cos(omega) + ratio**2)
    series = np.exp(0.5j * omega) / (1 - ratio * np.exp(1j * omega))
    beyond_end = norm * series.real
    from_both_ends = ratio ** (t + 1) + parity * ratio ** (bins - t)
    k_phi = spectrum * phi - beyond_end * from_both_ends

    # Φᵀ K Φ. The two ends add up between cosines of the same parity, and cancel otherwise.
    within_trace = beyond_end * (1 - parity * ratio**bins)
    same_parity = parity[:, None] == parity
    end_loss = np.where(same_parity, 2 * ratio * np.outer(within_trace, beyond_end), 0)
    phi_k_phi = np.diag(spectrum) - end_loss
    w = (k_phi - (phi * removed) @ phi_k_phi / 2) * removed

    # The sum along diagonal τ of W Φᵀ. Over a whole trace it is a term in cos ωτ. The first τ
    # bins have no partner, so a running sum takes them out again. Φ Wᵀ gives as much once more.
    whole_trace = np.diag(phi_k_phi) * (1 - removed / 2) * removed
    each_bin = w * norm * np.exp(-1j * omega * (t + 0.5))
    unpaired = each_bin.cumsum(0) - each_bin
    diagonal_sum = (np.exp(1j * omega * t) * (whole_trace - unpaired)).real.sum(1)
    return ratio**lags - 2 * diagonal_sum[lags] / (bins - lags)
