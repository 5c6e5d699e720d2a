"""Find a stepped scan's lines, and mend markers that are lost, doubled or stray.

A line is an array of its dwells' starts, with ABSENT where a dwell has none.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import InputError
from .._support.limits import check_limit
from .events import LINE, NEVER, PIXEL, Ints, Recording

ABSENT = NEVER
CURE = "Check --pixels, and that the files belong to one scan."
RESTORED = "lost markers restored from the timing of the others"
SLIPPED = "losses that broke the lines' beat, so later lines may lie in the wrong row"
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

    @property
    def markers(self) -> int:
        """Pixel markers in a line."""
        return max(1, self.nx - self.stands_in + self.surplus)


def typical(values: Ints, otherwise: float = 0.0) -> float:
    """Return a median that is one of the values, so never half way between two kinds."""
    return float(np.sort(values)[(values.size - 1) // 2]) if values.size else otherwise


def spacing(gaps: Ints) -> float:
    """Return the usual gap between markers, even if each of them bounces."""
    return typical(gaps[gaps > np.quantile(gaps, 0.75, method="lower") / 50]) if gaps.size else 0


def single(times: Ints, within_ps: float) -> Ints:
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
    pitch = spacing(gaps) or spacing(np.diff(pixels))
    if not pitch:
        raise InputError(f"{name}: all its pixel markers have the same time. Check their cable.")
    jitter = 1.5 * typical(np.abs(gaps[gaps > pitch / 50] - int(pitch)))
    pixels, lines = single(pixels, pitch / 20), single(lines, pitch / 20)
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
    lead = typical(pixels[first[usual]] - lines[usual])
    period = typical(np.diff(lines)[usual[:-1]], (count + 1) * pitch)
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
    pixels = single(marked, pitch / 20)
    if line_marks.size:
        begins = _begins(recording, pixels, rhythm, repairs)
    else:
        pixels = _unbroken(recording.name, pixels, rhythm)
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


def _unbroken(name: str, pixels: Ints, rhythm: Rhythm) -> Ints:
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
    known = _marked_begins(recording, pixels, rhythm)
    repairs[IGNORED] += recording.markers(LINE).size - known.size
    if not known.size:
        return known
    # A line that lost its marker shows as pixel markers to spare, or as time in a gap.
    pitch, period, full = rhythm.pitch_ps, rhythm.period_ps, rhythm.markers
    shared = not rhythm.stands_in and abs(rhythm.lead_ps) < pitch / 20
    begins: list[Any] = [known]
    for at, times in enumerate(np.split(pixels, np.searchsorted(pixels, known - pitch / 4))):
        between = 0 < at < known.size
        spare = times[full:] if at else times
        count = round(spare.size / full - 0.01) * (spare.size > 1)
        in_gap = between and recording.loses(known[at - 1], known[at])
        if count == 1 and spare.size == full - 1 and not in_gap and shared:
            begins.append(spare[:1] - pitch)  # its first pixel's marker went with it
        elif between and (in_gap or spare.size % full):
            beats = round((known[at] - known[at - 1]) / period) if in_gap else count + 1
            check_limit("dwells", beats * rhythm.nx, recording.name, CURE)
            begins.append(np.linspace(known[at - 1], known[at], beats + 1)[1:-1])
            slip = abs(known[at] - known[at - 1] - beats * period)
            if in_gap and slip > pitch / 2:  # wraps were lost too, or jitter has added up
                recording.prolong_loss(known[at - 1], known[at])
                repairs[SLIPPED] += int(slip > 4 * rhythm.jitter_ps * (beats * rhythm.nx) ** 0.5)
        elif not spare.size % full:
            begins.append(spare[::full] - rhythm.stands_in * pitch)
        elif at:
            begins.append(known[-1] + period * np.arange(1, count + 1))
        else:
            begins.append(known[0] - period * np.arange(1, count + 1))
    found = np.sort(np.concatenate([part.astype(np.int64) for part in begins]))
    repairs[RESTORED] += found.size - known.size
    return found


def _marked_begins(recording: Recording, pixels: Ints, rhythm: Rhythm) -> Ints:
    """Return the begins of the lines that have a true line marker."""
    pitch, period = rhythm.pitch_ps, rhythm.period_ps
    lines = single(recording.markers(LINE), pitch / 20)
    counts = np.diff(np.searchsorted(pixels, lines - pitch / 4), append=pixels.size)
    sound = lines[1:][counts[:-1] == rhythm.markers]
    # A marker with next to no pixels is stray or closes the scan, unless they were lost or its
    # double took them.
    doubled = np.diff(lines, append=NEVER) < 0.9 * pitch
    lost = recording.loses(lines, lines + int(period))
    lines = lines[(counts >= min(2, rhythm.markers / 2)) | doubled | lost]
    if not lines.size:
        return lines
    beat = sound[0] if sound.size else lines[0]
    anchor = beat - (round((beat - lines[0]) / period) + 1) * period
    begins = np.array([time for time, _ in _walk(lines, anchor, period)], np.int64)
    if begins.size > 1 and np.sum(pixels > begins[-1] + pitch) == 0 < rhythm.nx - 2:
        begins = begins[:-1]  # a closing marker that was doubled
    return begins + int(rhythm.lead_ps)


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
