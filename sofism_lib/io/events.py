"""Index a recording chunk by chunk, and fetch the photons of any stretch of time from it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._kernels.jit import kernel
from .._support.errors import InputError
from ..scan import BLOCK_DWELLS, BLOCK_PHOTONS, MARGIN_PS, Block, Photons

Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]

# An event's code is a photon's channel, MARKER plus a mask of roles, or one of the last three.
MARKER = 128
PIXEL, LINE, FRAME, LINE_STOP = 1, 2, 4, 8
ROLES = {"pixel": PIXEL, "line": LINE, "frame": FRAME, "line_stop": LINE_STOP}
LOST = 253  # data are missing from its time or the last event's, if earlier, to the next event
UNKNOWN = 254
TICK = 255  # says only that the recording was still running
NEVER = 2**62
CHUNK_RECORDS = 1 << 16


class Events(NamedTuple):
    """Decoded records, in the file's order."""

    time_ps: Ints
    code: Bytes


Decoder = Callable[[], Events]


@dataclass(eq=False)
class Recording:
    """What one pass through a recording found. Its photons stay in the file."""

    name: str
    decoders: list[Decoder]
    spans: Ints  # (chunk, 3): earliest time, latest time and number of photons
    counts: Ints  # events with each code
    marker_ps: Ints
    marker_roles: Bytes
    lost_ps: Ints  # (gap, 2)
    notes: list[str] = field(default_factory=list)

    @property
    def end_ps(self) -> int:
        return int(self.spans[:, 1].max())

    def markers(self, role: int) -> Ints:
        """Return the times of the markers with one role."""
        return self.marker_ps[self.marker_roles & role > 0]

    def loses(self, start_ps: ArrayLike, stop_ps: ArrayLike) -> NDArray[np.bool_]:
        """Tell for each stretch of time whether data were lost in it."""
        begun = np.searchsorted(np.sort(self.lost_ps[:, 0]), stop_ps)
        return begun > np.searchsorted(np.sort(self.lost_ps[:, 1]), start_ps, "right")

    def prolong_loss(self, start_ps: int, stop_ps: int) -> None:
        """Let the losses within a stretch of time last to its end."""
        within = (self.lost_ps[:, 1] > start_ps) & (self.lost_ps[:, 1] < stop_ps)
        self.lost_ps[within, 1] = stop_ps

    def loader(self, table: Bytes, start_ps: int, stop_ps: int) -> Callable[[], Photons]:
        """Return a picklable way to get the photons of a stretch. See `_select` for `table`."""
        first, last, photons = self.spans.T
        wanted = np.flatnonzero((first <= stop_ps) & (last >= start_ps) & (photons > 0))
        decoders = [self.decoders[chunk] for chunk in wanted]
        return partial(_load, decoders, int(photons[wanted].sum()), table, start_ps, stop_ps)

    def blocks(
        self, table: Bytes, repeat: Ints, pixel: Ints, start_ps: Ints, dwell_ps: int
    ) -> Iterator[Block]:
        """Group dwells, which are in order of time, into blocks."""
        # Chunks may overlap in time. Counting half of each at either end is near enough.
        edges = self.spans[:, :2].ravel()
        order = np.argsort(edges, kind="stable")
        so_far = np.cumsum(np.repeat(self.spans[:, 2] / 2, 2)[order])
        for part in cut(np.interp(start_ps + dwell_ps, edges[order], so_far)):
            begin, end = int(start_ps[part][0]), int(start_ps[part][-1]) + dwell_ps
            load = self.loader(table, begin - MARGIN_PS, end + MARGIN_PS)
            yield Block(repeat[part], pixel[part], start_ps[part], load)


def cut(photons_so_far: NDArray[np.float64] | Ints, most: int = BLOCK_DWELLS) -> Iterator[slice]:
    """Split dwells into blocks, given the running count of photons at the end of each."""
    first = 0
    while first < len(photons_so_far):
        full = photons_so_far[max(first - 1, 0)] + BLOCK_PHOTONS
        size = max(1, int(np.searchsorted(photons_so_far[first : first + most], full, "right")))
        yield slice(first, first + size)
        first += size


