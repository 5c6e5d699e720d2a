"""A beam that sweeps: when its lines begin, and their photons. All frames share one clock."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from .._kernels.emit_tabled import Raster, emit_swept
from .._support.blocks import cut
from .._support.workers import ordered_map
from ..scan import BLOCK_PHOTONS, MARGIN_PS, Block, Photons
from . import emission, scanner
from .samples import Array
from .scene import Scene

Ints = NDArray[np.int64]
_KEPT_STRETCHES = 8  # a block needs its own and both neighbours, and several threads are at work


@dataclass(frozen=True, eq=False)
class Sweep:
    """A recording, cut into stretches that are simulated apart: whole frames, or parts of one."""

    scene: Scene
    seed: int
    line_ps: Ints  # (frame, row): the line markers
    rows: list[slice]  # the blocks of any frame
    stretches: list[tuple[slice, slice]]  # the frames and the rows of each
    edges_ps: Ints  # where they meet, with the recording's start and end


def plan(scene: Scene, seed: int, line_photons: Array) -> Sweep:
    """Cut the recording, given about how many photons each line of a frame holds."""
    recipe = scene.recipe
    line_ps = scanner.line_starts_ps(recipe)
    repeats, ny = line_ps.shape
    rows = list(cut(line_photons, BLOCK_PHOTONS, ny))
    at_once = max(int(BLOCK_PHOTONS / (line_photons.sum() + 1)), 1)
    stretches = [
        (slice(first, first + at_once), part)
        for first in range(0, repeats, at_once)
        for part in rows
    ]
    firsts_ps = np.array([line_ps[frames.start, part.start] for frames, part in stretches])
    # They meet in mid-turn, which the mirror reaches late.
    edges_ps = firsts_ps + scanner.lag_ps(recipe) - scanner.turn_ps(recipe) // 2
    end_ps = line_ps[-1, -1] + scanner.line_period_ps(recipe) + line_ps[0, 0]
    return Sweep(scene, seed, line_ps, rows, stretches, np.r_[0, edges_ps[1:], end_ps])


def stretch_photons(sweep: Sweep, number: int) -> Photons:
    """Simulate one stretch, on a random stream of its own."""
    scene, recipe = sweep.scene, sweep.scene.recipe
    frames, rows = sweep.stretches[number]
    run = recipe.acquisition
    raster = Raster(
        start_ps=sweep.line_ps[frames, 0] + scanner.lag_ps(recipe),
        drift=scene.drift[frames],
        top=rows.start,
        bottom=rows.stop,
        columns=run.pixels[1],
        overscan=scanner.overscan(recipe),
        bidirectional=recipe.scanner.bidirectional,
        step_nm=run.step_nm,
        dwell_ps=scanner.dwell_ps(recipe),
        line_period_ps=scanner.line_period_ps(recipe),
        wobble=scanner.wobble(recipe, 0),
        wobble_steps_per_ps=scanner.wobble_steps_per_ps(recipe),
    )
    start_ps, end_ps = sweep.edges_ps[number : number + 2].tolist()
    until_ps = _bleached_ps(sweep)
    alive = np.flatnonzero(until_ps > start_ps)
    assert scene.table is not None
    draw = partial(emit_swept, raster, scene.table, scene.sources(alive, until_ps[alive]))
    stream = np.random.SeedSequence(sweep.seed, spawn_key=(frames.start, rows.start))
    return emission.recorded(draw, recipe, stream, (start_ps, end_ps - MARGIN_PS))


def _bleached_ps(sweep: Sweep) -> Array:
    """Return when each emitter bleaches."""
    recipe, dwells = sweep.scene.recipe, sweep.scene.bleached
    nx = recipe.acquisition.pixels[1]
    bleaches = dwells < sweep.line_ps.size * nx
    line, along = np.divmod(dwells[bleaches], nx)
    entered_ps = sweep.line_ps.ravel()[line.astype(int)] + scanner.lag_ps(recipe)
    until_ps = np.full(len(dwells), np.inf)
    until_ps[bleaches] = entered_ps + along * scanner.dwell_ps(recipe)
    return until_ps


_kept_photons = lru_cache(maxsize=_KEPT_STRETCHES)(stretch_photons)


def blocks(sweep: Sweep, held: bool) -> tuple[Block, ...]:
    """Return the blocks of lines. Their photons are `held` in memory, or made when asked for."""
    recipe = sweep.scene.recipe
    ny, nx = recipe.acquisition.pixels
    pixel = np.arange(ny) * nx
    if recipe.scanner.bidirectional:
        pixel[1::2] += nx - 1
    length_ps = np.full(ny, nx * scanner.dwell_ps(recipe))
    margin_ps = scanner.margin_ps(recipe)
    numbers = range(len(sweep.stretches))
    simulate = partial(stretch_photons, sweep)
    made = list(ordered_map(simulate, numbers, "simulating", local=True)) if held else []

    found = []
    for frame, line_ps in enumerate(sweep.line_ps):
        for rows in sweep.rows:
            start_ps = line_ps[rows]
            window = start_ps[0] - margin_ps, start_ps[-1] + length_ps[0] + margin_ps
            first, stop = np.searchsorted(sweep.edges_ps[1:-1], window, "right") + (0, 1)
            if held:
                load = partial(Photons, *_between(made[first:stop], window))
            else:
                load = partial(_made_between, sweep, numbers[first:stop], window)
            repeat = np.full(len(start_ps), frame)
            found.append(Block(repeat, pixel[rows], start_ps, load, length_ps[rows]))
    return tuple(found)


def _made_between(sweep: Sweep, numbers: range, window_ps: tuple[int, int]) -> Photons:
    return _between([_kept_photons(sweep, number) for number in numbers], window_ps)


def _between(stretches: list[Photons], window_ps: tuple[int, int]) -> Photons:
    """Return the photons of consecutive stretches that lie in a window of time."""
    times, elements = [], []
    for time_ps, element in stretches:
        inside = slice(*np.searchsorted(time_ps, window_ps))
        times.append(time_ps[inside])
        elements.append(element[inside])
    return Photons(np.concatenate(times), np.concatenate(elements))
