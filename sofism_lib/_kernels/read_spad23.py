"""Decode SPAD23 records, and parse text into them. `io/formats/spad23` describes the format."""

import numpy as np

from .jit import kernel
from .read_events import LOST, MARKER, NEVER, TICK, Bytes, Ints

RECORD_BYTES = 6
WRAP = 252  # one more code of events, which does not outlive decoding
EPOCH = 65536  # ticks from one wrap of the coarse counter to the next
NEAR = 64  # an event this many ticks from a wrap may be written on its wrong side
MOST_LOST_WRAPS = 10_000  # a longer jump in the wraps' index is no loss, but another count
_ID_LIMIT, _FINE_LIMIT = 1 << 8, 1 << 24
_OLDER_FIRST_ID = 32

_ZERO, _NINE, _POINT, _MINUS = b"09.-"
_LINE_ENDS = tuple(b"\n\r")
_SEPARATORS = tuple(b",;")
_PADDING = tuple(b' \t"')
_FILLERS = _SEPARATORS + _PADDING


@kernel
def _coarse(records: Bytes, at: int) -> int:
    high = np.int64(records[np.uint64(RECORD_BYTES * at + 1)]) << 8
    return high | records[np.uint64(RECORD_BYTES * at + 2)]


@kernel
def _fine(records: Bytes, at: int) -> int:
    high = np.int64(records[np.uint64(RECORD_BYTES * at + 3)]) << 16
    middle = np.int64(records[np.uint64(RECORD_BYTES * at + 4)]) << 8
    return high | middle | records[np.uint64(RECORD_BYTES * at + 5)]


@kernel
def decode_into(
    records: Bytes, codes: Bytes, period_ps: float, counter: Ints, time_ps: Ints, code: Bytes
) -> None:
    """Fill `time_ps` and `code`, and advance `counter`."""
    wraps, last_index, counting = counter
    begin = 0
    while begin <= code.size:
        # One epoch at a time, so that the loop over photons stays plain.
        end, base = begin, wraps * EPOCH
        while end < code.size:
            kind = code[np.uint64(end)] = codes[records[np.uint64(RECORD_BYTES * end)]]
            time = int((base + _coarse(records, end)) * period_ps + 0.5)
            if kind < MARKER:
                time += _fine(records, end)
            elif kind == WRAP:
                break
            elif kind > WRAP:  # its time cannot be trusted
                time = NEVER
            time_ps[np.uint64(end)] = time
            end += 1
        _cross_wraps(records, begin, end, int(EPOCH * period_ps + 0.5), time_ps, code)
        if end < code.size:
            # A wrap carries its running index. Where that has been counting, a jump is a loss.
            step = _fine(records, end) - last_index
            skipped = counting and 1 < step < MOST_LOST_WRAPS
            counting = skipped or step == min(wraps, 1)
            last_index += step
            wraps += step if skipped else 1
            code[end] = LOST if skipped else TICK
            ticks = base if skipped else wraps * EPOCH
            time_ps[end] = np.int64(ticks * period_ps + 0.5)
        begin = end + 1
    counter[0], counter[1], counter[2] = wraps, last_index, counting


@kernel
def _cross_wraps(
    records: Bytes, begin: int, end: int, epoch_ps: int, time_ps: Ints, code: Bytes
) -> None:
    """Move events that were written on the wrong side of the wraps around one epoch."""
    settled = begin  # up to here, a high coarse time is followed by a lower one
    for at in range(begin, end if begin else 0):
        if code[at] < WRAP and _coarse(records, at) < EPOCH - NEAR:
            for late in range(settled, at):
                time_ps[late] -= epoch_ps if code[late] < WRAP else 0
            settled = at + 1
            if _coarse(records, at) >= NEAR:
                break
    unsettled = end  # from here on, a low coarse time follows a high one
    for at in range(end - 1 if end < code.size else -1, settled - 1, -1):
        if code[at] < WRAP and _coarse(records, at) >= NEAR:
            if _coarse(records, at) >= EPOCH // 2:
                for early in range(at + 1, unsettled):
                    time_ps[early] += epoch_ps if code[early] < WRAP else 0
            unsettled = at
            if _coarse(records, at) < EPOCH - NEAR:
                break


@kernel
def safe_cut(records: Bytes, codes: Bytes) -> int:
    """Return how many records to take, so that the next chunk starts far from any wrap."""
    count = records.size // RECORD_BYTES
    for at in range(count - 1, count // 2, -1):
        if codes[records[RECORD_BYTES * at]] < WRAP and NEAR <= _coarse(records, at) < EPOCH - NEAR:
            return at
    return count


@kernel
def parse(text: Bytes, element: int) -> tuple[Bytes, Ints, int]:
    """Parse whole lines of ``id,coarse[,fine]``, or one `element`'s ``fine,coarse`` if not -1.

    Returns the records, where each one's line starts, and where a bad line starts, or -1.
    """
    most = text.size // 4 + 1  # the shortest line is "1,2" and its end
    records, starts = np.empty(RECORD_BYTES * most, np.uint8), np.empty(most, np.int64)
    count = line = found = first = second = third = 0
    value, negative, decimals = -1, False, False
    bad = -1
    for at in range(text.size + 1):
        byte = int(np.int64(text[np.uint64(at)])) if at < text.size else _LINE_ENDS[0]
        if _ZERO <= byte <= _NINE:
            if decimals:
                if byte != _ZERO:
                    bad = line
                    break
            else:
                value = min(10 * max(value, 0) + byte - _ZERO, _FINE_LIMIT)
            continue
        if byte == _POINT and value >= 0 and not decimals:  # 12.0, as a table program writes 12
            decimals = True
            continue
        if value >= 0:
            first = value if found == 0 else first
            second = value if found == 1 else second
            third = value if found == 2 else 0
            found, value, decimals = found + 1, -1, False
        elif byte in _SEPARATORS and found < 2 and _empty_field(text, line, at):
            bad = line
            break
        if byte in _LINE_ENDS:
            if element >= 0 and found == 2:  # give them the older ids
                third = 0 if negative else first
                if not negative:  # a photon; the others have minus their id as a fine time
                    first = _OLDER_FIRST_ID + element
                elif first > _OLDER_FIRST_ID:
                    first -= 1
                found = 0 if negative and first == 0 else 2
            if found:
                wrong = found == 3 if element >= 0 else negative
                too_large = first >= _ID_LIMIT or second >= EPOCH or third >= _FINE_LIMIT
                if wrong or too_large or found not in (2, 3):
                    bad = line
                    break
                packed = first << 40 | second << 24 | third
                for part in range(RECORD_BYTES):
                    records[np.uint64(RECORD_BYTES * count + part)] = (
                        packed >> (40 - 8 * part) & 255
                    )
                starts[count] = line
                count += 1
            line, found, negative = at + 1, 0, False
        elif byte == _MINUS and found == 0:
            negative = True
        elif byte not in _FILLERS:
            bad = line
            break
    return records[: RECORD_BYTES * count], starts[:count], bad


@kernel
def _empty_field(text: Bytes, line: int, at: int) -> bool:
    """Tell whether the separator at `at` closes an empty field and a number follows it."""
    before, after = at - 1, at + 1
    while before >= line and text[before] in _PADDING:
        before -= 1
    while after < text.size and text[after] in _FILLERS:
        after += 1
    filled = before >= line and _ZERO <= text[before] <= _NINE
    return not filled and after < text.size and _ZERO <= text[after] <= _NINE
