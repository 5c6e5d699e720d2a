"""Decode SPAD23 records: 6 bytes, big-endian, of id (1), coarse time (2) and fine time (3).

Text is first parsed into the same records.
"""

from typing import Any

import numpy as np

from .._kernels.jit import kernel
from .events import LOST, MARKER, NEVER, TICK, UNKNOWN, Bytes, Events, Ints

WRAP = 252
EPOCH = 65536  # ticks from one wrap of the coarse counter to the next
NEAR = 64  # an event this many ticks from a wrap may be written on its wrong side
_RECORD = np.dtype(
    {"names": ["id", "coarse", "fine"], "formats": ["u1", ">u2", ">u4"], "offsets": [0, 1, 2]}
)


def _scheme(
    first: int, channels: int, markers: int, wrap: int, fifo: int, idle: list[int]
) -> Bytes:
    codes = np.full(256, UNKNOWN, np.uint8)
    codes[first : first + channels] = np.arange(channels)
    codes[markers + 1 : markers + 8] = MARKER + np.arange(1, 8)
    codes[[wrap, fifo]] = WRAP, LOST
    codes[idle] = TICK
    return codes


START_IDS = {"newer": 49, "newer25": 51, "older": 58}
# The event's code for each id.
SCHEMES = {
    "newer": _scheme(0, 23, 24, 23, 36, [34, 35, START_IDS["newer"]]),
    "newer25": _scheme(0, 25, 26, 25, 38, [36, 37, START_IDS["newer25"]]),
    "older": _scheme(32, 23, 8, 55, 17, [START_IDS["older"]]),
}


def fields(records: Bytes) -> tuple[Bytes, Ints, Ints]:
    """Return the id, coarse time and fine time of each record."""
    named = records.ravel().view(_RECORD)
    return named["id"].copy(), named["coarse"].astype(np.int64), named["fine"] & np.int64(0xFFFFFF)


def decode(records: Bytes, codes: Bytes, period_ps: float, counter: Ints) -> Events:
    """Decode records, and advance `counter`: wraps, the last one's index, and whether it counts."""
    count = records.size // 6
    events = Events(np.empty(count, np.int64), np.empty(count, np.uint8))
    _decode(records, codes, period_ps, counter, *events)
    return events


@kernel
def _coarse(records: Bytes, at: int) -> int:
    return np.int64(records[np.uint64(6 * at + 1)]) << 8 | records[np.uint64(6 * at + 2)]


@kernel
def _fine(records: Bytes, at: int) -> int:
    high = np.int64(records[np.uint64(6 * at + 3)]) << 16
    return high | np.int64(records[np.uint64(6 * at + 4)]) << 8 | records[np.uint64(6 * at + 5)]


@kernel
def _decode(
    records: Bytes, codes: Bytes, period_ps: float, counter: Ints, time_ps: Ints, code: Bytes
) -> None:
    wraps, last_index, counting = counter
    begin = 0
    while begin <= code.size:
        # One epoch at a time, so that the loop over photons stays plain.
        end, base = begin, wraps * EPOCH
        while end < code.size:
            kind = code[np.uint64(end)] = codes[records[np.uint64(6 * end)]]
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
            skipped = counting and 1 < step < 10_000
            counting, last_index = skipped or step == min(wraps, 1), last_index + step
            wraps += step if skipped else 1
            code[end] = LOST if skipped else TICK
            time_ps[end] = np.int64((base if skipped else wraps * EPOCH) * period_ps + 0.5)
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
            for early in range(at + 1, unsettled if _coarse(records, at) >= EPOCH // 2 else 0):
                time_ps[early] += epoch_ps if code[early] < WRAP else 0
            unsettled = at
            if _coarse(records, at) < EPOCH - NEAR:
                break


@kernel
def safe_cut(records: Bytes, codes: Bytes) -> int:
    """Return how many records to take, so that the next chunk starts far from any wrap."""
    count = records.size // 6
    for at in range(count - 1, count // 2, -1):
        if codes[records[6 * at]] < WRAP and NEAR <= _coarse(records, at) < EPOCH - NEAR:
            return at
    return count


@kernel
def parse(text: Bytes, element: int) -> tuple[Bytes, Ints, int]:
    """Parse whole lines of ``id,coarse[,fine]``, or one `element`'s ``fine,coarse`` if not -1.

    Returns the records, where each one's line starts, and where a bad line starts, or -1.
    """
    most = text.size // 4 + 1
    records, starts = np.empty(6 * most, np.uint8), np.empty(most, np.int64)
    count = line = found = first = second = third = 0
    value, negative, decimals = -1, False, False
    for at in range(text.size + 1):
        byte: Any = np.int64(text[np.uint64(at)]) if at < text.size else 10
        if 48 <= byte <= 57:
            if decimals:
                if byte != 48:
                    return records[: 6 * count], starts[:count], line
            else:
                value = min(10 * max(value, 0) + byte - 48, 1 << 24)
            continue
        if byte == 46 and value >= 0 and not decimals:  # 12.0, as a table program writes 12
            decimals = True
            continue
        if value >= 0:
            first, second, third = (
                value if found == 0 else first,
                value if found == 1 else second,
                value if found == 2 else 0,
            )
            found, value, decimals = found + 1, -1, False
        elif byte in (44, 59) and found < 2 and _empty_field(text, line, at):
            return records[: 6 * count], starts[:count], line
        if byte in (10, 13):
            if element >= 0 and found == 2:  # give them the older ids
                third = 0 if negative else first
                first = 32 + element if not negative else first - (first > 32)
                found = 0 if negative and first == 0 else 2
            if found:
                wrong = found == 3 if element >= 0 else negative
                if wrong or found not in (2, 3) or first > 255 or second >= EPOCH or third >> 24:
                    return records[: 6 * count], starts[:count], line
                packed = first << 40 | second << 24 | third
                for part in range(6):
                    records[np.uint64(6 * count + part)] = packed >> (40 - 8 * part) & 255
                starts[count] = line
                count += 1
            line, found, negative = at + 1, 0, False
        elif byte == 45 and found == 0:
            negative = True
        elif byte not in (44, 59, 32, 9, 34):  # comma, semicolon, space, tab and quote
            return records[: 6 * count], starts[:count], line
    return records[: 6 * count], starts[:count], -1


@kernel
def _empty_field(text: Bytes, line: int, at: int) -> bool:
    """Tell whether the separator at `at` closes an empty field and a number follows it."""
    before, after = at - 1, at + 1
    while before >= line and text[before] in (32, 9, 34):
        before -= 1
    while after < text.size and text[after] in (44, 59, 32, 9, 34):
        after += 1
    filled = before >= line and 48 <= text[before] <= 57
    return not filled and after < text.size and 48 <= text[after] <= 57
