"""Count photon pairs by delay: Σ_t I_i(t) I_j(t + τ), before any filter.

For each photon of detector i, the next bins of detector j's trace are added to a running sum.
The trace is held as bytes, so that one instruction adds 32 delays or more.
"""

from typing import NamedTuple

import numpy as np

from .jit import Array, inner, kernel
from .simd import add_to, load, zeros

NARROW, WIDE, FLOATS = 96, 224, 40  # delays held in registers at once
SLACK = WIDE  # traces and sums are this much too long, so that a whole vector always fits
_BYTE = 255
_BRIGHT = 31  # with more photons in a bin, bytes would overflow too often to be of use


@inner
def count_pairs(
    time: Array, detector: Array, traces: Array, delays: int, cross: bool, out: Array
) -> None:
    """Set ``out[i, j, τ]`` for one dwell, or only ``out[i, 0, τ]`` for j = i unless `cross`.

    `traces` is scratch space of zero bytes, (detector, bins + delays + SLACK), and is left so.
    """
    width = traces.shape[0]
    times, first, peak = _by_detector(time, detector, traces)
    out[:] = 0.0
    for j in range(width):
        trace = traces[j]
        bright = np.zeros(trace.size if peak[j] > _BRIGHT else 0)
        if bright.size:
            for t in times[first[j] : first[j + 1]]:
                bright[t] += 1.0
        for i in range(width) if cross else range(j, j + 1):
            starts, sums = times[first[i] : first[i + 1]], out[i, j if cross else 0]
            if bright.size:
                add_weighted_windows(bright, starts, np.ones(starts.size), 0, delays + 1, sums)
            elif peak[j]:
                for lag in range(0, delays + 1, WIDE):
                    if delays - lag < NARROW:
                        _add_windows(trace, starts, _BYTE // peak[j], lag, sums, NARROW)
                    else:
                        _add_windows(trace, starts, _BYTE // peak[j], lag, sums, WIDE)
        trace[:] = 0


@inner
def _by_detector(time: Array, detector: Array, traces: Array) -> tuple[Array, Array, Array]:
    """Fill the traces. Return the times sorted by detector, their bounds, and each trace's peak."""
    width = traces.shape[0]
    position = np.zeros(width + 1, np.uint64)
    for n in range(time.size):
        position[detector[n]] += np.uint64(1)
    first = np.zeros(width + 1, np.int64)
    for i in range(width):
        first[i + 1] = first[i] + np.int64(position[i])
        position[i] = first[i]
    times, peak = np.empty(time.size, np.uint32), np.zeros(width, np.uint8)
    for n in range(time.size):
        i, t = detector[n], np.uint32(time[n])
        times[position[i]] = t
        position[i] += np.uint64(1)
        traces[i, t] = count = np.uint8(traces[i, t] + 1)
        peak[i] = max(peak[i], count)  # it has passed _BRIGHT long before a byte wraps round
    return times, first, peak


@kernel
def _add_windows(
    trace: Array, starts: Array, batch: int, lag: int, sums: Array, lanes: int
) -> None:
    # No byte can overflow within `batch` photons.
    for begin in range(0, starts.size, batch):
        total = zeros(trace, lanes)
        for n in range(begin, min(begin + batch, starts.size)):
            total += load(trace, lag + starts[np.uint64(n)], lanes)
        add_to(sums, lag, total)


@kernel
def add_weighted_windows(
    trace: Array, starts: Array, weights: Array, low: int, high: int, sums: Array
) -> None:
    """Add Σ weight · trace[start + τ] to sums[τ], for τ from `low` to at least `high` - 1."""
    for lag in range(low, high, FLOATS):
        total = zeros(trace, FLOATS)
        for n in range(starts.size):
            total += weights[n] * load(trace, lag + starts[n], FLOATS)
        add_to(sums, lag, total)


# --- Project photons onto the slow modes that the high-pass filter removes.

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


@inner
def project(time: Array, detector: Array, table: Array, table_row: int, out: Array) -> None:
    """For each photon, add row ``table_row + time`` of `table` to its detector's row of `out`."""
    width = table.shape[1]
    for lane in range(0, width, MODE_LANES):
        for n in range(time.size):
            row = load(table, (table_row + time[n]) * width + lane, MODE_LANES)
            add_to(out, detector[n] * width + lane, row)
