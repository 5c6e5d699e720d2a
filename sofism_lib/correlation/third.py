"""Third-order cumulants of triples of distinct detectors.

    K_ijk = Σ_{τ1, τ2 ≥ 1} w(τ1) w(τ2) <δI_j(t - τ1) δI_i(t) δI_k(t + τ2)>

No two of the three times coincide, so neither the gate nor crosstalk enters. The mean runs over
the t that have all their partners inside the trace.
"""

from itertools import combinations, permutations

import numpy as np
from numpy.typing import NDArray

from .._kernels.summed import STRETCHES
from ..plan import Timing
from .binning import Binned
from .modes import removed_modes
from .summed import Weights, convolve


def triple_sums(binned: Binned, timing: Timing, weights: Weights) -> NDArray[np.float64]:
    """Return K over all orders of each triple i < j < k, as (dwell, triple, stretch)."""
    dwells, width = binned.gain.shape
    bins, last = timing.bins, weights.delays
    modes = removed_modes(bins, timing.bin_us, timing.highpass_hz)
    shapes = modes.shapes[:, : modes.omega.size]
    weight = np.append(0, weights.values(bins))
    edges = np.linspace(last, bins - last, STRETCHES + 1).astype(int)
    triples = np.array(list(combinations(range(width), 3))).T
    out = np.zeros((dwells, triples.shape[1], STRETCHES))
    for dwell in range(dwells):
        counts = binned.dense(dwell, bins).astype(float)
        slow = (shapes * modes.removed) @ (shapes.T @ counts)
        delta = (counts - slow) * binned.gain[dwell]
        earlier = convolve(delta, weight)
        later = convolve(delta[::-1], weight)[:bins][::-1]
        for k, t in enumerate(map(slice, edges[:-1], edges[1:])):
            products = np.einsum("ti,tj->tij", delta[t], earlier[t]).reshape(-1, width**2)
            cube = (products.T @ later[t]).reshape(width, width, width)
            out[dwell, :, k] = sum(cube[order] for order in permutations(triples))
    return out / (bins - 2 * last)
