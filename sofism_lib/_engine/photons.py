"""From time tags to bins: the crosstalk gate, the trims, and the dead-time factors."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels import binning as kernels
from .._kernels.binning import DROPPED
from .._support.workers import on_cluster
from ..scan import Block, Photons
from .plan import Timing

MOST_LOAD = 0.9  # the dead-time correction stops growing at this share of time spent dead


class Binned(NamedTuple):
    """The photons of some dwells, still one entry each, in time order."""

    time: NDArray[np.int32]  # (photon,): its bin
    detector: NDArray[np.uint8]  # (photon,): its index among the used detectors
    first: NDArray[np.int64]  # (dwell + 1,): where each dwell's photons begin
    gain: NDArray[np.float64]  # (dwell, used detector): the dead-time factor
    counts: NDArray[np.int64]  # (dwell, detector): photons, of unused detectors too
    gated: NDArray[np.int64]  # (dwell,): photons that the gate dropped

    def part(self, dwells: slice) -> "Binned":
        """Return a run of the dwells, without copying."""
        first = self.first[dwells.start : dwells.stop + 1]
        own = {name: getattr(self, name)[dwells] for name in ("gain", "counts", "gated")}
        return self._replace(first=first, **own)

    def dense(self, dwell: int, bins: int) -> NDArray[np.int64]:
        """Return one dwell's counts as (bin, used detector)."""
        photons = slice(self.first[dwell], self.first[dwell + 1])
        width = self.gain.shape[1]
        cells = self.time[photons].astype(np.int64) * width + self.detector[photons]
        return np.bincount(cells, minlength=bins * width).reshape(bins, width)


def bin_photons(
    photons: Photons, start_ps: NDArray[np.int64], timing: Timing, used: NDArray[np.bool_]
) -> Binned:
    """Gate, trim and bin the photons of the dwells that begin at `start_ps`."""
    begin_ps = start_ps + timing.trim_ps
    spans = np.searchsorted(photons.time_ps, [begin_ps, begin_ps + timing.bins * timing.bin_ps])
    column = np.full(DROPPED + 1, DROPPED, np.uint8)
    column[np.flatnonzero(used)] = np.arange(used.sum())
    detector = gate(photons, timing.gate_ps)
    time, kept, first, counts = kernels.bin_dwells(
        photons.time_ps, detector, begin_ps, spans, timing.bin_ps, column, used.size
    )
    counts, gated = counts[:, :-1], counts[:, -1]
    live = 1 - np.minimum(dead_share(counts[:, used], timing), MOST_LOAD)
    gain = np.ascontiguousarray(live**-timing.dead_time_power)
    return Binned(time, kept, first, gain, counts, gated)


def dead_share(counts: NDArray[Any], timing: Timing) -> NDArray[np.float64]:
    """Return m·τ_dead, the share of a trimmed dwell that a detector with `counts` spent dead."""
    return counts * (timing.dead_time_ps / (timing.bins * timing.bin_ps))


def gate(photons: Photons, gate_ps: int) -> NDArray[np.uint8]:
    """Return the photons' detectors, with `DROPPED` where another detector fired too near."""
    if not gate_ps:
        return photons.detector
    return kernels.gate(photons.time_ps, photons.detector, gate_ps)


# --- Binned photons that the first pass keeps, so that the second need not decode them again.

CACHE_BYTES = 200_000_000  # some 60 million photons; the rest of a longer scan is read twice


class PhotonCache:
    """A scan's first blocks, binned by one plan for one choice of detectors."""

    def __init__(self) -> None:
        self._blocks: list[Binned] = []
        self._bytes = 0
        # Sending photons to a cluster and back would cost more than it saves.
        self.wanted = not on_cluster()

    def add(self, binned: Binned) -> None:
        """Keep the next block, if there is room."""
        self._bytes += sum(array.nbytes for array in binned)
        if self._bytes <= CACHE_BYTES:
            self._blocks.append(binned)

    def get(self, number: int) -> Binned | None:
        """Return a block, still `packed`, or None if it was not kept."""
        return self._blocks[number] if number < len(self._blocks) else None

    def clear(self) -> None:
        """Start again from the first block."""
        self._blocks, self._bytes = [], 0


def packed(binned: Binned, bins: int) -> Binned:
    """Return a block in less room: a photon usually takes three bytes."""
    time = binned.time.astype(np.min_scalar_type(bins))
    return binned._replace(time=time, detector=binned.detector.copy())  # a view holds spare room


def unpacked(
    binned: Binned | None, block: Block, timing: Timing, used: NDArray[np.bool_]
) -> Binned:
    """Undo `packed` or, for a block that was not cached, bin its photons again."""
    if binned is None:
        return bin_photons(block.load(), block.start_ps, timing, used)
    return binned._replace(time=binned.time.astype(np.int32))
