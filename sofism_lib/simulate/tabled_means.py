"""Images without noise for diffraction or local switching, whose products have no closed form."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels.spots import TabledSpots, add_tabled
from . import detector, dyes, optics, scanner, tables
from .samples import Array
from .scene import Scene
from .schema import Recipe


def recordings(
    scene: Scene, used: NDArray[np.bool_], bin_s: float, aligned: bool
) -> Iterator[list[Any]]:
    """Yield for each recording what `expectation._recording` returns."""
    any_cell = {"sample": scene.recipe.sample.model_copy(update={"seed": 0})}
    instrument = scene.recipe.model_copy(update=any_cell).model_dump_json()
    ids = tuple(np.flatnonzero(used))
    layers = [_of_one_emitter(instrument, z_nm, ids, bin_s) for z_nm in scene.depths]
    in_place, reassigned = (np.array(part) for part in zip(*layers, strict=True))
    dark = detector.dark_rates_hz(scene.recipe.detector) * bin_s
    for number, drift in enumerate(scene.drift):
        images = _paint(scene, in_place, number, np.zeros(2))
        counts = images[: len(dark)] + dark[:, None, None]
        slopes, squares, pairs = images[len(dark) : -2], images[-2].sum(), images[-1].sum()
        clsm, ism, sofism = _paint(scene, reassigned, number, drift if aligned else np.zeros(2))
        auto = squares, (slopes**2).sum(), counts[used].sum()
        cross = pairs, (slopes.sum(axis=0) ** 2).sum() - auto[1], 0
        yield [counts, clsm + dark[used].sum(), ism + dark[used].sum(), sofism, cross, auto]


@lru_cache(maxsize=48)  # 2 MB each; many cells under one instrument share their depths
def _of_one_emitter(
    recipe_json: str, z_nm: float, used: tuple[int, ...], bin_s: float
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return two stacks (y, x, image): what stays in place, and what is corrected for drift."""
    recipe = Recipe.model_validate_json(recipe_json)
    light, ids = optics.beams(recipe), np.array(used)
    nodes = tables.nodes_nm(light, z_nm)
    y, x = nodes[:, None, None], nodes[:, None]
    gains = dyes.brightness_hz(recipe) * detector.efficiencies(recipe.detector) * bin_s
    mean, variance = dyes.against_centre(recipe, light.lit(np.hypot(y, x), z_nm))
    on = dyes.relaxation(recipe).on_fraction * mean
    bright = gains * light.images(y, x, z_nm)
    angle = np.radians(recipe.scanner.wobble_deg)
    nudged = gains * light.images(y - np.sin(angle), x - np.cos(angle), z_nm)

    counts, slopes = on * bright, on * (nudged - bright)
    i, j = (ids[side] for side in np.triu_indices(len(ids), 1))
    pairs = 2 * variance * bright[..., i] * bright[..., j]
    squares = (variance * bright[..., ids] ** 2).sum(axis=2)
    shifts = light.shifts / (nodes[1] - nodes[0])
    ism = _centred_sum(counts[..., ids], shifts[ids])
    sofism = _centred_sum(pairs, (shifts[i] + shifts[j]) / 2)
    in_place = np.dstack([counts, slopes[..., ids], squares, pairs.sum(axis=2)])
    reassigned = np.dstack([counts[..., ids].sum(axis=2), ism, sofism])
    return in_place.astype(np.float32, order="C"), reassigned.astype(np.float32, order="C")


def _centred_sum(images: Array, centres: Array) -> Array:
    """Move each image (y, x, image) by minus its centre (image, 2), and add them up."""
    from scipy import fft

    size = fft.next_fast_len(len(images), real=True)
    spectra = fft.rfft2(images, (size, size), axes=(0, 1))
    along_y = np.exp(2j * np.pi * np.outer(fft.fftfreq(size), centres[:, 0]))
    along_x = np.exp(2j * np.pi * np.outer(fft.rfftfreq(size), centres[:, 1]))
    moved = np.einsum("yxn,yn,xn->yx", spectra, along_y, along_x)
    return fft.irfft2(moved, (size, size))[: len(images), : len(images)]


def _paint(scene: Scene, images: NDArray[np.float32], repeat: int, moved: Array) -> Array:
    """Return the sums (image, y, x) over the unbleached emitters, moved by minus `moved`."""
    run = scene.recipe.acquisition
    places = (scene.places[:, :2] + scene.drift[repeat] - moved) / run.step_nm
    spacing = tables.spacing_nm(scene.beams, scene.depths) / run.step_nm
    spots = TabledSpots(places, scene.table_depths(), images, spacing, run.pixels)
    alive = scene.bleached - repeat * scanner.dwell_count(scene.recipe)
    if run.parked:  # its one pixel is the mean of all segments
        alive = alive / run.repeats
    return np.moveaxis(add_tabled(spots, alive, moved / run.step_nm), 2, 0)
