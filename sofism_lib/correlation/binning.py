"""From time tags to bins: the crosstalk gate, the trims, and the dead-time factors."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels.jit import kernel
from ..scan import Photons
from .plan import Plan

DROPPED = 255  # in place of a detector's index
MOST_LOAD = 0.9  # the dead-time correction stops growing at this share of time spent dead


class Binned(NamedTuple):
    """The photons of some dwells, still one entry each, in time order."""

    time: NDArray[np.int32]  # (photon,): its bin
    detector: NDArray[np.uint8]  # (photon,): its index among the used detectors
    first: NDArray[np.int64]  # (dwell + 1,): where each dwell's photons begin
    gain: NDArray[np.float64]  # (dwell, used detector): the dead-time factor
    counts: NDArray[np.int64]  # (dwell, detector): photons, of unused detectors too

    def part(self, dwells: slice) -> "Binned":
        """Return a run of the dwells, without copying."""
        first = self.first[dwells.start : dwells.stop + 1]
        return self._replace(first=first, gain=self.gain[dwells], counts=self.counts[dwells])

    def dense(self, dwell: int, bins: int) -> NDArray[np.int64]:
        """Return one dwell's counts as (bin, used detector)."""
        photons, width = slice(*self.first[dwell : dwell + 2]), self.gain.shape[1]
        cells = self.time[photons].astype(np.int64) * width + self.detector[photons]
        return np.bincount(cells, minlength=bins * width).reshape(bins, width)


def bin_photons(
    photons: Photons, start_ps: NDArray[np.int64], plan: Plan, used: NDArray[np.bool_]
) -> Binned:
    """Gate, trim and bin the photons of the dwells that begin at `start_ps`."""
    begin_ps = start_ps + plan.trim_ps
    spans = np.searchsorted(photons.time_ps, [begin_ps, begin_ps + plan.bins * plan.bin_ps])
    column = np.full(DROPPED + 1, DROPPED, np.uint8)
    column[np.flatnonzero(used)] = np.arange(used.sum())
    detector = gate(photons, plan.gate_ps)
    time, kept, first, counts = _bin(
        photons.time_ps, detector, begin_ps, spans, plan.bin_ps, column, used.size
    )
    counts = counts[:, : used.size]
    gain = (1 - np.minimum(dead_share(counts[:, used], plan), MOST_LOAD)) ** -plan.dead_time_power
    return Binned(time, kept, first, np.ascontiguousarray(gain), counts)


def dead_share(counts: NDArray[Any], plan: Plan) -> NDArray[np.float64]:
    """Return m·τ_dead, the share of a trimmed dwell that a detector with `counts` spent dead."""
    return counts * (plan.dead_time_ps / (plan.bins * plan.bin_ps))


def gate(photons: Photons, gate_ps: int) -> NDArray[np.uint8]:
    """Return the photons' detectors, with `DROPPED` where another detector fired too near."""
    return _gate(photons.time_ps, photons.detector, gate_ps) if gate_ps else photons.detector


@kernel
def _gate(time_ps: Any, detector: Any, gate_ps: int) -> Any:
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
def _bin(
    time_ps: Any, detector: Any, begin_ps: Any, spans: Any, bin_ps: int, column: Any, width: int
) -> Any:
    room = (spans[1] - spans[0]).sum()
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
            kept[k] = place = column[detectors[n]]
            tally[min(detectors[n], np.uint8(width))] += 1
            k += np.uint64(place != DROPPED)  # faster than a branch that cannot be predicted
        first[dwell + 1] = k
    return time[:k], kept[:k], first, counts
