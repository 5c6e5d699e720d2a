"""Find steady oscillations, such as mains hum or a laser's ripple, at any frequency of the bins.

They show in two ways. Blinking and shot noise forget their phase from one trace to the next, so
products of neighbours' spectra, the *echo*, average to zero unless there is an oscillation. And
their spectra are smooth, so an oscillation stands out as a narrow *peak*, even if its phase slips.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft, ndimage

from .._kernels import spectra as kernels
from ..plan import Timing
from ..settings import FILTER_WIDTH_HZ
from .binning import Binned
from .curves import CURVE_UNITS
from .modes import removed_modes

Array = NDArray[Any]

_ECHO_SIGNIFICANT = 4.0  # standard errors; noise passes it once in nine million frequencies
_PEAK_SIGNIFICANT = 6.0  # higher, since the level around a peak is itself uncertain
_AROUND = 16  # frequencies on either side of a peak, which give that level
_FEWEST_BELOW = 2  # frequencies between the filter and a peak
_STEPS = 512  # a coarse trace has at most this many
_REGULAR = 1.05  # a trace that follows later than usual by more has had a flyback before it
_BINS_AT_ONCE = 2**18  # of all traces together, so that they stay in the processor's cache
_FEWEST_AT_ONCE = 8  # traces, since the first of them has no echo
_MOST_COLOURS = 4  # more detectors than this are an array, all of which sees the same light


class Spectra(NamedTuple):
    """Sums over traces. Those of different blocks add up, starting from ``Spectra()``."""

    power: Any = 0  # (frequency,)
    power_squares: Any = 0
    echo: Any = 0
    echo_variance: Any = 0
    traces: int = 0
    echoes: int = 0

    def plus(self, other: "Spectra") -> "Spectra":
        return Spectra(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


def spectra(traces: Array, start_ps: NDArray[np.int64]) -> Spectra:
    """Return the spectra of fluctuations (trace, bin), whose powers add up to their variance."""
    follows, unit = on_the_beat(start_ps), 2 / traces.shape[1] ** 2
    power, squares, echo, variance = kernels.sum_spectra(fft.rfft(traces), follows)
    sums = power * unit, squares * unit**2, echo * unit, variance * unit**2
    return Spectra(*sums, len(traces), int(follows.sum()))


def on_the_beat(start_ps: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Return which traces follow the one before after the usual time."""
    spacing = np.diff(start_ps)
    return np.append(False, spacing < _REGULAR * np.median(spacing if spacing.size else 0))


