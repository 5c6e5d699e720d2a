"""Group lines into frames. Frame markers may be lost, doubled or not used at all.

A run is the lines from one frame marker to the next.
"""

from collections.abc import Iterator

import numpy as np

from ..._support.errors import InputError
from ..events import FRAME, Ints, Recording
from .lines import ABSENT, CURE, Lines

# How much a run speaks for a height. One of exactly that height has a vote of 1.
SEVERAL_FRAMES_VOTE = 0.5  # it needs a lost marker to explain it
UNFINISHED_VOTE = 0.9  # recordings often stop in mid-frame
RUNS_AHEAD = 3  # where to look for more lines, since doubled markers leave empty runs
# A frame may have this many lines too many, or one in so many. More mean a wrong height.
SPARE_LINES = 2
LINES_PER_SPARE = 10


def run_sizes(recording: Recording, lines: Lines) -> list[int]:
    """Count the lines before the first frame marker, and after each."""
    marks = recording.markers(FRAME) - lines.pitch_ps / 2
    edges = np.searchsorted(lines.begin_ps, marks)
    return np.diff([0, *edges, lines.begin_ps.size]).tolist()


def find_height(sizes_by_recording: list[list[int]]) -> int:
    """Return the number of lines in a frame that explains the most runs."""
    filled = [[size for size in sizes if size] for sizes in sizes_by_recording]
    runs = [size for sizes in filled for size in sizes]
    last_runs = [sizes[-1] for sizes in filled if sizes]

    def merit(ny: int) -> tuple[float, int]:
        several = sum(size > ny and size % ny == 0 for size in runs)
        unfinished = sum(UNFINISHED_VOTE for size in last_runs if size < ny)
        return runs.count(ny) + SEVERAL_FRAMES_VOTE * several + unfinished, ny

    return max(set(runs), key=merit, default=1)


def frames(name: str, lines: Lines, sizes: list[int], ny: int, notes: list[str]) -> Iterator[Ints]:
    """Yield the numbers of each frame's lines. `sizes` are those of the runs."""
    marked = len(sizes) > 1
    sizes = list(sizes)
    first = 0
    for at, size in enumerate(sizes):
        more = any(sizes[at + 1 : at + 1 + RUNS_AHEAD])
        if 0 < size < ny and more and size + sizes[at + 1] <= ny:
            if sizes[at + 1]:
                notes.append(f"{name}: ignored a frame marker in mid-frame.")
            if at or sizes[at + 1]:
                sizes[at + 1] += size
                continue
        run = np.arange(first, first + size)
        first += size
        extra = size % ny
        too_long = marked and size > ny and extra > 0
        if at == 0 and more and extra:
            notes.append(f"{name}: it starts in mid-frame; lines left out: {extra}.")
            run = run[extra:]
        elif too_long and (more or extra <= SPARE_LINES or size in sizes[:at]):
            if extra > max(SPARE_LINES, ny // LINES_PER_SPARE):
                raise InputError(f"{name}: a frame has {size} lines, not {ny}. {CURE}")
            notes.append(f"{name}: a frame has {size} lines, not {ny}; the last were left out.")
            run = run[:-extra]
        if at and len(run) > ny:
            notes.append(f"{name}: a frame marker is missing; frames were counted by their lines.")
        for top in range(0, len(run), ny):
            frame = run[top : top + ny]
            if (lines.start_ps[frame] != ABSENT).any():
                yield frame
