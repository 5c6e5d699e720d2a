"""Dyes: a Markov chain with one bright state and any number of dark ones.

The chain is fixed by the chance to be bright a time t after being bright, Σ c_m exp(-k_m t).
The first rate is 0 and its share is the on-fraction; the others are 1 / `times_us`.
"""

from typing import Any

import numpy as np
import xarray as xr

from . import recipes
from .samples import Array
from .scanner import sample_times
from .schema import Recipe

LEVELS_PER_OCTAVE = 8


def brightness_hz(recipe: Recipe) -> float:
    """Return the array's count rate from one bright emitter in the beam's centre."""
    dye, power = recipe.dye, recipe.acquisition.power_uw
    return 1e3 * dye.brightness_khz_per_uw * power / (1 + power / dye.saturation_uw)


def relaxation(recipe: Recipe) -> tuple[Array, Array]:
    """Return the rates k in Hz and the shares c, at the recipe's power."""
    dye = recipe.dye
    if dye.on_fraction == 1 or recipe.acquisition.power_uw == 0:
        return np.zeros(1), np.ones(1)
    power = recipe.acquisition.power_uw / dye.reference_uw
    rates = 1e6 / np.array(dye.times_us) * power ** np.array(dye.rate_exponents or 0.0)
    on = 1 / (1 + (1 / dye.on_fraction - 1) * power**dye.dark_exponent)
    weights = np.array(dye.weights or np.ones(len(rates)))
    return np.r_[0.0, rates], np.r_[on, (1 - on) * weights / weights.sum()]


def switching_hz(recipe: Recipe) -> tuple[Array, Array]:
    """Return the rates into and out of each dark state that give this relaxation."""
    rates, shares = relaxation(recipe)
    # In the basis of its modes the symmetrised chain is diag(k), and the bright state is √c.
    others = np.linalg.svd(np.sqrt(shares)[None])[2][1:]
    out, states = np.linalg.eigh((others * rates) @ others.T)
    return ((np.sqrt(shares) * rates) @ others.T @ states) ** 2 / out, out


def waiting_times(recipe: Recipe) -> Array:
    """Tabulate the wait for an emitter's next photon, on a ladder of bright rates from 1 Hz.

    Each photon leaves the emitter in its one bright state, so the waits are independent, and
    each is a mixture of exponentials. Drawing from it is exact, and spends nothing on the dark.

    Returns
    -------
    ndarray (level, 3, term)
        Each term's mean in ps, its cumulative chance, and the same for a dwell's first photon.
    """
    rates, shares = relaxation(recipe)
    bright = np.sqrt(shares)
    ladder = 2 ** (np.arange(44 * LEVELS_PER_OCTAVE) / LEVELS_PER_OCTAVE)
    decay, modes = np.linalg.eigh(np.diag(rates) + ladder[:, None, None] * np.outer(bright, bright))
    weight = (bright @ modes) ** 2 / decay
    # A dwell is more likely to open inside a long wait than a short one.
    later, first = np.cumsum(weight, axis=1), np.cumsum(weight / decay, axis=1)
    return np.stack([1e12 / decay, later / later[:, -1:], first / first[:, -1:]], axis=1)


def blinking(
    recipe: recipes.RecipeLike = "af647_cell",
    *,
    duration_ms: float = 2.0,
    sample_us: float = 0.5,
    seed: int = 0,
    **overrides: Any,
) -> xr.DataArray:
    """Follow one emitter from jump to jump, without bleaching.

    Returns
    -------
    xarray.DataArray (time)
        1 where it is bright and 0 where it is dark, every `sample_us`. `time` is in µs.
    """
    into, out = switching_hz(recipes.recipe(recipe, **overrides))
    time_us = sample_times(duration_ms, sample_us)
    bright = np.ones(len(time_us), np.int8)
    if into.sum() > 0:
        rng = np.random.default_rng(seed)
        occupancy = np.r_[1, into / out]
        state = rng.choice(len(occupancy), p=occupancy / occupancy.sum())
        jumps = [np.array([rng.exponential(1e6 / out[state - 1]) if state else 0.0])]
        while jumps[-1][-1] <= time_us[-1]:
            dark = rng.choice(len(out), 4096, p=into / into.sum())
            stays = rng.exponential(1e6 / np.c_[np.full(len(dark), into.sum()), out[dark]])
            jumps.append(jumps[-1][-1] + np.cumsum(stays))
        bright[:] = np.searchsorted(np.concatenate(jumps), time_us, "right") % 2
    return xr.DataArray(bright, [("time", time_us, {"units": "µs"})], name="bright")
