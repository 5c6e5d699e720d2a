"""The simulated array's dead time, crosstalk and afterpulsing.

An event is one integer, ``time_ps << ELEMENT_BITS | element``, so a plain sort orders it in time.
"""

import heapq
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import kernel

Events = NDArray[np.int64]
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
    ready_ps = np.zeros(len(chances), np.int64)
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
            if other < len(chances):
                time += int(crosstalk_ps * rng.standard_exponential())
                element = other
            else:
                time += dead_ps + int(afterpulse_ps * rng.standard_exponential())
            if time < end_ps:
                heapq.heappush(echoes, time << ELEMENT_BITS | element)
                echo = echoes[0]
    return times[:count], elements[:count]


# --- Write SPAD23 records: big-endian, with an id, a coarse time (2 bytes) and a fine time (3).

Ints = NDArray[np.int64]
TICK_PS = 1_000_000  # of the simulated instrument's 1 MHz clock
WRAP_PS = 2**16 * TICK_PS  # the coarse time starts again
WRAP, DWELL, LINE, FRAME = 0, 2, 3, 5  # the markers' ids, counted on from the last element's
_RECORD_BYTES = 6


@kernel
def encode(
    times: Ints, elements: NDArray[np.uint8], mark_times: Ints, mark_ids: Ints, count: int
) -> NDArray[np.uint8]:
    """Merge photons and markers, each in order of their times in ps, into the bytes of a file.

    The array has `count` elements.
    """
    records = np.empty(_RECORD_BYTES * (len(times) + len(mark_times)), np.uint8)
    photon = mark = 0
    for at in range(0, len(records), _RECORD_BYTES):
        marks_left = mark < len(mark_times)
        if marks_left and (photon == len(times) or mark_times[mark] <= times[photon]):
            time, kind = mark_times[mark], count + mark_ids[mark]
            mark += 1
        else:
            time, kind = times[photon], np.int64(elements[photon])
            photon += 1
        coarse = time // TICK_PS & 0xFFFF
        # A wrap holds the number of wraps before it, in place of a fine time.
        fine = time // WRAP_PS - 1 if kind == count + WRAP else time % TICK_PS
        word = kind << 40 | coarse << 24 | fine & 0xFFFFFF
        for byte in range(_RECORD_BYTES):
            records[at + byte] = word >> (40 - 8 * byte) & 0xFF
    return records
