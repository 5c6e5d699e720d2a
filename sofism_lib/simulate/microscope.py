"""The whole microscope: a recipe and a seed give a `Scan` that carries its truth."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from .._support.errors import InputError
from ..scan import BLOCK_DWELLS, BLOCK_PHOTONS, Block, Scan
from . import detector, dyes, emission, recipes, samples, scanner
from .optics import FWHM, LAYOUT
from .samples import Array
from .scene import Scene, build, paint
from .schema import Recipe

_HELD_PHOTONS = 700e6 / 9
_DWELL_PHOTONS = 5e6


def scan(recipe: recipes.RecipeLike = "af647_cell", *, seed: int = 0, **overrides: Any) -> Scan:
    """Simulate a scan, or a point measurement if it has one pixel.

    Parameters
    ----------
    recipe, **overrides
        As for `recipe`.
    seed : int
        Draws the photons. The sample, its bleaching and its drift follow ``sample.seed``.

    Returns
    -------
    Scan
        With its `truth`. Up to about 700 MB of photons are held in memory; a larger scan makes
        the same photons again on each pass.
    """
    scene = build(recipes.recipe(recipe, **overrides))
    run, known = scene.recipe.acquisition, truth(scene, seed)
    counts = rough_counts(scene)
    dwells = np.arange(len(counts))
    starts, cuts = scanner.starts_ps(scene.recipe, dwells), spans(counts)
    blocks = []
    for recording in range(len(scene.drift)):
        same = np.full(BLOCK_DWELLS, recording)
        for first, stop in cuts:
            numbers = same[: stop - first], dwells[first:stop]
            repeat, pixel = numbers[::-1] if run.parked else numbers
            load = partial(emission.photons, scene, seed, recording, first, stop)
            blocks.append(Block(repeat, pixel, starts[first:stop], load))
    made = replace(blank_scan(scene.recipe), blocks=tuple(blocks), truth=known)
    total = sum(rough_counts(scene, recording).sum() for recording in range(len(scene.drift)))
    return made.in_memory() if total < _HELD_PHOTONS else made


def blank_scan(recipe: Recipe) -> Scan:
    """Return the recipe's scan with no photons in it."""
    run = recipe.acquisition
    return Scan(
        shape=run.pixels,
        repeats=run.repeats,
        dwell_ps=scanner.dwell_ps(recipe),
        layout=LAYOUT,
        step_nm=None if run.parked else (run.step_nm, run.step_nm),
        stepped=not run.parked,
        is_point=run.parked,
        source=f"recipe {recipe.name}",
        simulated=True,
    )


def rough_counts(scene: Scene, recording: int = 0) -> Array:
    """Estimate the photons in each dwell of a recording, to plan the work and the memory."""
    recipe, light = scene.recipe, scene.beams
    width = light.clsm_fwhm() / FWHM
    heights = dyes.relaxation(recipe)[1][0] * (light.ism / width) ** 2 * scene.peaks_hz().sum(1)
    rates = paint(scene, heights, width, np.zeros(2), recording, np.zeros(2)).ravel()
    rates += detector.dark_rates_hz(recipe.detector).sum()
    rates *= recipe.acquisition.dwell_ms / 1e3
    if rates.max() > _DWELL_PHOTONS:
        raise InputError(
            f"{recipe.name}: one dwell would hold {rates.max():,.0f} photons, but the limit is "
            f"{_DWELL_PHOTONS:,.0f}. Lower dwell_ms, power_uw or dye.brightness_khz_per_uw."
        )
    return np.broadcast_to(rates, scanner.dwell_count(recipe))


def spans(counts: Array) -> list[tuple[int, int]]:
    """Cut a recording's dwells into blocks."""
    cuts = [0]
    while cuts[-1] < len(counts):
        ahead = np.cumsum(counts[cuts[-1] : cuts[-1] + BLOCK_DWELLS])
        cuts.append(cuts[-1] + max(1, int(np.searchsorted(ahead, BLOCK_PHOTONS))))
    return list(pairwise(cuts))


def truth(scene: Scene, seed: int) -> xr.Dataset:
    """Return what went into a simulation, in the frame of its images."""
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise InputError(f"seed = {seed!r} is not allowed: give a whole number from 0 up.")
    recipe, light = scene.recipe, scene.beams
    rates, shares = dyes.relaxation(recipe)
    amplitudes, delay_us = shares[1:] / shares[0], np.arange(10_001) / 2
    nm, hz, us = {"units": "nm"}, {"units": "Hz"}, {"units": "µs"}
    widths = {
        "excitation": FWHM * light.excitation,
        "detection": FWHM * light.detection,
        "clsm": light.clsm_fwhm(),
        "ism": FWHM * light.ism,
        "sofism": FWHM * light.ism / np.sqrt(2),
    }
    repeats = recipe.acquisition.repeats
    bleached = scene.bleached / np.prod(recipe.acquisition.pixels)
    known = samples.as_dataset(scene.places, scene.filament).assign(
        bleached=("emitter", np.where(bleached < repeats, bleached, np.inf), {"units": "repeats"}),
        origin=("axis", scene.origin, nm),
        shift=(("detector", "axis"), light.shifts, nm),
        drift=(("repeat", "axis"), np.broadcast_to(scene.drift, (repeats, 2)).copy(), nm),
        fwhm=("psf", list(widths.values()), nm),
        efficiency=("detector", detector.efficiencies(recipe.detector)),
        dark_rate=("detector", detector.dark_rates_hz(recipe.detector), hz),
        brightness=((), dyes.brightness_hz(recipe), hz),
        on_fraction=shares[0],
        kinetic_time=("component", 1e6 / rates[1:], us),
        kinetic_amplitude=("component", amplitudes),
        correlation=("delay", np.exp(-np.outer(delay_us, rates[1:]) / 1e6) @ amplitudes),
    )
    return known.assign_coords(
        axis=["y", "x"],
        detector=list(LAYOUT.ids),
        repeat=np.arange(repeats),
        psf=list(widths),
        delay=("delay", delay_us, us),
    ).assign_attrs(recipe=recipe.name, recipe_json=recipe.model_dump_json(), seed=int(seed))
