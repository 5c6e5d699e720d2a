"""Find a scan's lines from its markers, and mend markers that are lost, doubled or stray.

A line is an array of its dwells' starts, with ABSENT where a dwell has none.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..limits import check_limit
from .events import FRAME, LINE, LINE_STOP, NEVER, PIXEL, Ints, Recording

ABSENT = NEVER
CURE = "Check --pixels, and that the files belong to one scan."
RESTORED = "lost markers restored from the timing of the others"
IGNORED = "stray or doubled markers ignored"


class Lines(NamedTuple):
    """The lines of one recording, in order."""

    begin_ps: Ints  # (line,)
    start_ps: Ints  # (line, x)
    pitch_ps: float  # from one dwell's start to the next
    repairs: Counter[str]


class Rhythm(NamedTuple):
    """How the markers of a stepped scan follow each other."""

    nx: int
    pitch_ps: float
    jitter_ps: float
    period_ps: float  # from line to line
    lead_ps: float  # from a line marker to its first dwell
    stands_in: bool  # the line marker is also the first dwell's
    surplus: int  # pixel markers that close each line


def _typical(values: Ints, otherwise: float = 0.0) -> float:
    """Return a median that is one of the values, so never half way between two kinds."""
    return float(np.sort(values)[(values.size - 1) // 2]) if values.size else otherwise


def _spacing(times: Ints, gaps: Ints | None = None) -> float:
    """Return the usual gap between markers, even if each of them bounces."""
    gaps = np.diff(times) if gaps is None else gaps
    return _typical(gaps[gaps > np.quantile(gaps, 0.75, method="lower") / 50]) if gaps.size else 0


def _single(times: Ints, within_ps: float) -> Ints:
    """Drop each marker that follows another at once."""
    return times[np.diff(times, prepend=-NEVER) > within_ps]


def _walk(times: Ints, anchor: float, pitch: float) -> list[tuple[int, int]]:
    """Return the markers that keep to a beat, each with its number of beats since the last."""
    kept = []
    listed = times.tolist()
    for time, following in zip(listed, [*listed[1:], NEVER], strict=False):
        beats = round((time - anchor) / pitch)
        due = anchor + beats * pitch
        rival = following - time < 0.75 * pitch and abs(following - due) < abs(time - due)
        if beats > 0 and not rival:
            kept.append((time, beats))
            anchor = time
    return kept


def find_rhythm(recording: Recording, nx: int | None, notes: list[str]) -> Rhythm:
    """Measure the rhythm of a recording with pixel markers."""
    name, pixels, lines = recording.name, recording.markers(PIXEL), recording.markers(LINE)
    within = np.diff(np.searchsorted(lines, pixels, "right")) == 0
    gaps = np.diff(pixels)[within] if within.any() and nx != 1 else np.diff(pixels)
    pitch = _spacing(pixels, gaps) or _spacing(pixels)
    if not pitch:
        raise InputError(f"{name}: all its pixel markers have the same time. Check their cable.")
    jitter = 1.5 * _typical(np.abs(gaps[gaps > pitch / 50] - int(pitch)))
    pixels, lines = _single(pixels, pitch / 20), _single(lines, pitch / 20)
    if not lines.size:
        if nx is None:
            raise InputError(f"{name}: it has pixel markers but no line markers. Give --pixels.")
        return Rhythm(nx, pitch, jitter, nx * pitch, 0, False, 0)

    first = np.searchsorted(pixels, lines - pitch / 4)
    counts = np.diff(first, append=pixels.size)
    used = counts > 0
    if not used.any():
        raise InputError(f"{name}: no pixel marker follows a line marker. Check their cables.")
    # The last line may be unfinished or have a closing marker, so it only breaks a tie.
    votes = Counter(counts[used].tolist())
    count = max(votes, key=lambda n: (votes[n] - 0.5 * (n == counts[-1]), n > 1, -n))
    usual = counts == count
    lead = _typical(pixels[first[usual]] - lines[usual])
    period = _typical(np.diff(lines)[usual[:-1]], (count + 1) * pitch)
    if nx is None:
        nx = count + (0.75 < lead / pitch < 1.25)
        if lead > 0.75 * pitch:
            verdict = "its first dwell" if nx > count else "no dwell"
            notes.append(
                f"Each line marker comes {lead / 1e9:.3g} ms before the first of {count} pixel "
                f"markers, and was taken to start {verdict}: lines have {nx} pixels. "
                "--pixels settles it."
            )
    stands_in = count == nx - 1 and lead > pitch / 2
    if count not in (nx, nx + 1) and not stands_in and (votes[count] > 1 or count > nx):
        raise InputError(f"{name}: its lines have {count} pixel markers, not {nx}. {CURE}")
    if count == nx + 1:
        notes.append(f"Lines have {count} pixel markers; the last was taken to close the line.")
    return Rhythm(nx, pitch, jitter, period, 0 if stands_in else lead, stands_in, int(count > nx))


def stepped_lines(recording: Recording, rhythm: Rhythm) -> Lines:
    """Return the lines of a recording with a marker for each pixel."""
    nx, pitch = rhythm.nx, rhythm.pitch_ps
    repairs: Counter[str] = Counter()
    marked, line_marks = recording.markers(PIXEL), recording.markers(LINE)
    pixels = _single(marked, pitch / 20)
    if line_marks.size:
        begins = _begins(recording, pixels, rhythm, repairs)
    else:
        pixels = _unbroken(recording.name, pixels, rhythm, repairs)
        begins = pixels[::nx]
    check_limit("dwells", begins.size * nx, recording.name, CURE)
    repairs[IGNORED] += marked.size - pixels.size
    edges = np.searchsorted(pixels, [*(begins - pitch / 4), NEVER])
    repairs[IGNORED] += int(edges[0])
    starts = np.full((begins.size, nx), ABSENT)
    odd = 0
    for row, begin in enumerate(begins):
        times = pixels[edges[row] : edges[row + 1]]
        if rhythm.stands_in and not (times.size and times[0] < begin + pitch / 4):
            times = np.append(begin, times)
        times = times[:nx] if times.size == nx + rhythm.surplus else times
        gaps = np.diff(times, prepend=begin - pitch) / pitch
        # With the right count, one long gap is a pause. With a short one too, it is two faults.
        if times.size == nx and not (gaps.min() < 0.6 and gaps.max() > 1.6):
            starts[row] = times
            continue
        last = row == begins.size - 1
        if row == 0 and not last and times.size > nx and gaps[1:].min() > 0.6:
            late = (begins[1] - begin - rhythm.period_ps) / pitch
            if late > times.size - nx - 0.5:  # the scanner waited at the start, not at the end
                repairs[IGNORED] += times.size - nx
                starts[row] = times[-nx:]
                continue
        _mend(starts[row], times, begin, rhythm, repairs, last)
        odd += not (last or recording.loses(begin, begin + int(rhythm.period_ps)))
    if odd > max(2, 0.75 * begins.size):
        raise InputError(f"{recording.name}: most of its lines do not have {nx} pixels. {CURE}")
    return Lines(begins, starts, pitch, repairs)


def _unbroken(name: str, pixels: Ints, rhythm: Rhythm, repairs: Counter[str]) -> Ints:
    """Check pixel markers that have no line markers to fall back on."""
    gaps = np.diff(pixels, prepend=pixels[:1]) / rhythm.pitch_ps
    if np.any((np.arange(pixels.size) % rhythm.nx > 0) & (np.abs(gaps - 1) > 0.6)):
        raise InputError(
            f"{name}: its pixel markers do not fall into even lines of {rhythm.nx}, and without "
            f"line markers a lost one would shear the image. {CURE}"
        )
    closing = rhythm.nx > 1 and pixels.size % rhythm.nx == 1
    return pixels[:-1] if closing else pixels


def _begins(recording: Recording, pixels: Ints, rhythm: Rhythm, repairs: Counter[str]) -> Ints:
    """Return when each line's first dwell is due."""
    nx, pitch, _, period, lead, stands_in, surplus = rhythm
    full = nx - stands_in + surplus
    marked = recording.markers(LINE)
    lines = _single(marked, pitch / 20)
    first = np.searchsorted(pixels, lines - pitch / 4)
    counts = np.diff(first, append=pixels.size)
    # A marker with next to no pixels is stray, or closes the scan, unless they were lost.
    lines = lines[(counts >= min(2, full / 2)) | recording.loses(lines, lines + int(period))]
    lines = lines + int(lead)
    walked = _walk(lines, lines[0] - period, period) if lines.size else []
    repairs[IGNORED] += marked.size - len(walked)
    known = [time for time, _ in walked]
    edges = np.searchsorted(pixels, [-NEVER, *(np.array(known) - pitch / 4), NEVER])
    begins: list[float] = []
    for at, (before, after) in enumerate(zip([None, *known], [*known, None], strict=True)):
        times = pixels[edges[at] : edges[at + 1]]
        own = 0 if before is None else full
        # Lines that lost their marker show as pixel markers to spare, or as time in a gap.
        hidden, spare = divmod(times.size - own, full)
        between = before is not None and after is not None
        if before is not None:
            begins.append(before)
        if (
            between
            and recording.loses(before, after)
            or between
            and 1 < spare < full - 1
            and hidden > 0
        ):
            hidden = walked[at][1] - 1
            check_limit("dwells", hidden * nx, recording.name, CURE)
            found = np.linspace(before, after, hidden + 2)[1:-1]
        else:
            hidden = max(0, hidden + (spare > full / 2 and times.size > own + 1))
            if before is None:  # count back from the first marker, past any strays
                places = np.maximum(times.size - full * np.arange(hidden, 0, -1), 0)
            else:
                places = own + full * np.arange(hidden)
            found = times[places] - stands_in * pitch
            if between and spare and hidden:  # a pixel marker is amiss too, so go by the time
                found = np.linspace(before, after, hidden + 2)[1:-1]
        begins.extend(found)
        repairs[RESTORED] += len(found)
    return np.array(begins, np.int64)


