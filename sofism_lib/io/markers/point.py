"""Cut a point measurement into segments."""

import numpy as np

from ..._support.errors import InputError
from ..._support.limits import check_limit
from ..events import MARKER, Recording, Visits
from ..options import SEGMENT_MS, ReadOptions
from .grid import Grid
from .lines import LOSS

# The first and last photons lie inside the recording's true ends, but by no more than this.
SLACK_PHOTON_GAPS = 20
# A segment still counts as whole if it seems to lack one part in so many.
PARTS_AT_START = 100
PARTS_AT_END = 1000


def point_grid(recordings: list[Recording], options: ReadOptions, notes: list[str]) -> Grid:
    """Cut recordings into whole segments, from time 0."""
    length = round((options.segment_ms or SEGMENT_MS) * 1e9)
    visits, repeats = [], 0
    for recording in recordings:
        name, begin, end = recording.name, recording.begin_ps, recording.end_ps
        first, count = _whole_segments(recording, length)
        check_limit("repeats", repeats + count, name, "Give a longer --segment-ms.")
        start_ps = (first + np.arange(max(count, 0))) * length
        lost = recording.loses(start_ps, start_ps + length)
        if first:
            notes.append(f"{name}: it starts at {begin / 1e12:g} s; segments start after that.")
        if recording.marker_ps.size:
            notes.append(f"{name}: {recording.marker_ps.size} markers make no scan; ignored.")
        if recording.lost_ps.size:
            notes.append(f"{name}: {LOSS}; segments left out: {lost.sum()}.")
        if count < 1:
            notes.append(f"{name}: it is shorter than one segment, and was left out.")
        start_ps = start_ps[~lost]
        repeat = repeats + np.arange(start_ps.size)
        segments = Visits(repeat, np.zeros_like(repeat), start_ps, np.full_like(repeat, length))
        visits.append((recording, segments))
        repeats += repeat.size
    if not repeats:
        raise InputError(
            f"{name}: its {(end - begin) / 1e9:.4g} ms hold no whole segment of {length / 1e9:g} "
            "ms without lost data. Give a shorter --segment-ms."
        )
    return Grid((1, 1), repeats, length, False, visits)


def _whole_segments(recording: Recording, length: int) -> tuple[int, int]:
    """Return the number of the first segment that the recording covers, and how many it does."""
    begin, end = recording.begin_ps, recording.end_ps
    photons = int(recording.counts[:MARKER].sum())
    slack = SLACK_PHOTON_GAPS * (end - begin) // photons
    from_zero = 0 <= begin < max(slack, length // PARTS_AT_START)
    first = 0 if from_zero else (begin + length - 1) // length
    true_end = end + min(slack // 2, length // PARTS_AT_END)
    return first, true_end // length - first
