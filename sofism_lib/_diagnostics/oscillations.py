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
from scipy import fft, ndimage, special

from .._engine.curves import CURVE_UNITS
from .._engine.dwell_correlation import removed_modes
from .._engine.photons import Binned
from .._engine.plan import Timing
from .._kernels import power_spectra as kernels
from ..settings import FILTER_WIDTH_HZ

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
    steady, error = _coherent_power(fine, int(np.searchsorted(fine_hz, edge_hz, "right")))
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


def _coherent_power(sums: Spectra, filtered: int) -> tuple[Array, Array]:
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


# --- Find steady oscillations under a beam that sweeps.
#
# What is left of a frame's lines is put back on the clock. Blinking and shot noise have a smooth
# spectrum there, and an oscillation, which keeps its phase from line to line, has sharp peaks.

_LONGEST = 1 << 20  # bins in one transform
_MOST_FREQUENCIES = 4096  # in the result
_NARROWEST = 33  # frequencies that the smooth level is the median of
_BY_CHANCE = 1e-8  # that noise passes for a peak at any one frequency


class Power(NamedTuple):
    """A sum of periodograms. Those of different frames add up, starting from ``Power()``."""

    spectrum: Any = 0.0  # (frequency,): adds up to Σ δI²
    energy: float = 0.0
    squares: float = 0.0  # of each periodogram's energy, which tells how many of them count

    def plus(self, other: "Power") -> "Power":
        return Power(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Clock(NamedTuple):
    """How lines are laid out in time."""

    timing: Timing
    period: int  # bins from one line to the next
    length: int  # bins in one transform

    @classmethod
    def of(cls, timing: Timing, start_ps: Array) -> "Clock":
        """Take the beat from the starts of one frame's lines."""
        gap = np.median(np.diff(np.sort(start_ps))) / timing.bin_ps if start_ps.size > 1 else 0
        period = max(round(gap), timing.bins)
        return cls(timing, period, fft.next_fast_len(min(period * start_ps.size, _LONGEST), True))

    def power(self, lines: Array, start_ps: Array, backward: Array) -> Power:
        """Return the power of one frame's residual lines (line, bin), each with x rising."""
        first = np.rint((start_ps - start_ps.min()) / self.timing.bin_ps).astype(int)
        segments: dict[int, Array] = {}  # a pause between lines must not fill the memory
        for line, begin, turned in zip(lines, first.tolist(), backward.tolist(), strict=True):
            rest = line[::-1] if turned else line
            while rest.size:
                number, at = divmod(begin, self.length)
                if number not in segments:
                    segments[number] = np.zeros(self.length, np.float32)
                size = min(rest.size, self.length - at)
                segments[number][at : at + size] += rest[:size]
                rest, begin = rest[size:], begin + size
        total = Power()
        for segment in segments.values():
            spectrum = np.square(np.abs(fft.rfft(segment)), dtype=float) * (2 / self.length)
            total = total.plus(Power(spectrum, spectrum.sum(), spectrum.sum() ** 2))
        return total

    def labelled(self, power: Power, scale: float, freedom: float) -> xr.Dataset:
        """Return `spectrum`, `hum` and `hum_error`, times `scale`.

        `freedom` is the share of the periodograms that are independent of each other.
        """
        step_hz = 1e12 / (self.length * self.timing.bin_ps)
        frequency_hz = np.arange(self.length // 2 + 1) * step_hz
        spectrum = np.broadcast_to(power.spectrum * scale, frequency_hz.shape)
        averaged = max(freedom * power.energy**2 / (power.squares or 1), 1)

        # A peak recurs at every multiple of the lines' rate, and is as wide as the image is fine.
        cutoff_hz = self.timing.highpass_hz
        width = max(self.length / self.period, cutoff_hz / 2 / step_hz, _NARROWEST)
        passed = frequency_hz >= (cutoff_hz + FILTER_WIDTH_HZ if cutoff_hz else 0)
        smooth = spectrum.copy()
        width = min(int(width), passed.sum()) | 1
        median = ndimage.median_filter(spectrum[passed], width, mode="mirror")
        smooth[passed] = median * averaged / special.gammainccinv(averaged, 0.5)
        is_peak = spectrum > smooth * special.gammainccinv(averaged, _BY_CHANCE) / averaged
        hum = np.where(is_peak, spectrum - smooth, 0)

        edges = np.arange(0, hum.size, -(-hum.size // _MOST_FREQUENCIES))
        size, units = np.diff(edges, append=hum.size), {"units": CURVE_UNITS}
        error = np.add.reduceat(smooth, edges) / size / np.sqrt(averaged)
        found = {
            "spectrum": ("frequency", np.add.reduceat(spectrum, edges), units),
            "hum": ("frequency", np.add.reduceat(hum, edges), units),
            "hum_error": ("frequency", error, units),
        }
        middles_hz = np.add.reduceat(frequency_hz, edges) / size
        return xr.Dataset(found, {"frequency": ("frequency", middles_hz, {"units": "Hz"})})


# --- Find a wobble of the beam, such as mains hum in the mirrors.
#
# It changes a dwell's counts in proportion to the image's slope there, and keeps its phase from one
# dwell to the next. Weighting by the slope finds wobble that blinking would otherwise drown.

_RUN = 32  # dwells over which a wobble is taken to keep its phase
_GALVO_FREQUENCIES = 24  # mirrors are slow
_LEAST_LEVERAGE = 0.05  # of the better direction's; along parallel filaments there is less slope
_BEST_BY_CHANCE = 2.0  # standard errors that the best of many angles reaches on noise alone
_TINY = 1e-300


def relative_slopes(image: Array, step: tuple[float, float]) -> Array:
    """Return ∇I / I as (pixel, 2), along the two directions in which it varies independently."""
    if min(image.shape) < 3:
        return np.zeros((image.size, 2))
    smooth = ndimage.gaussian_filter(image.astype(float), 1, mode="nearest")
    slopes = np.reshape(np.gradient(smooth, *step), (2, -1)).T
    directions = np.linalg.eigh(slopes.T @ slopes).eigenvectors
    return slopes @ directions / (smooth.reshape(-1, 1) + 1)


class GalvoSums(NamedTuple):
    """Sums over dwells. Those of different blocks add up, starting from ``Wobble()``."""

    swing: Any = 0  # (direction, beat, frequency): products within runs, weighted by the slope
    swing_variance: Any = 0  # (direction, frequency)
    leverage: Any = 0  # (direction, 1): what `swing` would be for a swing of unit power

    def plus(self, other: "GalvoSums") -> "GalvoSums":
        return GalvoSums(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def amplitude(self, frequencies: int) -> tuple[Array, Array]:
        """Return the beam's amplitude at each frequency, and that in standard errors."""
        top, noise = self.swing.max(1), np.sqrt(self.swing_variance)
        measurable = self.leverage > _LEAST_LEVERAGE * self.leverage.max()
        score = np.where(measurable, top / (noise + _TINY), 0)
        power = np.maximum(top - _BEST_BY_CHANCE * noise, 0) / (self.leverage + _TINY)
        size = np.choose(score.argmax(0), np.sqrt(2 * power))
        faster = (0, frequencies - size.size)
        return np.pad(size, faster), np.pad(score.max(0), faster)


def galvo_sums(traces: Array, start_ps: NDArray[np.int64], slopes: Array) -> GalvoSums:
    """Return the sums for filtered traces (dwell, time), and the image's `slopes` (dwell, 2)."""
    waves = fft.rfft(traces) * (np.sqrt(2) / traces.shape[1])
    waves[:, 0] = 0
    regular = on_the_beat(start_ps)
    slow = waves[:, None, :_GALVO_FREQUENCIES]
    terms = _in_runs((slopes[:, :, None] * slow).astype(np.complex64), regular)
    own = abs(terms).astype(float) ** 2
    # The phase moves on by the same unknown angle at each dwell, so every angle is tried.
    together = abs(fft.fft(terms, 2 * _RUN, axis=1)) ** 2 - own.sum(1, keepdims=True)
    return GalvoSums(
        swing=together.sum(0).swapaxes(0, 1),
        swing_variance=_over_pairs(own),
        leverage=_over_pairs(_in_runs(slopes[:, :, None] ** 2, regular)),
    )


def _in_runs(values: Array, regular: NDArray[np.bool_]) -> Array:
    """Arrange (dwell, ...) as (run, place, ...), in runs of dwells that follow on one beat."""
    index = np.arange(len(values))
    last_break = np.maximum.accumulate(np.where(regular, 0, index))
    position = (index - last_break) % _RUN
    run = np.cumsum(position == 0) - 1
    arranged = np.zeros((run[-1] + 1, _RUN, *values.shape[1:]), values.dtype)
    arranged[run, position] = values
    return arranged


def _over_pairs(values: Array) -> Array:
    """Sum the products of all different places within each run of (run, place, ...)."""
    return (values.sum(1) ** 2 - (values**2).sum(1)).sum(0)


# --- Keep steady oscillations out of the test for blinking.
#
# An oscillation adds a cosine to the correlation. If that turns by over half a period within the
# tested delays, they can be weighted so that it sums to zero, whatever its size and sign. A slower
# one looks like blinking there, so its signal is worked out from the spectrum, and taken off.

# As shares of an oscillation's signal. All were found by trial.
_LEAST_DOUBT = 0.03
_MOST_MISSED = 0.6  # a wobble changes from one pixel to the next, so its echo understates it
_MOST_MISSED_SWEPT = 1.5  # in dim light, a sweep's weak peaks can hold more than its clear ones


class OscillationPart(NamedTuple):
    """What steady oscillations do to the correlation, summed over some delays."""

    weights: NDArray[np.float64]  # (delay,): with these, the fast ones add nothing
    signal: float = 0.0  # what the slow ones then add
    error: float = 0.0  # of both
    hz: float = np.nan  # of the strongest
    cancels: bool = False  # the strongest turns so fast that its sum understates it


def oscillation_part(data: xr.Dataset, delay_us: NDArray[np.float64]) -> OscillationPart:
    """Return the oscillations' part in the sum over `delay_us`, for data that are in order."""
    found = oscillations(data)
    clear = found.steady > 0
    if not clear.any():
        return OscillationPart(np.ones(delay_us.size))
    power = found.steady[clear]
    turns = 1e-6 * np.outer(found.frequency_hz[clear], delay_us)
    waves = power[:, None] * np.exp(2j * np.pi * turns)
    is_fast = turns[:, -1] > 1 / 2

    # Least squares, in which each fast curve counts as noise beside that of the single delays.
    fast = waves[is_fast].real
    shot_variance = clear.size * np.median(found.error) ** 2 / 2 + (1e-6 * power.max()) ** 2
    covariance = np.eye(delay_us.size) + fast.T @ fast / shot_variance
    weights = np.asarray(np.linalg.solve(covariance, np.ones(delay_us.size)), float)

    intensity = data["counts"].values[data["used"].values].sum((1, 2))
    crossed = 1 - ((intensity / intensity.sum()) ** 2).sum()  # the rest is in the autocorrelations
    sums = crossed * waves @ weights
    # A trace's ends bend each cosine, the more so the more of the trace the delays span.
    at_the_ends = _LEAST_DOUBT + 1e-6 * delay_us[-1] * found.frequency_hz[1]
    # What else the spectrum holds at a slow one's frequency may be its own. That is a bound, so
    # it counts for three standard errors.
    missed = np.clip(found.total[clear] / power - 1, 0, _MOST_MISSED)
    if "oscillation" not in data:  # a sweep scatters a peak into many, and the weak ones are lost
        missed[:] = _MOST_MISSED_SWEPT
    doubt = at_the_ends * abs(sums) + np.where(is_fast, 0, missed / 3 * abs(sums.real))

    near = slice(max(found.steady.argmax() - 1, 0), found.steady.argmax() + 2)
    hz = float(np.average(found.frequency_hz[near], weights=found.steady[near]))
    cancels = bool(turns[power.argmax(), -1] > 1 / 4)
    return OscillationPart(
        weights, float(sums[~is_fast].real.sum()), float(doubt.sum()), hz, cancels
    )
