"""What an exponential decay looks like after the analysis, and a first fit of such decays."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from .._support.errors import InputError
from ..correlation.modes import removed_modes


def filtered_decay(like: xr.DataArray, times_us: ArrayLike, amplitudes: ArrayLike) -> xr.DataArray:
    """Return the curve that the analysis gives, on average, for Σ amplitude · exp(-τ / time).

    The model passes through the same bins, filter and 1 / (N - τ) as the curve `like`.
    """
    shapes = filtered_shapes(like.attrs, lags_of(like), np.atleast_1d(times_us))
    return like.copy(data=np.atleast_1d(amplitudes) @ shapes)


def lags_of(curve: xr.DataArray) -> NDArray[np.int64]:
    """Return a curve's delays in bins."""
    if not {"bin_us", "highpass_hz", "trace_bins"} <= set(curve.attrs):
        raise InputError(
            f"The curve '{curve.name}' has lost its attributes bin_us, highpass_hz and trace_bins. "
            "Pass a curve as correlate() returned it, or copy its attrs."
        )
    return np.rint(curve["delay"].values / curve.attrs["bin_us"]).astype(int)


def filtered_shapes(about: Mapping[str, Any], lags: NDArray[Any], times_us: Any) -> NDArray[Any]:
    """Return the expected curve of each unit decay, (time, lag). A time of 0 is white noise."""
    white = _filtered(about, lags.max() + 1, 0.0)
    shapes = []
    for time_us in times_us:
        if time_us == 0:
            shapes.append(white)
            continue
        # Averaging over a bin scales all delays alike, except zero.
        x = min(about["bin_us"] / time_us, 30.0)
        apart, within = (np.sinh(x / 2) / (x / 2)) ** 2, 2 * (x + np.expm1(-x)) / x**2
        decay = _filtered(about, lags.max() + 1, np.exp(-x))
        shapes.append(apart * decay + (within - apart) * white)
    return np.array(shapes)[:, lags]


def _filtered(about: Mapping[str, Any], lags: int, r: float) -> NDArray[np.float64]:
    """Return the mean of C(τ) for traces whose covariance is K(t, t') = r ** |t - t'|.

    The filter is 1 - Φ D Φᵀ, so the covariance becomes K - Φ Wᵀ - W Φᵀ, with
    W = (K Φ - Φ D Φᵀ K Φ / 2) D. Every sum over the trace is a geometric series.
    """
    bins = int(about["trace_bins"])
    removed, omega, shapes = removed_modes(
        bins, float(about["bin_us"]), float(about["highpass_hz"])
    )
    t, m = np.arange(lags)[:, None], np.arange(omega.size)
    sign, norm, phi = (-1.0) ** m, np.sqrt((1 + (m > 0)) / bins), shapes[:lags, m]
    # K φ is a multiple of φ, less what would have come from beyond the two ends.
    gain = (1 - r**2) / (1 - 2 * r * np.cos(omega) + r**2)
    series = norm * (np.exp(0.5j * omega) / (1 - r * np.exp(1j * omega))).real
    k_phi = gain * phi - r * series * (r**t + sign * r ** (bins - 1 - t))
    overlap = np.outer(series * (1 - sign * r**bins), r * series) * (1 + np.outer(sign, sign))
    inner = np.diag(gain) - overlap
    w = (k_phi - (phi * removed) @ inner / 2) * removed
    along = np.diag(inner) * (1 - removed / 2) * removed
    # As in correlation.resolved: a term in cos ωτ, less running sums over the ends.
    ends = w * norm * np.exp(-1j * omega * (t + 0.5))
    taken = 2 * (np.exp(1j * omega * t) * (along - ends.cumsum(0) + ends)).real.sum(1)
    return r ** t[:, 0] - taken / (bins - t[:, 0])


class Points(NamedTuple):
    """A curve averaged over groups of delays that widen as they grow, and weighted by its noise.

    Noise is shared between neighbouring delays, so without the groups the long tail would count
    many times over.
    """

    average: NDArray[np.float64]  # (delay, point): takes a curve to weighted points
    values: NDArray[np.float64]  # (point,)
    scatter: NDArray[np.float64]  # (block, point): each block less the mean