def coarsening(timing: Timing) -> int:
    """Return how many bins make one step of a coarse trace."""
    return -(-timing.bins // _STEPS)


def dwell_spectra(binned: Binned, start_ps: NDArray[np.int64], timing: Timing) -> Spectra:
    """Return the spectra of the dwells' filtered light, at full time resolution."""
    total, at_once = Spectra(), max(_BINS_AT_ONCE // timing.bins, _FEWEST_AT_ONCE)
    for first in range(0, len(start_ps), at_once):
        dwells = slice(first, first + at_once)
        part = binned.part(dwells)
        total = total.plus(spectra(_filtered(part, part.gain, timing), start_ps[dwells]))
        if 1 < part.gain.shape[1] <= _MOST_COLOURS:
            # Lasers that take turns light different detectors, and may leave their sum steady.
            difference = spectra(_filtered(part, _first_less_rest(part), timing), start_ps[dwells])
            total = total.plus(difference._replace(traces=0, echoes=0))
    return total


def _first_less_rest(binned: Binned) -> Array:
    """Return weights (dwell, detector) that cancel whatever all detectors do together."""
    is_first = binned.detector[binned.first[0] : binned.first[-1]] == 0
    share = is_first.sum() / max(is_first.size, 1)
    return 2 * binned.gain * ((np.arange(binned.gain.shape[1]) == 0) - share)


def _filtered(binned: Binned, weights: Array, timing: Timing) -> Array:
    traces = kernels.summed_traces(*binned[:3], weights, timing.bins)
    shapes, removed = _modes(timing)
    traces -= (traces @ shapes.T * removed) @ shapes
    return traces


@lru_cache(maxsize=8)
def _modes(timing: Timing) -> tuple[Array, Array]:
    modes = removed_modes(timing.bins, timing.bin_us, timing.highpass_hz)
    shapes = modes.shapes[:, : modes.omega.size].T
    return np.ascontiguousarray(shapes, np.float32), modes.removed.astype(np.float32)


def labelled(
    fine: Spectra, timing: Timing, scale: float, coarse: Spectra | None = None
) -> xr.Dataset:
    """Return the spectra as a result holds them: the mean over traces, times `scale`.

    Of `timing`, only `bins`, `bin_ps` and `highpass_hz` count. `coarse` is from traces in steps of
    `coarsening`; without it, `frequency` is as fine as `fine_frequency`.
    """
    step = 1 if coarse is None else coarsening(timing)
    coarse, bin_s = coarse or fine, timing.bin_ps * 1e-12
    fine_hz = fft.rfftfreq(timing.bins, bin_s)
    frequency_hz = fft.rfftfreq(timing.bins // step, step * bin_s)
    per_echo = scale * (frequency_hz > 0) / max(coarse.echoes, 1)
    # Zero holds only rounding. The highest frequency may have no twin among the negative ones.
    is_single = 2 * np.arange(fine_hz.size) == timing.bins
    fine_scale = scale * (fine_hz > 0) * np.where(is_single, 1 / 2, 1)
    edge_hz = timing.highpass_hz and timing.highpass_hz + 2 * FILTER_WIDTH_HZ
    steady, error = _steady(fine, int(np.searchsorted(fine_hz, edge_hz, "right")))
    found = {
        "spectrum": ("frequency", coarse.power * scale * (frequency_hz > 0) / coarse.traces),
        "hum": ("frequency", abs(coarse.echo) * per_echo),
        "hum_error": ("frequency", np.sqrt(coarse.echo_variance) * per_echo),
        "fine_spectrum": ("fine_frequency", fine.power / fine.traces * fine_scale),
        "oscillation": ("fine_frequency", steady * fine_scale),
        "oscillation_error": ("fine_frequency", error * fine_scale),
    }
    grids = {"frequency": frequency_hz, "fine_frequency": fine_hz}
    return xr.Dataset(
        {name: (*values, {"units": CURVE_UNITS}) for name, values in found.items()},
        {name: (name, values, {"units": "Hz"}) for name, values in grids.items()},
    )


def _steady(sums: Spectra, filtered: int) -> tuple[Array, Array]:
    """Return a trace's power in significant oscillations, and the noise of its spectrum.

    `filtered` is the number of frequencies that the filter has weakened.
    """

    def around(values: Array) -> Array:
        # SciPy's own mirror goes wrong where the window is over twice as long as the spectrum.
        padded = np.pad(values, _AROUND, "reflect")
        return ndimage.median_filter(padded, 2 * _AROUND + 1)[_AROUND:-_AROUND]

    power = sums.power / sums.traces
    level = around(power)
    # Just past the filter there are no two sides. But blinking only ever falls with frequency.
    lowest = filtered + _FEWEST_BELOW
    for k in range(lowest, min(filtered + _AROUND, power.size)):
        level[k] = max(level[k], np.median(power[filtered:k]))
    # Bright traces outweigh dim ones, so the sum is as noisy as that of fewer equal traces.
    alike = np.maximum(around(2 * sums.power**2 / (sums.power_squares + 1e-300)) - 1, 1)
    # The cube root of such a sum is nearly normal (Wilson and Hilferty).
    spread = 1 / (3 * np.sqrt(alike))
    is_peak = power > level * (1 + _PEAK_SIGNIFICANT * spread / (1 - spread**2)) ** 3
    is_peak[:lowest] = False

    echo = abs(sums.echo)
    is_echo = echo > _ECHO_SIGNIFICANT * np.sqrt(sums.echo_variance)
    by_echo = np.where(is_echo, echo / max(sums.echoes, 1), 0)
    return np.maximum(by_echo, np.where(is_peak, power - level, 0)), level / np.sqrt(alike)


class Oscillations(NamedTuple):
    """A result's finest spectra, each (frequency,)."""

    frequency_hz: Array
    total: Array
    steady: Array  # zero where it is not significant
    error: Array


def oscillations(data: xr.Dataset) -> Oscillations:
    """Return the spectra of data that are in order."""
    if "oscillation" in data:
        names = "fine_frequency", "fine_spectrum", "oscillation", "oscillation_error"
        return Oscillations(*(data[name].values for name in names))
    hum, error = data["hum"].values, data["hum_error"].values
    steady = np.where(hum > _ECHO_SIGNIFICANT * error, hum, 0)
    return Oscillations(data["frequency"].values, data["spectrum"].values, steady, error)
