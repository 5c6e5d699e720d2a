"""Cut a recording's lines into runs, and tell from them how many lines the scanner makes.

A run is the lines from one frame marker to the next or, failing those, between regular pauses.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._support.limits import check_limit
from ..events import FRAME, Ints, Recording
from .lines import ABSENT, CURE, Lines, typical

# How much a run speaks for a height. One of exactly that height has a vote of 1.
SEVERAL_FRAMES_VOTE = 0.5  # it needs a lost marker to explain it
UNFINISHED_VOTE = 0.9  # recordings often stop in mid-frame
STATED_VOTE = 0.5  # the header is a hint, so it only breaks a tie
HIDDEN_IN_ANY_FRAME = 4  # a gap may hide a frame's worth of lines, or this many; more is a pause
FEWEST_LINES_TO_A_PAUSE = 3  # a scanner that runs both ways may rest after every second line


class Runs(NamedTuple):
    """A recording's runs. None is empty."""

    edges: list[int]  # each run's first line, and then the number of lines
    sizes: list[int]  # each run's lines, with those that are hidden within it
    late: Ints  # (run,): whole periods by which its first line is later than usual
    hidden: Ints  # (line,): lines with no markers that fit the gap before each line
    adrift: NDArray[np.bool_]  # (line,): it follows a loss of no whole number of lines
    paused: NDArray[np.bool_]  # (line,): it comes later than the beat
    marked: bool  # there are frame markers
    opened: bool  # one comes before the first line
    by_pauses: bool

    @property
    def rests(self) -> bool:
        """Whether the scanner pauses between most of its frames."""
        between = self.paused[self.edges[1:-1]]
        return bool(between.sum() > between.size / 2)


def find_runs(recording: Recording, lines: Lines, stated: int | None) -> Runs:
    """Return the runs of a recording whose frames are `stated` to have so many lines."""
    begin_ps, count = lines.begin_ps, lines.begin_ps.size
    excess_ps = _excess(lines)
    hidden = _whole_periods(excess_ps, lines)
    hidden[hidden > max(stated or count, HIDDEN_IN_ANY_FRAME)] = 0
    check_limit("dwells", (count + hidden.sum()) * lines.start_ps.shape[1], recording.name, CURE)
    paused = excess_ps > lines.slack_ps
    adrift = paused & (hidden == 0) & recording.loses(np.roll(begin_ps, 1), begin_ps)

    # A frame marker opens the line whose middle comes next.
    mark_ps = recording.markers(FRAME)
    opens = np.searchsorted(begin_ps, mark_ps - lines.nx * lines.pitch_ps / 2)
    firsts = np.unique(opens[opens < count])
    lead_ps = begin_ps[firsts] - mark_ps[np.searchsorted(opens, firsts, "right") - 1]
    opened = 0 in firsts
    pauses = _between_frames(paused & ~adrift, hidden, lines, stated)
    by_pauses = pauses.size > 0 and not firsts.any()
    if by_pauses:
        firsts, lead_ps = pauses, excess_ps[pauses]

    edges = np.unique([0, *firsts, count])
    late = np.zeros(edges.size - 1, np.int64)
    late[np.searchsorted(edges, firsts)] = _whole_periods(lead_ps - typical(lead_ps), lines)
    sizes = []
    for first, stop in pairwise(edges.tolist()):
        only_paused = lines.length_ps is None and stop - first == stated
        sizes.append(stop - first + (0 if only_paused else int(hidden[first + 1 : stop].sum())))
    marked = mark_ps.size > 0
    return Runs(edges.tolist(), sizes, late, hidden, adrift, paused, marked, opened, by_pauses)


def _excess(lines: Lines) -> Ints:
    """Return how much longer than usual the scanner took to get to each line."""
    first_ps, last_ps = lines.start_ps[:, 0], lines.start_ps[:, -1]
    whole = (first_ps != ABSENT) & (last_ps != ABSENT)
    # A stepped beam may be held up within a line, which hides none.
    taken_ps = last_ps - first_ps
    held_ps = np.where(whole, taken_ps - int(typical(taken_ps[whole])), 0)
    first_ps = np.where(whole, first_ps, lines.begin_ps)
    excess_ps = np.zeros_like(first_ps)
    excess_ps[1:] = np.diff(first_ps) - held_ps[:-1] - int(lines.period_ps)
    return excess_ps


def _whole_periods(time_ps: NDArray[np.number], lines: Lines) -> Ints:
    """Return each time as a number of periods, or 0 if it is not a whole one."""
    periods = np.rint(time_ps / lines.period_ps).clip(min=0)
    whole = np.abs(time_ps - periods * lines.period_ps) < lines.slack_ps
    return np.where(whole, periods, 0).astype(np.int64)


def _between_frames(
    paused: NDArray[np.bool_], hidden: Ints, lines: Lines, stated: int | None
) -> Ints:
    """Return the lines before which a pause is a change of frame."""
    count = paused.size
    if count == stated:
        return hidden[:0]
    # Each choice of pauses, and whether it must part frames that are alike. A gap of one period
    # is likelier a lost line, and a swept beam has no cause to lose its beat within a frame.
    choices = [(paused & (hidden != 1), True)]
    evenly = np.unique(np.diff(np.flatnonzero(paused), prepend=0)).size == 1
    if stated and evenly and (paused.sum() > 1 or (count + hidden.sum()) % stated):
        choices.append((paused, True))
    if stated and lines.length_ps is not None:
        choices.append((paused & (hidden == 0), False))
    for chosen, alike in choices:
        pauses = np.flatnonzero(chosen)
        if pauses.size and _are_frames(np.diff([0, *pauses, count]).tolist(), stated, alike):
            return pauses
    return hidden[:0]


def _are_frames(sizes: list[int], stated: int | None, alike: bool) -> bool:
    """Tell whether the numbers of lines between pauses are those of frames."""
    height = usual_height([sizes], stated)
    recurs = sizes.count(height) > 1
    if stated:
        return height == stated or ((recurs or not alike) and height > stated / 2)
    return recurs and height >= FEWEST_LINES_TO_A_PAUSE and set(sizes[:-1]) == {height}


def usual_height(sizes_by_recording: list[list[int]], stated: int | None) -> int:
    """Return the number of lines in a frame that explains the most runs."""
    runs = np.array([size for sizes in sizes_by_recording for size in sizes], np.int64)
    last_runs = [sizes[-1] for sizes in sizes_by_recording if sizes]

    def merit(height: int) -> tuple[float, int]:
        several = np.sum((runs > height) & (runs % height == 0))
        votes = np.sum(runs == height) + SEVERAL_FRAMES_VOTE * several
        votes += sum(UNFINISHED_VOTE for size in last_runs if size < height)
        return votes + (STATED_VOTE if height == stated else 0), height

    return max(set(runs.tolist()), key=merit, default=1)
