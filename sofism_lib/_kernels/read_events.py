"""The codes of decoded events, and the loops over them that every reader shares."""

import numpy as np
from numpy.typing import NDArray

from .jit import kernel

Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]

# An event's code is a photon's channel, MARKER plus a mask of roles, or one of the last three.
MARKER = 128
LOST = 253  # data are missing from its time or the last event's, if earlier, to the next event
UNKNOWN = 254
TICK = 255  # says only that the recording was still running
NEVER = 2**62
FARTHEST_PS = 4e18  # wild times are clipped to this, so that they fit 64 bits and are then refused
_MOVES_PER_PHOTON = 16  # with more disorder than this, insertion gives way to a full sort


@kernel
def last_event(code: Bytes) -> int:
    """Return where the last photon or marker is."""
    at = code.size - 1
    while at > 0 and code[at] >= LOST:
        at -= 1
    return at


@kernel
def survey(time_ps: Ints, code: Bytes) -> tuple[Ints, Ints, int, int]:
    """Return the count of each code, where the markers are, and the earliest and latest time."""
    counts = np.zeros(256, np.int64)
    markers = np.empty(code.size, np.int64)
    found = 0
    for at in range(code.size):
        counts[code[at]] += 1
        if MARKER <= code[at] < LOST:
            markers[found] = at
            found += 1
    first, last = NEVER, -NEVER
    for at in range(code.size):
        first = min(first, time_ps[at])
        last = max(last, time_ps[at] if time_ps[at] != NEVER else -NEVER)
    return counts, markers[:found], first, last


@kernel
def steps_back(time_ps: Ints, code: Bytes, latest_ps: Ints, slack_ps: int) -> tuple[int, int]:
    """Count the steps back in time within each code, and return the longest too.

    `latest_ps` holds the time of each code's last event, and is brought up to date.
    """
    count = longest = 0
    for at in range(code.size):
        back = latest_ps[code[at]] - time_ps[at]
        latest_ps[code[at]] = time_ps[at]
        if back > slack_ps and code[at] < LOST:
            count += 1
            longest = max(longest, back)
    return count, longest


@kernel
def select(
    time_ps: Ints, code: Bytes, table: Bytes, start: int, stop: int, times: Ints, detectors: Bytes
) -> int:
    """Copy out a stretch's photons, whose detector is ``table[code]`` unless that is TICK."""
    count, room = 0, times.size - 1
    for at in range(code.size):
        time, detector = time_ps[at], table[code[at]]
        inside = np.uint64(time - start) <= np.uint64(stop - start)  # both bounds in one test
        if detector != TICK and inside:
            times[np.uint64(count)], detectors[np.uint64(count)] = time, detector
            count += 1
            if count > room:
                return room
    return count


@kernel
def put_in_order(times: Ints, detectors: Bytes, first: int) -> bool:
    """Move each photon from `first` on back to its place in time. Give up if that gets costly."""
    fresh = times[max(first - 1, 0) :]
    descents = 0
    for at in range(fresh.size - 1):
        descents += fresh[at + 1] < fresh[at]
    moves_left = _MOVES_PER_PHOTON * fresh.size
    for at in range(first, times.size if descents else 0):
        time, detector, place = times[at], detectors[at], at
        while place > 0 and times[place - 1] > time:
            times[place], detectors[place] = times[place - 1], detectors[place - 1]
            place -= 1
        times[place], detectors[place] = time, detector
        moves_left -= at - place
        if moves_left < 0:
            return False
    return True


@kernel
def expand(
    counts: NDArray[np.unsignedinteger], start_ps: int, bin_ps: int, time_ps: Ints, detector: Bytes
) -> int:
    """Turn (bin, detector) counts into photons. Return how many, or -1 if too many."""
    found = 0
    for row in range(counts.shape[0]):
        for column in range(counts.shape[1]):
            for _ in range(counts[row, column]):
                if found == time_ps.size:
                    return -1
                time_ps[found], detector[found] = start_ps + row * bin_ps, column
                found += 1
    return found
