"""What stepped and swept scans share: their lines, and the words for what was mended."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..events import NEVER, Ints

ABSENT = NEVER
CURE = "Check --pixels, and that the files belong to one scan."
LOSS = "data were lost (the FIFO overflowed, or records are missing)"
RESTORED = "lost markers restored from the timing of the others"
SLIPPED = "losses that broke the lines' beat, so later lines may lie in the wrong row"
IGNORED = "stray or doubled markers ignored"

BOUNCES_IN_A_GAP = 50  # a gap this many times shorter than usual is one marker that bounced


class Lines(NamedTuple):
    """The lines of one recording, in order. A swept line is one visit, however many pixels."""

    begin_ps: Ints  # (line,)
    start_ps: Ints  # (line, visit): each visit's start, or ABSENT
    nx: int
    pitch_ps: float
    period_ps: float
    slack_ps: float  # a gap this near to whole periods keeps the beat; another is a pause
    repairs: Counter[str]
    length_ps: Ints | None = None  # (line,), if the beam sweeps


def typical(values: Ints, otherwise: float = 0.0) -> float:
    """Return a median that is one of the values, so never half way between two kinds."""
    if not values.size:
        return otherwise
    return float(np.sort(values)[(values.size - 1) // 2])


def spacing(gaps: Ints) -> float:
    """Return the usual gap between markers, even if each of them bounces."""
    if not gaps.size:
        return 0
    true_gap = np.quantile(gaps, 0.75, method="lower")  # bounces may fill the lower half
    return typical(gaps[gaps > true_gap / BOUNCES_IN_A_GAP])


def single(times: Ints, within_ps: float) -> Ints:
    """Drop each marker that follows another at once."""
    return times[np.diff(times, prepend=-NEVER) > within_ps]
