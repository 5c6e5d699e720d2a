"""Detector: from photons that arrive to counts that are recorded.

An event is one integer, ``time_ps << 5 | detector``, so that a plain sort orders events in time.
"""

import heapq
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._kernels.jit import kernel
from .._support.errors import InputError
from ..scan import Photons
from . import recipes
from .optics import LAYOUT
from .samples import Array
from .schema import Detector

Events = NDArray[np.int64]
ELEMENTS = len(LAYOUT.ids)
_PLACES = np.asarray(LAYOUT.positions)
_NEIGHBOURS = np.isclose(np.linalg.norm(_PLACES[:, None] - _PLACES, axis=2), 1)
# The elements differ in the same way in every simulation, as those of one chip would.
_QUIRKS = np.random.default_rng(23).permuted(np.tile(np.linspace(-1, 1, ELEMENTS), (2, 1)), axis=1)


def efficiencies(detector: Detector) -> Array:
    """Return each element's efficiency against the mean."""
    return 1 + detector.efficiency_spread * _QUIRKS[0] / _QUIRKS[0].std()


def dark_rates_hz(detector: Detector) -> Array:
    """Return each element's dark count rate."""
    rates = detector.dark_hz * (1 + 0.4 * _QUIRKS[1])
    rates[list(detector.hot_pixels)] += detector.hot_hz
    return rates


def record(
    light: Events, detector: Detector, start_ps: int, end_ps: int, rng: np.random.Generator
) -> Photons:
    """Add dark counts to the light, in any order, and pass both through the array's faults."""
    counts = rng.poisson(dark_rates_hz(detector) * (end_ps - start_ps) / 1e12)
    dark = rng.integers(start_ps, end_ps, counts.sum()) << 5 | np.repeat(LAYOUT.ids, counts)
    events = np.concatenate([light, dark, [end_ps << 5]])
    events.sort()
    # The crosstalk is that of an inner element. One at the rim has fewer neighbours to reach.
    chances = np.c_[_NEIGHBOURS * detector.crosstalk / 6, np.full(ELEMENTS, detector.afterpulsing)]
    delays_ps = 1e3 * detector.crosstalk_ns, 1e3 * detector.afterpulse_ns
    dead_ps = round(1e3 * detector.dead_time_ns)
    return Photons(*_avalanches(events, end_ps, chances.cumsum(axis=1), *delays_ps, dead_ps, rng))


@kernel
def _avalanches(
    events: Events,
    end_ps: int,
    chances: Array,
    crosstalk_ps: float,
    afterpulse_ps: float,
    dead_ps: int,
    rng: np.random.Generator,
) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """Count each event whose element is ready. A count may set off a later event, its echo."""
    # Echoes have echoes. This is their mean number and a margin that chance never fills.
    room = int(len(events) / (1 - chances.max()) + 100 * np.sqrt(len(events)) + 1000)
    times, elements = np.empty(room, np.int64), np.empty(room, np.uint8)
    ready = np.zeros(ELEMENTS, np.int64)
    echo = end_ps << 5
    echoes = [echo]
    taken = count = 0
    # One draw says how many counts pass before the next echo.
    hazards, luck = -np.log1p(-chances[:, -1]), rng.standard_exponential()
    while count < room:
        event = events[taken]
        if event < echo:
            taken += 1
        elif len(echoes) > 1:
            event = heapq.heappop(echoes)
            echo = echoes[0]
        else:
            break
        time, element = event >> 5, event & 31
        if time < ready[element]:
            continue
        ready[element] = time + dead_ps
        times[count], elements[count] = time, element
        count += 1
        luck -= hazards[element]
        if luck < 0:
            luck = rng.standard_exponential()
            other = np.searchsorted(chances[element], rng.random() * chances[element, -1], "right")
            if other < ELEMENTS:
                time += int(crosstalk_ps * rng.standard_exponential())
            else:
                time += dead_ps + int(afterpulse_ps * rng.standard_exponential())
            if time < end_ps:
                heapq.heappush(echoes, time << 5 | (other if other < ELEMENTS else element))
                echo = echoes[0]
    return times[:count], elements[:count]


def detect(
    time_ps: ArrayLike,
    element: ArrayLike,
    recipe: recipes.RecipeLike = "af647_cell",
    *,
    duration_ms: float,
    seed: int = 0,
    **overrides: Any,
) -> Photons:
    """Pass your own photons through dark counts, dead time, crosstalk and afterpulsing.

    Parameters
    ----------
    time_ps, element : array_like
        When each photon arrives, from 0 to `duration_ms`, and on which element, from 0 to 22.

    Returns
    -------
    Photons
        The recorded `time_ps` and `detector`, in time order.
    """
    times, elements = np.asarray(time_ps, np.int64), np.asarray(element, np.int64)
    if not 0 < duration_ms < 1e8 or np.any((times < 0) | (times >= duration_ms * 1e9)):
        raise InputError(f"time_ps must lie between 0 and duration_ms = {duration_ms}.")
    if elements.shape not in ((), times.shape) or np.any((elements < 0) | (elements >= ELEMENTS)):
        raise InputError("element must be one number from 0 to 22, or one for each photon.")
    detector, rng = recipes.recipe(recipe, **overrides).detector, np.random.default_rng(seed)
    return record((times << 5 | elements).ravel(), detector, 0, round(duration_ms * 1e9), rng)
