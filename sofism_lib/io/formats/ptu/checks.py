"""Check a PTU file against itself."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ...events import MARKER, Recording

if TYPE_CHECKING:
    import ptufile

_TIME_OVER, _STOPPED_BY_ERROR = 0, 3  # stop reasons; every negative one is a failure too
_FAILURES: dict[float, str] = {
    -2: "the FIFO overflowed",
    -5: "a file error",
    -6: "no memory was left",
    -9: "a queue overran",
    -10: "a transfer failed",
    -11: "a check of the data failed",
    -12: "the reference clock was lost",
    -13: "the sync was lost",
}
# The records of real files span the stated time to 0.03 %, and their delays stay within the sync
# period. These leave ample room for a time that the computer took, and for a sync that jitters.
_SPAN_SLACK_SHARE, _SPAN_SLACK_MS = 0.1, 20
_LONGEST_DELAY_PERIODS, _MOST_LATE_SHARE = 1.05, 0.01


def count_late(header: "ptufile.PtuFile", delay: NDArray[np.int16]) -> int:
    """Count the photons whose delay is longer than the sync period."""
    if not (header.is_t3 and header.tcspc_resolution > 0):
        return 0
    longest = _LONGEST_DELAY_PERIODS * header.global_resolution / header.tcspc_resolution
    return int(np.count_nonzero(delay > longest)) if delay.max() > longest else 0


def faults(header: "ptufile.PtuFile", recording: Recording, late: int) -> Iterator[str]:
    """Yield what the header admits, and where the records contradict it."""
    from ptufile import PtuMeasurementWarnings

    tags = {key: value for key, value in header.tags.items() if isinstance(value, int | float)}
    reason = tags.get("TTResult_StopReason", _TIME_OVER)
    if reason < 0 or reason == _STOPPED_BY_ERROR:
        cause = _FAILURES.get(reason, "an error")
        yield f"the recording stopped on a failure: {cause} (stop reason {reason})."
    flags = tags.get("TTResult_MDescWarningFlags")
    if isinstance(flags, int) and flags & PtuMeasurementWarnings.EVENTS_DROPPED:
        yield "counts were dropped, and gaps look like blinking."

    planned_ms = tags.get("MeasDesc_AcquisitionTime", 0) if reason == _TIME_OVER else 0
    stated_ms = tags.get("TTResult_StopAfter") or planned_ms
    span_ms = recording.end_ps / 1e9
    if stated_ms > 0 and abs(span_ms - stated_ms) > _SPAN_SLACK_SHARE * stated_ms + _SPAN_SLACK_MS:
        yield (
            f"its header says that it lasts {stated_ms / 1e3:.4g} s, but its records span "
            f"{span_ms / 1e3:.4g} s. It was cut short, or its times are not to be trusted."
        )
    share = late / recording.counts[:MARKER].sum()
    if share > _MOST_LATE_SHARE:
        yield (
            f"{100 * share:.0f} % of its fine times lie past the sync period of "
            f"{header.global_resolution * 1e9:.4g} ns, so its times are not to be trusted."
        )
