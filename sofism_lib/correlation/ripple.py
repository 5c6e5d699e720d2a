"""Find steady oscillations under a beam that sweeps.

What is left of a frame's lines is put back on the clock. Blinking and shot noise have a smooth
spectrum there, and an oscillation, which keeps its phase from line to line, has sharp peaks.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from ..plan import Timing
from ..settings import FILTER_WIDTH_HZ
from .curves import CURVE_UNITS

Array = NDArray[Any]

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
