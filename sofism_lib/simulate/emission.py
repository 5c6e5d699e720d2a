"""Emission: the photons of a run of dwells, emitter by emitter."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels.avalanches import ELEMENT_BITS, Events
from .._kernels.emit import Emitters, Motion, Moves, emit
from .._kernels.emit_tabled import emit_stepped
from ..scan import BLOCK_PHOTONS, MARGIN_PS, Photons
from . import detector, scanner
from .samples import Array
from .scene import Scene, within_reach
from .schema import Recipe, Scanner


class Span(NamedTuple):
    """The dwells of one block: from `first` to before `stop`, in one recording."""

    recording: int
    first: int
    stop: int


def photons(scene: Scene, seed: int, span: Span) -> Photons:
    """Simulate one block, on a random stream of its own."""
    recipe = scene.recipe
    path = scanner.moves(recipe, np.arange(span.first, span.stop))
    # The array is blind for a moment at the end, so no dead time or gate reaches the next block.
    path.end_ps[-1] -= MARGIN_PS
    path.target[:] -= scene.drift[span.recording]
    motion = scanner.motion(recipe, path, span.recording)
    near, until_ps = _in_block(scene, path, motion, span)
    if scene.table is None:
        draw = partial(emit, path, motion, _gaussians(scene, near, until_ps))
    else:
        draw = partial(emit_stepped, path, motion, scene.table, scene.sources(near, until_ps))
    stream = np.random.SeedSequence(seed, spawn_key=(span.recording, span.first))
    window_ps = int(path.start_ps[0]), int(path.end_ps[-1])
    return recorded(draw, recipe, stream, window_ps, span.recording)


def recorded(
    draw: Callable[[np.random.Generator, Events], int],
    recipe: Recipe,
    stream: np.random.SeedSequence,
    window_ps: tuple[int, int],
    recording: int = 0,
) -> Photons:
    """Pass the light that a kernel draws through the faults of the laser and the array."""
    room, count = 2 * BLOCK_PHOTONS, -1
    while count < 0:  # a rare, bright block starts again with more room
        rng = np.random.Generator(np.random.SFC64(stream))
        events = np.empty(room, np.int64)
        count = draw(rng, events)
        room *= 4
    light = events[:count]
    if recipe.scanner.laser_noise:
        light = _flicker(light, recipe.scanner, rng)
    if recipe.scanner.ripple:
        power = scanner.ripple(recipe, light >> ELEMENT_BITS, recording)
        light = light[rng.random(len(light)) * (1 + recipe.scanner.ripple) < power]
    return detector.record(light, recipe.detector, *window_ps, rng)


def _in_block(
    scene: Scene, path: Moves, motion: Motion, span: Span
) -> tuple[NDArray[np.int64], Array]:
    """Return the unbleached emitters that this block can light, and when each bleaches."""
    recipe, light = scene.recipe, scene.beams
    low = (path.target + motion.low).min(axis=0)
    high = (path.target + motion.high).max(axis=0)
    near = within_reach(scene.places, light, low, high)

    dwells_before = span.recording * scanner.dwell_count(recipe)
    last = np.clip(scene.bleached[near] - dwells_before, 0, span.stop)
    alive = last > span.first
    near, last = near[alive], last[alive]
    last_start_ps = scanner.starts_ps(recipe, last.astype(int))
    return near, last_start_ps + last % 1 * scanner.dwell_ps(recipe)


def _gaussians(scene: Scene, near: NDArray[np.int64], until_ps: Array) -> Emitters:
    """Return these emitters as `emit` takes them."""
    light = scene.beams
    return Emitters(
        y=scene.places[near, 0],
        x=scene.places[near, 1],
        reach=light.reach(scene.places[near, 2]),
        width=light.ism * scene.widening[near],
        until_ps=until_ps,
        peaks_hz=scene.peaks_hz(near) * scene.recipe.scanner.strongest,
        shifts=light.shifts.T.copy(),
        waits=scene.waits,
    )


def _flicker(events: Events, laser: Scanner, rng: np.random.Generator) -> Events:
    """Thin the light of a laser that hops between 1 + and 1 - `laser_noise` of its mean.

    The events were drawn as if it were always strong.
    """
    events.sort()
    time_ps = events >> ELEMENT_BITS
    gaps_ps = np.diff(time_ps, prepend=time_ps[:1])
    memory = np.exp(-gaps_ps / (laser.laser_noise_us * 1e6))
    hops = rng.random(len(events)) < (1 - memory) / 2
    strong = (np.cumsum(hops) + rng.integers(2)) % 2 == 0
    weak_share = (1 - laser.laser_noise) / (1 + laser.laser_noise)
    return events[strong | (rng.random(len(events)) < weak_share)]
