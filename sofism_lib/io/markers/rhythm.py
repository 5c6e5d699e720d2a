"""Measure how the pixel and line markers of a stepped scan follow each other."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..._support.errors import InputError
from ..events import LINE, PIXEL, Ints, Recording
from .lines import BOUNCES_IN_A_GAP, CURE, single, spacing, typical

SAME_PITCHES = 1 / 20  # markers nearer than this are one event
EARLY_PITCHES = 1 / 4  # a pixel marker may come this long before its line is due
LEAD_SLACK_PITCHES = 1 / 4  # a line marker this near to a pitch ahead starts a dwell itself
SIGMA_PER_DEVIATION = 1.5  # a Gaussian's standard deviation over its median absolute one
RARE_SHARE = 1 / 4  # lines of two markers have half of all gaps within them; fewer are strays
LAST_LINE_VOTE = 0.5  # it may be unfinished or have a closing marker, so it only breaks a tie


class Rhythm(NamedTuple):
    """How the markers of a stepped scan follow each other."""

    nx: int
    pitch_ps: float
    jitter_ps: float
    period_ps: float
    lead_ps: float = 0  # from a line marker to its first dwell
    stands_in: bool = False  # the line marker is also the first dwell's
    surplus: int = 0  # pixel markers that close each line

    @property
    def markers(self) -> int:
        """Pixel markers in a line."""
        first_marked = 1 if self.stands_in else 0
        return max(1, self.nx - first_marked + self.surplus)


def first_pixels(pixels: Ints, begins: Ints, pitch: float) -> Ints:
    """Return the index of each line's first pixel marker."""
    return np.searchsorted(pixels, begins - EARLY_PITCHES * pitch)


def find_rhythm(
    recording: Recording, nx: int | None, dwell_ps: int | None, notes: list[str]
) -> Rhythm:
    """Measure the rhythm of a recording with pixel markers."""
    name = recording.name
    pitch, jitter = _pitch_and_jitter(recording, nx, dwell_ps)
    pixels = single(recording.markers(PIXEL), SAME_PITCHES * pitch)
    lines = single(recording.markers(LINE), SAME_PITCHES * pitch)
    if not lines.size:
        if nx is None:
            raise InputError(f"{name}: it has pixel markers but no line markers. Give --pixels.")
        return Rhythm(nx, pitch, jitter, nx * pitch)

    first = first_pixels(pixels, lines, pitch)
    counts = np.diff(first, append=pixels.size)
    if not counts.any():
        raise InputError(f"{name}: no pixel marker follows a line marker. Check their cables.")
    count = _usual_count(counts)
    usual = counts == count
    lead = typical(pixels[first[usual]] - lines[usual])
    period = typical(np.diff(lines)[usual[:-1]], (count + 1) * pitch)
    if nx is None:
        nx = _guess_width(count, lead, pitch, notes)
    stands_in = count == nx - 1 and lead > pitch / 2
    fits = stands_in or count in (nx, nx + 1)
    may_be_unfinished = count < nx and usual.sum() == 1
    if not fits and not may_be_unfinished:
        raise InputError(f"{name}: its lines have {count} pixel markers, not {nx}. {CURE}")
    if count == nx + 1:
        notes.append(f"Lines have {count} pixel markers; the last was taken to close the line.")
    if stands_in:
        return Rhythm(nx, pitch, jitter, period, stands_in=True)
    return Rhythm(nx, pitch, jitter, period, lead, surplus=max(0, count - nx))


def _pitch_and_jitter(
    recording: Recording, nx: int | None, dwell_ps: int | None
) -> tuple[float, float]:
    pixels, lines = recording.markers(PIXEL), recording.markers(LINE)
    all_gaps = np.diff(pixels)
    line_of = np.searchsorted(lines, pixels, "right")
    within_a_line = np.diff(line_of) == 0
    gaps = all_gaps[within_a_line] if within_a_line.any() and nx != 1 else all_gaps
    if nx in (None, 2) and np.sum(within_a_line) <= RARE_SHARE * within_a_line.size:
        # With one pixel marker to a line, only a line marker that stands in can show the pitch.
        leads = pixels[line_of > 0] - lines[line_of[line_of > 0] - 1]
        shortest = (1 - LEAD_SLACK_PITCHES) * (dwell_ps or 0)
        if not (nx or dwell_ps):
            shortest = SAME_PITCHES * spacing(all_gaps)
        if typical(leads) > shortest:
            gaps = leads
    pitch = spacing(gaps) or spacing(all_gaps)
    if not pitch:
        raise InputError(
            f"{recording.name}: all its pixel markers have the same time. Check their cable."
        )
    deviations = np.abs(gaps[gaps > pitch / BOUNCES_IN_A_GAP] - int(pitch))
    return pitch, SIGMA_PER_DEVIATION * typical(deviations)


def _usual_count(counts: Ints) -> int:
    """Return how many pixel markers most lines have. In a tie, the fewest above one."""
    votes = Counter(counts[counts > 0].tolist())

    def merit(count: int) -> tuple[float, bool, int]:
        discount = 1 - LAST_LINE_VOTE if count == counts[-1] else 0
        return votes[count] - discount, count > 1, -count

    return max(votes, key=merit)


def _guess_width(count: int, lead: float, pitch: float, notes: list[str]) -> int:
    """Return the pixels in a line of `count` pixel markers, which begin `lead` after its own."""
    excess = lead / pitch - 1
    pitch_in_doubt = count == 1 and lead > 0
    if excess <= -LEAD_SLACK_PITCHES and not pitch_in_doubt:
        return count
    nx, started = count, "no dwell"
    if abs(excess) < LEAD_SLACK_PITCHES:
        nx, started = count + 1, "its first dwell"
    notes.append(
        f"Each line marker comes {lead / 1e9:.3g} ms before the first of {count} pixel "
        f"markers, and was taken to start {started}: lines have {nx} pixels. "
        "--pixels settles it."
    )
    return nx
