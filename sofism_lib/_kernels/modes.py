"""Project photons onto the slow modes that the high-pass filter removes."""

from typing import NamedTuple

from .jit import Array, kernel
from .simd import add_to, load

MODE_LANES = 8  # modes are handled this many at a time
LANES = 20  # and detectors this many: a SPAD23 without its corners fits


class Modes(NamedTuple):
    """The removed modes. Tables are padded with zeros to whole vectors of modes."""

    removed: Array  # (mode,): 1 - H
    omega: Array  # (mode,): radians in a bin
    shapes: Array  # (bin, padded mode): φ, orthonormal


def padded(size: int, lanes: int) -> int:
    """Round up to whole vectors."""
    return -(-size // lanes) * lanes


@kernel
def project(time: Array, detector: Array, table: Array, table_row: int, out: Array) -> None:
    """For each photon, add row ``table_row + time`` of `table` to its detector's row of `out`."""
    width = table.shape[1]
    for lane in range(0, width, MODE_LANES):
        for n in range(time.size):
            row = load(table, (table_row + time[n]) * width + lane, MODE_LANES)
            add_to(out, detector[n] * width + lane, row)
