"""Scanner: where the beam is at each moment, and where the sample has drifted to.

Positions are (y, x) in nm from the first pixel. Times are on the clock of one recording: a
repeat of a scan, or the whole of a point measurement.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._support.errors import InputError
from . import recipes
from .samples import Array
from .schema import Recipe

TICK_PS = 1_000_000
WOBBLE_STEPS = 8192


class Moves(NamedTuple):
    """Stretches of time, each a dwell or a flyback, in which the beam settles on a target."""

    start_ps: NDArray[np.int64]
    end_ps: NDArray[np.int64]
    target: Array
    lag: Array  # the beam against its target at the start


def dwell_ps(recipe: Recipe) -> int:
    """Return the length of a dwell, which is a whole number of ticks."""
    return round(recipe.acquisition.dwell_ms * 1e3) * TICK_PS


def _flyback_ps(recipe: Recipe) -> int:
    return 0 if recipe.acquisition.parked else round(recipe.scanner.flyback_ms * 1e3) * TICK_PS


def dwell_count(recipe: Recipe) -> int:
    """Return the number of dwells in one recording."""
    run = recipe.acquisition
    return run.repeats if run.parked else run.pixels[0] * run.pixels[1]


def starts_ps(recipe: Recipe, dwells: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return when the dwells of these numbers start."""
    return dwells * dwell_ps(recipe) + dwells // recipe.acquisition.pixels[1] * _flyback_ps(recipe)


def moves(recipe: Recipe, dwells: NDArray[np.int64]) -> Moves:
    """Return these dwells, and the flyback before each that opens a line, in time order."""
    run, settling_ps = recipe.acquisition, recipe.scanner.settling_us * 1e6
    start = starts_ps(recipe, dwells)
    row, column = np.divmod(dwells * (not run.parked), run.pixels[1])
    target = run.step_nm * np.c_[row, column]
    back = run.step_nm * np.outer(row > 0, [-1, run.pixels[1] - 1]) * (settling_ps > 0)
    lag = np.zeros_like(target)
    if settling_ps:
        # What is left of the flyback, and of every step since.
        kept = np.exp(-dwell_ps(recipe) / settling_ps)
        lag = back * np.exp(-_flyback_ps(recipe) / settling_ps) * kept ** column[:, None]
        lag[:, 1] -= run.step_nm * (1 - kept**column) / (1 - kept)
    fly = np.flatnonzero((row > 0) & (column == 0))
    return Moves(
        np.insert(start, fly, start[fly] - _flyback_ps(recipe)),
        np.insert(start + dwell_ps(recipe), fly, start[fly]),
        np.insert(target, fly, target[fly], axis=0),
        np.insert(lag, fly, back[fly], axis=0),
    )


def wobble(recipe: Recipe, repeat: int) -> Array:
    """Return one period of the wobble as (step, 2). Each repeat meets it at another phase."""
    scanner = recipe.scanner
    phase = 2 * np.pi * ((np.arange(WOBBLE_STEPS) + 0.5) / WOBBLE_STEPS + 0.618 * repeat)
    swing = np.zeros(WOBBLE_STEPS)
    for harmonic, amplitude in enumerate(scanner.wobble_nm, 1):
        swing += amplitude * np.sin(harmonic * phase)
    angle = np.radians(scanner.wobble_deg)
    return np.outer(swing, [np.sin(angle), np.cos(angle)])


def drift(recipe: Recipe) -> Array:
    """Return the sample's place (recording, 2): equal steps in a direction that wanders."""
    steps = 0 if recipe.acquisition.parked else recipe.acquisition.repeats - 1
    rng = np.random.default_rng([recipe.sample.seed, 1])
    angle = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.5, steps))
    path = recipe.scanner.drift_nm * np.cumsum(np.c_[np.sin(angle), np.cos(angle)], axis=0)
    return np.vstack([np.zeros(2), path])


def beam_path(
    recipe: recipes.RecipeLike = "af647_cell",
    *,
    duration_ms: float = 50.0,
    sample_us: float = 5.0,
    **overrides: Any,
) -> xr.Dataset:
    """Follow the beam from the start of the first repeat, at most to its end.

    Returns
    -------
    xarray.Dataset
        `y` and `x` (time) in nm from the first pixel. `time` is in µs.
    """
    chosen = recipes.recipe(recipe, **overrides)
    time_us = sample_times(duration_ms, sample_us)
    count = min(dwell_count(chosen), int(duration_ms / chosen.acquisition.dwell_ms) + 1)
    path = moves(chosen, np.arange(count))
    time_us = time_us[time_us * 1e6 < path.end_ps[-1]]
    move = np.searchsorted(path.start_ps, time_us * 1e6, "right") - 1
    left = np.exp((path.start_ps[move] / 1e6 - time_us) / (chosen.scanner.settling_us or np.inf))
    step = (time_us * 1e-6 * chosen.scanner.wobble_hz * WOBBLE_STEPS).astype(int) % WOBBLE_STEPS
    beam = path.target[move] + path.lag[move] * left[:, None] + wobble(chosen, 0)[step]
    return xr.Dataset(
        {axis: ("time", row, {"units": "nm"}) for axis, row in zip("yx", beam.T, strict=True)},
        {"time": ("time", time_us, {"units": "µs"})},
    )


def sample_times(duration_ms: float, sample_us: float) -> Array:
    """Return the times of a trace, in µs."""
    if not (sample_us > 0 and 0 < duration_ms * 1e3 / sample_us <= 1e8):
        raise InputError("duration_ms and sample_us must be positive and give at most 1e8 samples.")
    return np.arange(0, duration_ms * 1e3, sample_us, dtype=float)
