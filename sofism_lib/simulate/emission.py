"""Emission: the photons of a run of dwells, emitter by emitter."""

import numpy as np
from numpy.typing import NDArray

from .._kernels.jit import kernel
from ..scan import BLOCK_PHOTONS, MARGIN_PS, Photons
from . import scanner
from .detector import ELEMENTS, Events, record
from .dyes import LEVELS_PER_OCTAVE
from .optics import REACH
from .samples import Array
from .scanner import WOBBLE_STEPS
from .scene import Scene


def photons(scene: Scene, seed: int, recording: int, first: int, stop: int) -> Photons:
    """Simulate the dwells from `first` to before `stop`, on a random stream of their own."""
    recipe, light = scene.recipe, scene.beams
    path = scanner.moves(recipe, np.arange(first, stop))
    # The array is blind for a moment at the end, so no dead time or gate reaches the next block.
    path.end_ps[-1] -= MARGIN_PS
    start_ps, end_ps = int(path.start_ps[0]), int(path.end_ps[-1])
    path.target[:] -= scene.drift[recording]
    wobble = scanner.wobble(recipe, recording)
    low = np.minimum(path.lag, 0) + wobble.min(axis=0)
    high = np.maximum(path.lag, 0) + wobble.max(axis=0)
    near = scene.within((path.target + low).min(axis=0), (path.target + high).max(axis=0))

    last = np.clip(scene.bleached[near] - recording * scanner.dwell_count(recipe), 0, stop)
    near, last = near[last > first], last[last > first]
    until_ps = scanner.starts_ps(recipe, last.astype(int)) + last % 1 * scanner.dwell_ps(recipe)
    wide, noise = scene.widening[near], recipe.scanner.laser_noise
    emitters = np.c_[
        scene.places[near, :2], REACH * light.excitation * wide, light.ism * wide, until_ps
    ]
    peaks_hz = scene.peaks_hz(near) * (1 + noise)
    timing = recipe.scanner.settling_us * 1e6, recipe.scanner.wobble_hz * WOBBLE_STEPS / 1e12
    optical = emitters, peaks_hz, light.shifts.T.copy(), scene.waits

    room, count = 2 * BLOCK_PHOTONS, -1
    while count < 0:  # a rare, bright block starts again with more room
        stream = np.random.SeedSequence(seed, spawn_key=(recording, first))
        rng, events = np.random.Generator(np.random.SFC64(stream)), np.empty(room, np.int64)
        count = _emit(path, low, high, wobble, *timing, *optical, rng, events)
        room *= 4
    events = events[:count]
    if noise:
        events = _flicker(events, noise, recipe.scanner.laser_noise_us * 1e6, rng)
    return record(events, recipe.detector, start_ps, end_ps, rng)


def _flicker(events: Events, noise: float, time_ps: float, rng: np.random.Generator) -> Events:
    """Thin the light of a laser that hops between 1 + `noise` and 1 - `noise`."""
    events.sort()
    gaps = np.diff(events >> 5, prepend=events[:1] >> 5)
    hops = rng.random(len(events)) < (1 - np.exp(-gaps / time_ps)) / 2
    strong = (np.cumsum(hops) + rng.integers(2)) % 2 == 0
    return events[strong | (rng.random(len(events)) < (1 - noise) / (1 + noise))]


@kernel
def _exp(x: float) -> float:
    """Return exp(x) for x ≥ 0, to 1e-6 as far as 3 and 2e-4 as far as 8, with no call or branch."""
    u = x / 16
    return (1 + u + u * u * (1 / 2 + u * (1 / 6) + u * u * (1 / 24 + u * (1 / 120)))) ** 16


@kernel
def _emit(
    path: scanner.Moves,
    low: Array,
    high: Array,
    wobble: Array,
    settling_ps: float,
    wobble_per_ps: float,
    emitters: Array,
    peaks_hz: Array,
    shifts: Array,
    waits: Array,
    rng: np.random.Generator,
    events: NDArray[np.int64],
) -> int:
    """Fill `events` and return their number, or -1 if they do not fit.

    In each move the beam stays between `low` and `high` from its target, which caps each
    element's rate. Photons are drawn at the sum of the caps. Each is offered to one element,
    and kept with the ratio of its true rate, for the beam's place at that moment, to its cap.
    """
    count = 0
    caps, edges = np.empty(ELEMENTS), np.full(32, np.inf)
    for move in range(len(path.start_ps)):
        start, lag_y, lag_x = path.start_ps[move], path.lag[move, 0], path.lag[move, 1]
        mid_y, mid_x = (high[move] + low[move]) / 2
        half_y, half_x = (high[move] - low[move]) / 2
        target_y, target_x = path.target[move]
        for emitter in range(len(emitters)):
            y, x = target_y - emitters[emitter, 0], target_x - emitters[emitter, 1]
            gap_y, gap_x = max(abs(y + mid_y) - half_y, 0), max(abs(x + mid_x) - half_x, 0)
            if gap_y**2 + gap_x**2 > emitters[emitter, 2] ** 2:
                continue
            length = min(path.end_ps[move], emitters[emitter, 4]) - start
            steep = 0.5 / emitters[emitter, 3] ** 2
            for element in range(ELEMENTS):
                gap_y = max(abs(y + mid_y - shifts[0, element]) - half_y, 0)
                gap_x = max(abs(x + mid_x - shifts[1, element]) - half_x, 0)
                caps[element] = peaks_hz[emitter, element] / _exp(steep * (gap_y**2 + gap_x**2))
            total = 0.0
            for element in range(ELEMENTS):
                edges[element] = total
                total += caps[element]
            level = min(int(np.log2(max(total, 1.0)) * LEVELS_PER_OCTAVE) + 1, len(waits) - 1)
            rate = np.exp2(level / LEVELS_PER_OCTAVE)

            time, table = 0.0, 2
            while True:
                draw, term = rng.random(), 0
                for index in range(waits.shape[2] - 1):
                    term += draw >= waits[level, table, index]
                time += waits[level, 0, term] * rng.standard_exponential()
                table = 1
                if time >= length:
                    break
                if count == len(events):
                    return -1
                # The low half of the draw's 53 bits is a second random number, and costs less.
                draw, element = (draw * 2.0**26 - np.floor(draw * 2.0**26)) * rate, 0
                for bit in range(5):  # bisect
                    half = 16 >> bit
                    element += half * (draw >= edges[(element + half) & 31])
                element &= 31
                step = int((start + time) * wobble_per_ps) & (WOBBLE_STEPS - 1)
                off_y = y - shifts[0, element] + wobble[step, 0]
                off_x = x - shifts[1, element] + wobble[step, 1]
                if time < 16 * settling_ps:
                    left = np.exp(-time / settling_ps)
                    off_y, off_x = off_y + lag_y * left, off_x + lag_x * left
                dimming = _exp(steep * (off_y**2 + off_x**2))
                events[count] = (start + int(time)) << 5 | element
                count += (draw - edges[element]) * dimming < peaks_hz[emitter, element]
    return count