def _mend(
    line: Ints, times: Ints, begin: int, rhythm: Rhythm, repairs: Counter[str], last: bool
) -> None:
    """Fill `line` from markers that are too few or too many."""
    nx, pitch = line.size, rhythm.pitch_ps
    column, anchor, placed = -1, begin - pitch, 0
    for time, beats in _walk(times, anchor, pitch):
        # After a long gap, jitter leaves the column in doubt.
        if column + beats >= nx or (beats > 2 and rhythm.jitter_ps * beats**0.5 > pitch / 4):
            break
        if 1 < beats <= 3:
            line[column + 1 : column + beats] = np.linspace(anchor, time, beats + 1)[1:-1]
            repairs[RESTORED] += beats - 1
        column, anchor, placed = column + beats, time, placed + 1
        line[column] = time
    if column == nx - 2 and placed and not last:
        line[-1] = anchor + pitch
        repairs[RESTORED] += 1
    repairs[IGNORED] += max(0, times.size - placed - rhythm.surplus)


def swept_lines(recording: Recording, shape: tuple[int, int], dwell_ps: int | None) -> Lines:
    """Return the lines of a continuous scan, each divided evenly between its two markers."""
    name, (ny, nx) = recording.name, shape
    marked = recording.markers(LINE), recording.markers(LINE_STOP)
    period = _spacing(marked[0]) or float(recording.end_ps - marked[0][0] + 1)
    begins, stops = (_single(times, period / 50) for times in marked)
    before = np.searchsorted(begins, stops) - 1
    length = _typical((stops - begins[before])[before >= 0], nx * (dwell_ps or 0))
    if not length:
        raise InputError(
            f"{name}: no marker ends its lines. Give --dwell-ms or --line-stop-marker."
        )
    if length > 1.02 * period and begins.size > 1:
        raise InputError(
            f"{name}: {nx} dwells take {length / 1e9:g} ms, but lines are {period / 1e9:g} ms "
            "apart. Check --dwell-ms, --pixels and the clock."
        )

    # Either marker tells where a line is. One that stands alone must keep the others' beat.
    ends = _nearest(stops, begins + int(length), length / 10)
    orphans = stops[~np.isin(stops, ends)] - int(length)
    order = np.argsort(np.append(begins, orphans), kind="stable")
    begins = np.append(begins, orphans)[order]
    ends = np.append(ends, np.full(orphans.size, ABSENT))[order]
    paired = ends != ABSENT if stops.size else np.ones(begins.size, bool)
    beside = [_nearest(begins, begins + side * int(period), period / 10) for side in (-1, 1)]
    keep = paired | (np.minimum(*beside) != ABSENT)
    if not stops.size and begins.size > 2:
        keep = np.minimum(*beside) != ABSENT
    for edge in (-1, 0):  # a lone marker on the beat, but beyond whole frames
        if keep.sum() % ny == 1 % ny and keep.sum() > ny and keep[edge]:
            keep[edge] = paired[edge] and (bool(stops.size) or edge == 0 or ny == 1)
    keep &= paired | (_nearest(begins[paired], begins, 0.8 * length) == ABSENT)
    lone = int((keep & ~paired).sum())
    repairs = Counter({RESTORED: lone})
    used = int(keep.sum()) * (1 + bool(stops.size)) - lone
    repairs[IGNORED] = marked[0].size + marked[1].size - used

    lines: list[tuple[float, float]] = []
    frames = np.searchsorted(recording.markers(FRAME), begins[keep] + length / nx / 2)
    row = 0
    for at, (begin, end) in enumerate(zip(begins[keep].tolist(), ends[keep].tolist(), strict=True)):
        row = row % ny if at and frames[at] == frames[at - 1] else 0
        beats = (begin - lines[-1][0]) / period if row else 1
        if 1 < round(beats) <= ny - row and abs(beats - round(beats)) < 0.1:
            hidden = np.linspace(lines[-1][0], begin, round(beats) + 1)[1:-1]
            lines += [(time, length) for time in hidden]
            repairs[RESTORED] += hidden.size
            row += hidden.size
        lines.append((begin, length if end == ABSENT else end - begin))
        row += 1
        check_limit("dwells", len(lines) * nx, name, CURE)
    begins = np.array([begin for begin, _ in lines], np.int64)
    offsets = np.outer([span for _, span in lines], np.arange(nx)) / nx
    return Lines(begins, begins[:, None] + np.rint(offsets).astype(np.int64), length / nx, repairs)


def _nearest(times: Ints, wanted: Ints, within_ps: float) -> Ints:
    """Return the time nearest to each wanted one, or ABSENT if none is near."""
    if not times.size:
        return np.full(wanted.size, ABSENT)
    after = np.searchsorted(times, wanted)
    left, right = times[np.maximum(after - 1, 0)], times[np.minimum(after, times.size - 1)]
    nearest = np.where(wanted - left <= right - wanted, left, right)
    return np.where(np.abs(nearest - wanted) <= within_ps, nearest, ABSENT)
