"""Write SPAD23 records: big-endian, with an id, a coarse time (2 bytes) and a fine time (3)."""

import numpy as np
from numpy.typing import NDArray

from .jit import kernel

Ints = NDArray[np.int64]
TICK_PS = 1_000_000  # of the simulated instrument's 1 MHz clock
WRAP_PS = 2**16 * TICK_PS  # the coarse time starts again
WRAP, DWELL, LINE, FRAME = 23, 25, 26, 28  # the markers' ids
_RECORD_BYTES = 6


@kernel
def encode(
    times: Ints, elements: NDArray[np.uint8], mark_times: Ints, mark_ids: Ints
) -> NDArray[np.uint8]:
    """Merge photons and markers, each in order of their times in ps, into the bytes of a file."""
    records = np.empty(_RECORD_BYTES * (len(times) + len(mark_times)), np.uint8)
    photon = mark = 0
    for at in range(0, len(records), _RECORD_BYTES):
        marks_left = mark < len(mark_times)
        if marks_left and (photon == len(times) or mark_times[mark] <= times[photon]):
            time, kind = mark_times[mark], mark_ids[mark]
            mark += 1
        else:
            time, kind = times[photon], np.int64(elements[photon])
            photon += 1
        coarse = time // TICK_PS & 0xFFFF
        # A wrap holds the number of wraps before it, in place of a fine time.
        fine = time // WRAP_PS - 1 if kind == WRAP else time % TICK_PS
        word = kind << 40 | coarse << 24 | fine & 0xFFFFFF
        for byte in range(_RECORD_BYTES):
            records[at + byte] = word >> (40 - 8 * byte) & 0xFF
    return records
