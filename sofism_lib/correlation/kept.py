"""Binned photons that the first pass keeps, so that the second need not decode them again."""

import numpy as np

from .._support.workers import on_cluster
from .binning import Binned

KEPT_BYTES = 200_000_000  # some 60 million photons; the rest of a longer scan is read twice


class Kept:
    """A scan's first blocks, binned by one plan for one choice of detectors."""

    def __init__(self) -> None:
        self._blocks: list[Binned] = []
        self._bytes = 0
        # Sending photons to a cluster and back would cost more than it saves.
        self.wanted = not on_cluster()

    def add(self, binned: Binned) -> None:
        """Keep the next block, if there is room."""
        self._bytes += sum(array.nbytes for array in binned)
        if self._bytes <= KEPT_BYTES:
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


def unpacked(binned: Binned) -> Binned:
    """Undo `packed`."""
    return binned._replace(time=binned.time.astype(np.int32))