def weighted_points(curve: xr.DataArray, blocks: xr.DataArray) -> Points:
    """Group and weight a curve, given the independent blocks whose mean it is."""
    group = np.unique(np.floor(10 * np.log(lags_of(curve) + 0.5)), return_inverse=True)[1]
    average = (group[:, None] == np.arange(group.max() + 1)) / np.bincount(group)
    parts = blocks.transpose("block", "delay").values
    scatter = (parts - parts.mean(0)) @ average
    error = np.sqrt((scatter**2).sum(0) / max(len(parts) * (len(parts) - 1), 1))
    if len(parts) < 4 or not error.all():
        error = np.full(error.size, np.abs(curve.values).max() or 1.0)
    return Points(average / error, curve.values @ average / error, scatter / error)


def best_of_grid(
    shapes: NDArray[Any], always: NDArray[Any], values: NDArray[Any], components: int
) -> tuple[NDArray[np.int64], NDArray[np.float64]] | None:
    """Return which rows of `shapes` fit best with positive amplitudes, and those amplitudes.

    The rows of `always` take part in every fit, with any sign; their amplitudes come last.
    """
    choices = np.array(list(combinations(range(len(shapes)), components)))
    fixed = np.broadcast_to(always, (len(choices), *always.shape))
    terms = np.concatenate([shapes[choices], fixed], axis=1)
    amplitudes = values @ np.linalg.pinv(terms)
    misfit = ((np.einsum("ct,ctp->cp", amplitudes, terms) - values) ** 2).sum(1)
    misfit[(amplitudes[:, :components] <= 0).any(1)] = np.inf
    best = misfit.argmin()
    return (choices[best], amplitudes[best]) if np.isfinite(misfit[best]) else None


def matched_weights(data: xr.Dataset) -> tuple[float, tuple[tuple[float, float], ...]]:
    """Return a maximum delay in µs, and weights for `form_images` that follow the measured decay.

    Where noise is the same at every delay, weights shaped like the signal give the best
    signal-to-noise ratio. They are scaled to give the same image sum as flat weights would. The
    weights are empty, and the delay the curve's last, if the curve shows no decay.
    """
    curve = data["correlation"]
    lags, bin_us = lags_of(curve), curve.attrs["bin_us"]
    points = weighted_points(curve, data["correlation_blocks"])
    times = np.geomspace(bin_us, max(lags[-1], 2) * bin_us, 24)
    shapes = filtered_shapes(curve.attrs, lags, [0, *times])
    weighted = shapes @ points.average
    fits = (best_of_grid(weighted[1:], weighted[:1], points.values, n) for n in (2, 1))
    chosen, amplitudes = next(filter(None, fits), ([], np.zeros(1)))
    signal = (amplitudes[:-1] @ shapes[1:][chosen])[1:]
    if not signal[0] > 0:
        return float(lags[-1] * bin_us), ()
    signal = signal[: np.argmax(np.append(signal, 0) <= 0)]  # the filter turns it negative
    signal = signal[: np.searchsorted(np.cumsum(signal**2), 0.995 * np.sum(signal**2)) + 1]
    # The filtered decay falls faster than the true one. Two plain exponentials follow it.
    plain = np.exp(-np.outer(bin_us / times, np.arange(1, signal.size + 1)))
    fits = (best_of_grid(plain, plain[:0], signal, n) for n in (2, 1))
    chosen, amplitudes = next(filter(None, fits))
    tilt = 1 - np.arange(1, signal.size + 1) / curve.attrs["trace_bins"]  # see summed.Weights
    amplitudes = amplitudes * signal.sum() / ((amplitudes @ plain[chosen] * tilt) @ signal)
    return float(signal.size * bin_us), tuple(
        zip(amplitudes.tolist(), times[chosen].tolist(), strict=True)
    )
