"""Fig. S1: the gaps between photons."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ... import plot


def gaps(
    before: xr.DataArray,
    after: xr.DataArray,
    accidental: xr.DataArray,
    results: Mapping[float, xr.Dataset],
) -> Figure:
    """Draw Fig. S1.

    Parameters
    ----------
    before, after, accidental : xarray.DataArray (gap,)
        The histograms without and with the gate, and the part that is chance. Gaps are in ns.
    results : mapping
        What `correlate` gave, under its gate in ns: first none, and then the gate.
    """
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.2, 2.9))
    gap_ns = before["gap"].values
    step_ns = gap_ns[1] - gap_ns[0]
    edges = np.append(gap_ns, gap_ns[-1] + step_ns) - step_ns / 2
    left.stairs(before, edges, fill=True, color="#F0C4A0", label="before the gate")
    left.stairs(after, edges, baseline=None, color="C0", lw=1.2, zorder=3, label="after the gate")
    left.plot(gap_ns, accidental, "k:", lw=1, label="accidental")
    left.axvline(max(results), color="0.4", ls="--", lw=0.8)
    left.set(xlabel="Gap to the next photon, on another detector (ns)", xlim=(0, edges[-1]))
    left.set(ylabel=f"Gaps in {step_ns:g} ns", ylim=(0, None))
    left.ticklabel_format(axis="y", style="plain")
    left.legend()
    for (gate_ns, data), colour in zip(results.items(), ("C1", "C0"), strict=False):
        label = "after the gate" if gate_ns else "before the gate"
        right.plot(data["delay"], data["correlation"], "o-", color=colour, label=label)
    right.set(xlabel="Delay (µs)", ylabel="Cross-correlation (counts² / bin²)")
    right.legend()
    plot.letters([left, right])
    return figure
