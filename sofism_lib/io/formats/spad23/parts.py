"""Tell the parts of one recording from repeats. In parts, the wraps' running index carries on."""

import re

from ...._kernels.read_spad23 import MOST_LOST_WRAPS, RECORD_BYTES, WRAP
from ...._support.errors import InputError
from .framing import SAMPLE_BYTES, Body
from .records import SCHEMES, START_IDS, fields

_SAMPLES_SEARCHED = 64  # for a wrap, from either end of a file
_LINE_BYTES = 60  # room for any one line of text, and a whole number of binary records


def join_parts(
    bodies: list[Body], ids: str, parts: bool | None, notes: list[str]
) -> list[tuple[Body, ...]]:
    """Group files into recordings, as `parts` says or else as their wraps do."""
    if parts or len(bodies) == 1:
        return [tuple(bodies)]
    if parts is not None:
        return [(body,) for body in bodies]
    runs: list[list[Body]] = []
    last = None
    for body in bodies:
        first = _wrap_index(body, ids, at_end=False)
        first_id = body.sample(size=_LINE_BYTES)[:1]
        opens = not runs or START_IDS[ids] in first_id
        if opens or not _carries_on(body, runs[-1][-1], first, last, notes):
            runs.append([])
            last = None
        runs[-1].append(body)
        if first is not None:
            last = _wrap_index(body, ids, at_end=True)
    return [tuple(run) for run in runs]


def _carries_on(
    body: Body, before: Body, first: int | None, last: int | None, notes: list[str]
) -> bool:
    """Tell whether a file whose wraps begin at `first` follows those that ended at `last`."""
    numbered = bool(re.fullmatch(r"data\d{3,}", body.file.path.stem))
    if first is None or last is None:
        return numbered
    if first < last:
        return False
    if first == last + 1:
        if not numbered:
            notes.append("Files whose clock carries on were joined as parts; see --no-parts.")
        return True
    if last < first < last + MOST_LOST_WRAPS:
        raise InputError(
            f"{body.file}: its clock carries on from {before.file.name}, but after a "
            "gap. Add the missing part, or give --no-parts if each file is a repeat."
        )
    if numbered:
        raise InputError(
            f"{body.file}: it could be a further part of one recording or a repeat of its own. "
            "Give --parts or --no-parts."
        )
    return False


def _wrap_index(body: Body, ids: str, at_end: bool) -> int | None:
    """Return the running index of a file's first or last wrap."""
    offsets = range(0, body.size, SAMPLE_BYTES)
    if at_end:
        offsets = offsets[::-1]
    for offset in offsets[:_SAMPLES_SEARCHED]:
        records = body.sample(offset, SAMPLE_BYTES + _LINE_BYTES).reshape(-1, RECORD_BYTES)
        wraps = records[SCHEMES[ids][records[:, 0]] == WRAP]
        if wraps.size:
            _, _, indices = fields(wraps)
            return int(indices[-1 if at_end else 0])
    return None
