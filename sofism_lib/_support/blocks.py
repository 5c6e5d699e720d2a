"""Cut a run of dwells into blocks, for the readers and the simulator alike."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray


def cut(photons: NDArray[np.number], photon_limit: int, most_dwells: int) -> Iterator[slice]:
    """Yield the dwells of each block, given the `photons` in each dwell.

    A block has fewer photons than `photon_limit`, unless it is a single dwell. The simulator's
    random streams are keyed on these cuts, so a change here changes every simulated photon.
    """
    first = 0
    while first < len(photons):
        so_far = np.cumsum(photons[first : first + most_dwells])
        size = max(1, int(np.searchsorted(so_far, photon_limit)))
        yield slice(first, first + size)
        first += size
