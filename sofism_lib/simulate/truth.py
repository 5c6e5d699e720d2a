"""The truth: what went into a simulation, in the frame of its images."""

from numbers import Integral

import numpy as np
import xarray as xr

from .._support.errors import InputError
from . import detector, dyes, psfs, samples
from .optics import LAYOUT
from .scene import Scene

_SEEDS = 2**63  # a file keeps the seed as a signed 64-bit number
# The delays of the true correlation: 5 ms, in fifths of the paper's 2.5 µs bins.
_DELAY_STEP_US, _DELAY_STEPS = 0.5, 10_000


def truth(scene: Scene, seed: int) -> xr.Dataset:
    """Return a scene's emitters, optics, faults and blinking. docs/simulator.md lists them."""
    whole = isinstance(seed, Integral) and not isinstance(seed, bool)
    if not whole or not 0 <= seed < _SEEDS:
        raise InputError(f"seed = {seed!r} is not allowed: give a whole number from 0 up.")
    recipe, light = scene.recipe, scene.beams
    nm, hz, us = {"units": "nm"}, {"units": "Hz"}, {"units": "µs"}
    widths = psfs.widths_nm(recipe, light)

    relaxation = dyes.relaxation(recipe)
    rates_hz = relaxation.rates_hz[1:]
    amplitudes = relaxation.shares[1:] / relaxation.on_fraction
    delay_us = np.arange(_DELAY_STEPS + 1) * _DELAY_STEP_US
    correlation = np.exp(-np.outer(delay_us, rates_hz) / 1e6) @ amplitudes

    repeats = recipe.acquisition.repeats
    bleached = scene.bleached / np.prod(recipe.acquisition.pixels)
    bleached[bleached >= repeats] = np.inf
    drift = np.broadcast_to(scene.drift, (repeats, 2)).copy()
    known = samples.as_dataset(scene.places, scene.filament).assign(
        bleached=("emitter", bleached, {"units": "repeats"}),
        origin=("axis", scene.origin, nm),
        shift=(("detector", "axis"), light.shifts, nm),
        drift=(("repeat", "axis"), drift, nm),
        fwhm=("psf", list(widths.values()), nm),
        efficiency=("detector", detector.efficiencies(recipe.detector)),
        dark_rate=("detector", detector.dark_rates_hz(recipe.detector), hz),
        brightness=((), dyes.brightness_hz(recipe), hz),
        on_fraction=relaxation.on_fraction,
        kinetic_time=("component", 1e6 / rates_hz, us),
        kinetic_amplitude=("component", amplitudes),
        correlation=("delay", correlation),
    )
    return known.assign_coords(
        axis=["y", "x"],
        detector=list(LAYOUT.ids),
        repeat=np.arange(repeats),
        psf=list(widths),
        delay=("delay", delay_us, us),
    ).assign_attrs(recipe=recipe.name, recipe_json=recipe.model_dump_json(), seed=int(seed))
