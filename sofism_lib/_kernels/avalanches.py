"""The simulated array's dead time, crosstalk and afterpulsing.

An event is one integer, ``time_ps << ELEMENT_BITS | element``, so a plain sort orders it in time.
"""

import heapq
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import kernel

Events = NDArray[np.int64]
ELEMENTS = 23  # fixed when compiling, so that loops over the elements can be unrolled
ELEMENT_BITS = 5
ELEMENT_MASK = 2**ELEMENT_BITS - 1


class Faults(NamedTuple):
    """What follows a count."""

    chances: NDArray[np.float64]  # (element, echo), cumulative: on each element, then an afterpulse
    crosstalk_ps: float  # mean delay
    afterpulse_ps: float  # mean delay after the dead time
    dead_ps: int


@kernel
def avalanches(
    events: Events, end_ps: int, faults: Faults, rng: np.random.Generator
) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """Count each event whose element is ready. A count may set off a later event, its echo.

    `events` are sorted, and close with one at `end_ps`. Returns the counts' times and elements.
    """
    chances, crosstalk_ps, afterpulse_ps, dead_ps = faults
    # Echoes have echoes. This is their mean number and a margin that chance never fills.
    mean_count = len(events) / (1 - chances.max())
    room = int(mean_count + 100 * np.sqrt(len(events)) + 1000)
    times = np.empty(room, np.int64)
    elements = np.empty(room, np.uint8)
    ready_ps = np.zeros(ELEMENTS, np.int64)
    echo = end_ps << ELEMENT_BITS
    echoes = [echo]
    taken = count = 0
    # One draw says how many counts pass before the next echo.
    hazards = -np.log1p(-chances[:, -1])
    luck = rng.standard_exponential()
    while count < room:
        event = events[taken]
        if event < echo:
            taken += 1
        elif len(echoes) > 1:
            event = heapq.heappop(echoes)
            echo = echoes[0]
        else:
            break
        time, element = event >> ELEMENT_BITS, event & ELEMENT_MASK
        if time < ready_ps[element]:
            continue
        ready_ps[element] = time + dead_ps
        times[count], elements[count] = time, element
        count += 1
        luck -= hazards[element]
        if luck < 0:
            luck = rng.standard_exponential()
            draw = rng.random() * chances[element, -1]
            other = np.searchsorted(chances[element], draw, "right")
            if other < ELEMENTS:
                time += int(crosstalk_ps * rng.standard_exponential())
                element = other
            else:
                time += dead_ps + int(afterpulse_ps * rng.standard_exponential())
            if time < end_ps:
                heapq.heappush(echoes, time << ELEMENT_BITS | element)
                echo = echoes[0]
    return times[:count], elements[:count]
