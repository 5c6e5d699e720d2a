"""The scene: the emitters within the beam's reach, how each is seen, and when each bleaches."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels.jit import kernel
from . import detector, dyes, optics, samples, scanner
from .samples import Array
from .schema import Recipe


class Scene(NamedTuple):
    """All that is settled before the first photon. Lengths are in nm from the first pixel."""

    recipe: Recipe
    beams: optics.Beams
    origin: Array  # the first pixel in the sample's frame
    drift: Array  # (recording, 2)
    places: Array  # (emitter, 3)
    filament: NDArray[np.int64]
    widening: Array  # (emitter,)
    bleached: Array  # (emitter,): after how many dwells since the first; may be infinite
    waits: Array  # see dyes.waiting_times

    def peaks_hz(self, emitters: NDArray[np.int64] | slice = slice(None)) -> Array:
        """Return the heights (emitter, detector) of these emitters' images while bright."""
        gain = dyes.brightness_hz(self.recipe) * detector.efficiencies(self.recipe.detector)
        return gain * self.beams.peaks(self.places[emitters, 2])

    def within(self, low: Array, high: Array) -> NDArray[np.int64]:
        """Return the emitters that a beam inside this box can light."""
        reach = optics.REACH * self.beams.excitation * self.widening[:, None]
        flat = self.places[:, :2]
        return np.flatnonzero(((flat > low - reach) & (flat < high + reach)).all(axis=1))


def build(recipe: Recipe) -> Scene:
    """Put the sample under the microscope."""
    run, light, drift = recipe.acquisition, optics.beams(recipe), scanner.drift(recipe)
    field = run.step_nm * (np.array(run.pixels) - 1.0)
    origin = np.array(run.centre_nm) - field / 2
    places, filament = samples.place(recipe.sample)
    places = places - (*origin, 0)
    wide = light.widening(places[:, 2])
    # The dose that each emitter can bear belongs to the sample, whatever part of it is scanned.
    bears = np.random.default_rng([recipe.sample.seed, 2]).standard_exponential(len(places))
    waits = dyes.waiting_times(recipe)
    whole = Scene(recipe, light, origin, drift, places, filament, wide, bears, waits)
    swing = sum(recipe.scanner.wobble_nm)
    near = whole.within(-drift.max(axis=0) - swing, field - drift.min(axis=0) + swing)

    places, wide, bleached = places[near], wide[near], np.full(len(near), np.inf)
    dose = recipe.dye.bleach_per_s * run.power_uw / recipe.dye.reference_uw * run.dwell_ms / 1e3
    if dose:
        width, bears = light.excitation * wide / run.step_nm, bears[near] * wide**2 / dose
        if run.parked:
            distance = (places[:, :2] ** 2).sum(axis=1) / run.step_nm**2
            bleached = bears * np.exp(np.minimum(distance / (2 * width**2), 100))
        else:
            bleached = _bleach(places / run.step_nm, width, bears, drift / run.step_nm, *run.pixels)
    return Scene(recipe, light, origin, drift, places, filament[near], wide, bleached, waits)


@kernel
def _profile(centre: float, width: float, size: int) -> tuple[int, Array]:
    """Return the first pixel that a Gaussian reaches along one axis, and its values from there."""
    first = int(min(max(np.ceil(centre - 5 * width), 0), size))
    values = np.empty(int(min(max(np.ceil(centre + 5 * width), first), size)) - first)
    for index in range(len(values)):
        values[index] = np.exp(-0.5 * ((first + index - centre) / width) ** 2)
    return first, values


@kernel
def _bleach(places: Array, width: Array, bears: Array, drift: Array, ny: int, nx: int) -> Array:
    """Add up each emitter's dose along the raster, to the moment when it is all it can bear."""
    bleached = np.full(len(places), np.inf)
    for emitter in range(len(places)):
        left = bears[emitter]
        for repeat in range(len(drift)):
            top, rows = _profile(places[emitter, 0] + drift[repeat, 0], width[emitter], ny)
            side, columns = _profile(places[emitter, 1] + drift[repeat, 1], width[emitter], nx)
            if left >= rows.sum() * columns.sum():
                left -= rows.sum() * columns.sum()
                continue
            for index in range(len(rows) * len(columns)):
                row, column = divmod(index, len(columns))
                dose = rows[row] * columns[column]
                bleached[emitter] = (repeat * ny + top + row) * nx + side + column + left / dose
                if left < dose:
                    break
                left -= dose
            break
    return bleached


def paint(
    scene: Scene, heights: Array, width_nm: float, centre: Array, repeat: int, moved: Array
) -> Array:
    """Return the sum (y, x) of the unbleached emitters' Gaussians in one repeat of a scan.

    Each lies at `centre` from its emitter. The image is then moved by minus `moved`.
    """
    run = scene.recipe.acquisition
    places = (scene.places[:, :2] + scene.drift[repeat] + centre - moved) / run.step_nm
    width = width_nm * scene.widening / run.step_nm
    alive = scene.bleached - repeat * scanner.dwell_count(scene.recipe)
    if run.parked:
        heights = heights * np.minimum(alive / run.repeats, 1)
        alive = np.full(len(alive), np.inf)
    heights = np.ascontiguousarray(heights)
    return _paint(places, width, heights, alive, moved / run.step_nm, *run.pixels)


@kernel
def _paint(
    places: Array, width: Array, heights: Array, alive: Array, moved: Array, ny: int, nx: int
) -> Array:
    image = np.zeros((ny, nx))
    lines, part = np.floor(moved[0]), moved[0] % 1
    for emitter in np.flatnonzero(alive > 0):
        top, rows = _profile(places[emitter, 0], width[emitter], ny)
        side, columns = _profile(places[emitter, 1], width[emitter], nx)
        for row in range(len(rows)):
            line, height = image[top + row, side:], heights[emitter] * rows[row]
            # The dwells that it has left when this row begins. A moved row mixes two lines.
            left = alive[emitter] - (top + row + lines) * nx - side - moved[1]
            if left >= 2 * nx or alive[emitter] >= ny * nx:
                for column in range(len(columns)):
                    line[column] += height * columns[column]
            elif left > 0:
                for column in range(len(columns)):
                    upper, lower = left - column, left - column - nx
                    lit = (1 - part) * min(max(upper, 0), 1) + part * min(max(lower, 0), 1)
                    line[column] += height * columns[column] * lit
    return image
