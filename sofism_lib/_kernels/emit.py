"""Draw the photons of blinking emitters under a moving beam. Lengths are in nm."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .avalanches import ELEMENT_BITS, ELEMENT_MASK, ELEMENTS, Events
from .jit import kernel

Array = NDArray[np.float64]
# Photons are drawn at the next rate up on a ladder, which costs at most 9 % more draws.
LEVELS_PER_OCTAVE = 8
WOBBLE_STEPS = 2**13  # in one period; a power of two, so that a mask wraps it
# The rows of `waits` at each level. See `dyes.waiting_times`.
_MEAN_PS, _LATER, _FIRST = 0, 1, 2
SETTLED = 16  # time constants, which leave 1e-7 of the lag
_LOW_BITS = 2.0**26  # half of the 53 bits of a random float


class Moves(NamedTuple):
    """Stretches of time, each a dwell or a flyback, in which the beam settles on a target."""

    start_ps: NDArray[np.int64]
    end_ps: NDArray[np.int64]
    target: Array  # (move, 2)
    lag: Array  # (move, 2): the beam against its target at the start


class Motion(NamedTuple):
    """How the beam strays from its targets."""

    low: Array  # (move, 2): the corners of a box round the target, which the beam never leaves
    high: Array
    settling_ps: float
    wobble: Array  # (step, 2): one period
    wobble_steps_per_ps: float


class Emitters(NamedTuple):
    """The emitters that the beam may light, and their images on the elements."""

    y: Array
    x: Array
    reach: Array  # further from the beam than this, it is dark
    width: Array  # the standard deviation of its images
    until_ps: Array  # when it bleaches
    peaks_hz: Array  # (emitter, element): the heights of its images while it is bright
    shifts: Array  # (2, element): where the images lie against any emitter
    waits: Array  # (level, 3, term): the waits between any emitter's photons


@kernel
def _exp(x: float) -> float:
    """Return exp(x) for x ≥ 0, to 1e-6 as far as 3 and 2e-4 as far as 8, with no call or branch."""
    u = x / 16
    tail = 1 / 24 + u * (1 / 120)
    middle = 1 / 2 + u * (1 / 6) + u * u * tail
    return (1 + u + u * u * middle) ** 16


@kernel
def _gap_squared(y: float, x: float, half_y: float, half_x: float) -> float:
    """Return the squared distance to a box, from a point at (y, x) against its middle."""
    gap_y = max(abs(y) - half_y, 0)
    gap_x = max(abs(x) - half_x, 0)
    return gap_y**2 + gap_x**2


@kernel
def emit(
    path: Moves, motion: Motion, emitters: Emitters, rng: np.random.Generator, events: Events
) -> int:
    """Fill `events` and return their number, or -1 if they do not fit.

    In each move the beam stays inside a box, which caps each element's rate. Photons are drawn at
    the sum of the caps. Each is offered to one element, and kept with the ratio of its true rate,
    for the beam's place at that moment, to its cap.
    """
    low, high, settling_ps, wobble, wobble_steps_per_ps = motion
    peaks_hz, shifts, waits = emitters.peaks_hz, emitters.shifts, emitters.waits
    count = 0
    caps = np.empty(ELEMENTS)
    edges = np.full(2**ELEMENT_BITS, np.inf)  # the sum of the caps before each element
    for move in range(len(path.start_ps)):
        start = path.start_ps[move]
        lag_y, lag_x = path.lag[move]
        mid_y, mid_x = (high[move] + low[move]) / 2
        half_y, half_x = (high[move] - low[move]) / 2
        target_y, target_x = path.target[move]
        for emitter in range(len(emitters.y)):
            y = target_y - emitters.y[emitter]
            x = target_x - emitters.x[emitter]
            box_y, box_x = y + mid_y, x + mid_x
            if _gap_squared(box_y, box_x, half_y, half_x) > emitters.reach[emitter] ** 2:
                continue
            length = min(path.end_ps[move], emitters.until_ps[emitter]) - start
            steep = 0.5 / emitters.width[emitter] ** 2

            for element in range(ELEMENTS):
                off_y = box_y - shifts[0, element]
                off_x = box_x - shifts[1, element]
                nearest = _gap_squared(off_y, off_x, half_y, half_x)
                caps[element] = peaks_hz[emitter, element] / _exp(steep * nearest)
            total = 0.0
            for element in range(ELEMENTS):
                edges[element] = total
                total += caps[element]
            level = int(np.log2(max(total, 1.0)) * LEVELS_PER_OCTAVE) + 1
            level = min(level, len(waits) - 1)
            rate = np.exp2(level / LEVELS_PER_OCTAVE)

            time, chances = 0.0, _FIRST
            while True:
                # When? Choose one exponential term of the wait.
                draw, term = rng.random(), 0
                for index in range(waits.shape[2] - 1):
                    term += draw >= waits[level, chances, index]
                time += waits[level, _MEAN_PS, term] * rng.standard_exponential()
                chances = _LATER
                if time >= length:
                    break
                if count == len(events):
                    return -1

                # Which element? The draw's low bits are a second random number, and cost less.
                draw *= _LOW_BITS
                draw = (draw - np.floor(draw)) * rate
                element = 0
                for bit in range(ELEMENT_BITS):  # bisect
                    half = 2 ** (ELEMENT_BITS - 1) >> bit
                    element += half * (draw >= edges[(element + half) & ELEMENT_MASK])
                element &= ELEMENT_MASK

                # Is it kept? If not, the next photon overwrites it.
                step = int((start + time) * wobble_steps_per_ps) & (WOBBLE_STEPS - 1)
                off_y = y - shifts[0, element] + wobble[step, 0]
                off_x = x - shifts[1, element] + wobble[step, 1]
                if time < SETTLED * settling_ps:
                    left = np.exp(-time / settling_ps)
                    off_y += lag_y * left
                    off_x += lag_x * left
                dimming = _exp(steep * (off_y**2 + off_x**2))
                events[count] = (start + int(time)) << ELEMENT_BITS | element
                count += (draw - edges[element]) * dimming < peaks_hz[emitter, element]
    return count
