"""The crosstalk gate, the bin of each photon, and the intensity traces that those give."""

import numpy as np

from .jit import Array, kernel

DROPPED = 255  # in place of a detector's index


@kernel
def gate(time_ps: Array, detector: Array, gate_ps: int) -> Array:
    """Return the detectors, with `DROPPED` where another detector fired within the gate."""
    out = detector.copy()
    for n in range(time_ps.size - 1):
        if time_ps[n + 1] - time_ps[n] > gate_ps or detector[n] == detector[n + 1]:
            continue
        # The nearest other detector is always across such a boundary, so go back and forth from it.
        k = n
        while k >= 0 and detector[k] == detector[n] and time_ps[n + 1] - time_ps[k] <= gate_ps:
            out[k] = DROPPED
            k -= 1
        k = n + 1
        while k < out.size and detector[k] == detector[n + 1]:
            if time_ps[k] - time_ps[n] > gate_ps:
                break
            out[k] = DROPPED
            k += 1
    return out


@kernel
def bin_dwells(
    time_ps: Array,
    detector: Array,
    begin_ps: Array,
    spans: Array,
    bin_ps: int,
    column: Array,
    width: int,
) -> tuple[Array, Array, Array, Array]:
    """Bin the photons ``spans[0]:spans[1]`` of each dwell. `column` numbers the used detectors."""
    room = 0
    for dwell in range(begin_ps.size):
        room += spans[1, dwell] - spans[0, dwell]
    time, kept = np.empty(room, np.int32), np.empty(room, np.uint8)
    first = np.zeros(begin_ps.size + 1, np.int64)
    counts = np.zeros((begin_ps.size, width + 1), np.int64)
    per_ps, k = 1.0 / bin_ps, np.uint64(0)
    for dwell in range(begin_ps.size):
        times = time_ps[spans[0, dwell] : spans[1, dwell]]
        detectors = detector[spans[0, dwell] : spans[1, dwell]]
        begin, tally = begin_ps[dwell], counts[dwell]
        for n in range(times.size):
            # Half a picosecond keeps the product clear of a bin's edge, so this floor is exact.
            time[k] = np.int32((times[n] - begin + 0.5) * per_ps)
            kept[k] = position = column[detectors[n]]
            tally[min(detectors[n], np.uint8(width))] += 1
            k += np.uint64(position != DROPPED)  # faster than a branch that cannot be predicted
        first[dwell + 1] = k
    return time[:k], kept[:k], first, counts


@kernel
def summed_traces(time: Array, detector: Array, first: Array, weight: Array, bins: int) -> Array:
    """Return each dwell's sum over detectors as (dwell, bin). `weight` is (dwell, detector)."""
    traces = np.zeros((len(weight), bins), np.float32)
    for dwell in range(len(weight)):
        trace, own = traces[dwell], weight[dwell]
        for n in range(np.uint64(first[dwell]), np.uint64(first[dwell + 1])):
            trace[np.uint32(time[n])] += own[detector[n]]
    return traces
