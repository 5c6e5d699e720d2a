"""Find the lines of a continuous scan, whose markers only start and stop each line."""

from collections import Counter

import numpy as np

from .._support.errors import InputError
from .._support.limits import check_limit
from .events import FRAME, LINE, LINE_STOP, Ints, Recording
from .lines import ABSENT, CURE, IGNORED, RESTORED, Lines, single, spacing, typical


def swept_lines(recording: Recording, shape: tuple[int, int], dwell_ps: int | None) -> Lines:
    """Return the lines, each divided evenly between its two markers."""
    name, (ny, nx) = recording.name, shape
    marked = recording.markers(LINE), recording.markers(LINE_STOP)
    if not marked[0].size:
        raise InputError(f"{name}: it has no line markers. {CURE}")
    period = spacing(np.diff(marked[0])) or float(recording.end_ps - marked[0][0] + 1)
    begins, stops = (single(times, period / 50) for times in marked)
    before = np.searchsorted(begins, stops) - 1
    length = typical((stops - begins[before])[before >= 0], nx * (dwell_ps or 0))
    if not length:
        raise InputError(
            f"{name}: no marker ends its lines. Give --dwell-ms or --line-stop-marker."
        )
    if length > 1.02 * period and begins.size > 1:
        raise InputError(
            f"{name}: {nx} dwells take {length / 1e9:g} ms, but lines are {period / 1e9:g} ms "
            "apart. Check --dwell-ms, --pixels and the clock."
        )
    begins, ends, lone = _pair(begins, stops, length, period, ny)
    used = begins.size * (1 + bool(stops.size)) - lone
    repairs = Counter({RESTORED: lone, IGNORED: marked[0].size + marked[1].size - used})

    lines: list[tuple[float, float]] = []
    frames = np.searchsorted(recording.markers(FRAME), begins + length / nx / 2)
    row = 0
    for at, (begin, end) in enumerate(zip(begins.tolist(), ends.tolist(), strict=True)):
        row = row % ny if at and frames[at] == frames[at - 1] else 0
        # Within a frame the scanner keeps its beat, so a skipped beat is a line with no markers.
        beats = (begin - lines[-1][0]) / period if row else 1
        check_limit("dwells", (len(lines) + min(beats, ny)) * nx, name, CURE)
        if 1 < round(beats) <= ny - row and abs(beats - round(beats)) < 0.1:
            hidden = np.linspace(lines[-1][0], begin, round(beats) + 1)[1:-1]
            lines += [(time, length) for time in hidden]
            repairs[RESTORED] += hidden.size
            row += hidden.size
        lines.append((begin, length if end == ABSENT else end - begin))
        row += 1
    begins = np.array([begin for begin, _ in lines], np.int64)
    offsets = np.outer([span for _, span in lines], np.arange(nx)) / nx
    return Lines(begins, begins[:, None] + np.rint(offsets).astype(np.int64), length / nx, repairs)


def _pair(
    begins: Ints, stops: Ints, length: float, period: float, ny: int
) -> tuple[Ints, Ints, int]:
    """Return each true line's begin and end, and how many had only one of their two markers."""
    ends = _nearest(stops, begins + int(length), length / 10)
    orphans = stops[~np.isin(stops, ends)] - int(length)
    order = np.argsort(np.append(begins, orphans), kind="stable")
    begins = np.append(begins, orphans)[order]
    ends = np.append(ends, np.full(orphans.size, ABSENT))[order]
    paired = ends != ABSENT

    # A marker that stands alone must keep the others' beat, and not lie within a sound line.
    beats = (-1, 1) if stops.size else (-2, -1, 1, 2)
    beside = [_nearest(begins, begins + int(beat * period), period / 20) for beat in beats]
    on_beat = (np.min(beside, axis=0) != ABSENT) | (begins.size == 1)
    keep = paired | on_beat & (_nearest(begins[paired], begins, 0.8 * length) == ABSENT)
    for edge in (-1, 0):  # on the beat, but one more than whole frames have
        if keep.sum() > ny > 1 and keep.sum() % ny == 1:
            keep[edge] = paired[edge]
    return begins[keep], ends[keep], int(np.sum(keep & ~paired)) if stops.size else 0


def _nearest(times: Ints, wanted: Ints, within_ps: float) -> Ints:
    """Return the time nearest to each wanted one, or ABSENT if none is near."""
    if not times.size:
        return np.full(wanted.size, ABSENT)
    after = np.searchsorted(times, wanted)
    left, right = times[np.maximum(after - 1, 0)], times[np.minimum(after, times.size - 1)]
    nearest = np.where(wanted - left <= right - wanted, left, right)
    return np.where(np.abs(nearest - wanted) <= within_ps, nearest, ABSENT)