def index(name: str, chunks: Iterable[tuple[Decoder, Events]]) -> Recording:
    """Survey each chunk's events, and keep only the way to decode them again."""
    decoders, spans, times, codes = [], [], [], []
    counts = np.zeros(256, np.int64)
    gaps: list[list[int]] = []
    latest = 0
    for decoder, (time_ps, code) in chunks:
        if not code.size:
            continue
        found, others, first, last = _survey(time_ps, code)
        if first < -NEVER // 2 or last > NEVER // 2:
            raise InputError(f"{name}: its times run past 26 days. Check their unit or the clock.")
        counts += found
        if first <= last:
            decoders.append(decoder)
            spans.append((first, last, found[:MARKER].sum()))
        times.append(time_ps[others])
        codes.append(code[others])
        if found[LOST] or (gaps and gaps[-1][1] == NEVER):
            gaps = _add_gaps(gaps, Events(time_ps, code), latest)
        if found[:LOST].any():
            latest = int(time_ps[_last_event(code)])
    if not counts[:MARKER].any():
        raise InputError(f"{name}: it holds no photons. Check that the detector was on.")
    time_ps, code = np.concatenate(times), np.concatenate(codes)
    order = np.argsort(time_ps, kind="stable")
    lost_ps = np.sort(np.array(gaps, np.int64).reshape(-1, 2))
    roles = code[order] - np.uint8(MARKER)
    recording = Recording(name, decoders, np.array(spans), counts, time_ps[order], roles, lost_ps)
    # Inside a gap even the clock is in doubt.
    sound = ~recording.loses(recording.marker_ps, recording.marker_ps)
    recording.marker_ps, recording.marker_roles = (
        recording.marker_ps[sound],
        recording.marker_roles[sound],
    )
    if counts[UNKNOWN]:
        recording.notes.append(f"{name}: passed over {counts[UNKNOWN]:,} records with unknown ids.")
    return recording


def _add_gaps(gaps: list[list[int]], events: Events, latest: int) -> list[list[int]]:
    """Stretch each loss from the event before it to the event after, which may come later."""
    time_ps, code = events
    real = np.flatnonzero(code < LOST)
    around = np.concatenate([[latest], time_ps[real], [NEVER]])
    waiting = len(gaps)
    while waiting and gaps[waiting - 1][1] == NEVER:
        waiting -= 1
        gaps[waiting][1] = max(gaps[waiting][0], int(around[1]))
    lost = np.flatnonzero(code == LOST)
    place = np.searchsorted(real, lost)
    starts = np.minimum(around[place], time_ps[lost])
    gaps += np.column_stack([starts, around[place + 1]]).tolist()
    return gaps


@kernel
def _last_event(code: Bytes) -> int:
    at = code.size - 1
    while at > 0 and code[at] >= LOST:
        at -= 1
    return at


@kernel
def _survey(time_ps: Ints, code: Bytes) -> tuple[Ints, Ints, int, int]:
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


def _load(decoders: list[Decoder], most: int, table: Bytes, start_ps: int, stop_ps: int) -> Photons:
    time_ps, detector = np.empty(most + 1, np.int64), np.empty(most + 1, np.uint8)
    count, ordered = 0, True
    for decode in decoders:
        first = count
        count += _select(*decode(), table, start_ps, stop_ps, time_ps[first:], detector[first:])
        ordered = ordered and _order(time_ps[:count], detector[:count], first)
    keep = slice(count) if ordered else np.argsort(time_ps[:count], kind="stable")
    return Photons(time_ps[keep], detector[keep])


@kernel
def _select(
    time_ps: Ints, code: Bytes, table: Bytes, start: int, stop: int, times: Ints, detectors: Bytes
) -> int:
    """Copy out a stretch's photons, whose detector is ``table[code]`` unless that is TICK."""
    count, room = 0, times.size - 1
    for at in range(code.size):
        time, detector = time_ps[at], table[code[at]]
        if detector != TICK and np.uint64(time - start) <= np.uint64(stop - start):
            times[np.uint64(count)], detectors[np.uint64(count)] = time, detector
            count += 1
            if count > room:
                return room
    return count


@kernel
def _order(times: Ints, detectors: Bytes, first: int) -> bool:
    """Move each photon from `first` on back to its place in time. Give up if that gets costly."""
    fresh = times[max(first - 1, 0) :]
    steps_back = 0
    for at in range(fresh.size - 1):
        steps_back += fresh[at + 1] < fresh[at]
    moves_left = 16 * fresh.size
    for at in range(first, times.size if steps_back else 0):
        time, detector, place = times[at], detectors[at], at
        while place > 0 and times[place - 1] > time:
            times[place], detectors[place] = times[place - 1], detectors[place - 1]
            place -= 1
        times[place], detectors[place] = time, detector
        moves_left -= at - place
        if moves_left < 0:
            return False
    return True
