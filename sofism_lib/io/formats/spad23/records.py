"""Decode SPAD23 records: 6 bytes, big-endian, of id (1), coarse time (2) and fine time (3).

Text is first parsed into the same records.
"""

import numpy as np

from ...._kernels.read_spad23 import RECORD_BYTES, WRAP, decode_into
from ...events import LOST, MARKER, TICK, UNKNOWN, Bytes, Events, Ints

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


START_IDS = {"newer": 49, "newer25": 51, "older": 58}  # the idle id that opens a recording
# The event's code for each id.
SCHEMES = {
    "newer": _scheme(first=0, channels=23, markers=24, wrap=23, fifo=36, idle=[34, 35, 49]),
    "newer25": _scheme(first=0, channels=25, markers=26, wrap=25, fifo=38, idle=[36, 37, 51]),
    "older": _scheme(first=32, channels=23, markers=8, wrap=55, fifo=17, idle=[58]),
}


def fields(records: Bytes) -> tuple[Bytes, Ints, Ints]:
    """Return the id, coarse time and fine time of each record."""
    named = records.ravel().view(_RECORD)
    fine = named["fine"] & np.int64(0xFFFFFF)  # its field overlaps the coarse time by a byte
    return named["id"].copy(), named["coarse"].astype(np.int64), fine


def decode(records: Bytes, codes: Bytes, period_ps: float, counter: Ints) -> Events:
    """Decode records, and advance `counter`: wraps, the last one's index, and whether it counts."""
    count = records.size // RECORD_BYTES
    events = Events(np.empty(count, np.int64), np.empty(count, np.uint8))
    decode_into(records, codes, period_ps, counter, *events)
    return events
