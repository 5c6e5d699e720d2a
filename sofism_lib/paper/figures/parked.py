"""Fig. 2: the curves and the photons of a parked beam."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ... import plot
from ..estimates import Fitted
from .curves import CORRELATION, zero_line


def parked_beam(data: xr.Dataset, fitted: Fitted, trace: xr.DataArray, segment_ms: float) -> Figure:
    """Draw Fig. 2.

    Parameters
    ----------
    data : xarray.Dataset
        From `correlate`.
    fitted : Fitted
        The fit to the sum of its two curves.
    trace : xarray.DataArray (repeat, time)
        From `summed_trace`.
    segment_ms : float
        The length of a segment.
    """
    figure, panels = plt.subplot_mosaic(
        "as;ab", figsize=(7.6, 3.5), height_ratios=[1, 7], width_ratios=[1, 1.25]
    )
    _curves(panels["a"], data, fitted)

    bin_us = data.attrs["bin_us"]
    per_ms = int(np.clip(round(1e3 / bin_us), 1, trace.sizes["time"]))
    window = trace[len(trace) // 3]
    _stripe(panels["s"], window, per_ms, bin_us)
    panels["s"].set_xlim(0, segment_ms)

    rate_khz = 1e3 / bin_us * trace.coarsen(time=per_ms, boundary="trim").mean()
    time_s = (trace["repeat"] * segment_ms / 1e3 + rate_khz["time"] / 1e6).values.ravel()
    axes, start_s = panels["b"], float(window["repeat"]) * segment_ms / 1e3
    axes.plot(time_s, rate_khz.values.ravel(), lw=0.2, color="0.35", rasterized=True)
    axes.axvspan(start_s, start_s + segment_ms / 1e3, 0, 0.52, color="C4", lw=1.2, zorder=3)
    axes.set(xlim=(0, time_s[-1]), ylim=(0, 2 * float(rate_khz.max())))
    axes.set(xlabel="Time (s)", ylabel=f"Count rate in {per_ms * bin_us / 1e3:.2g} ms (kHz)")
    _histogram(axes.inset_axes((0.52, 0.69, 0.46, 0.3)), trace, bin_us)
    plot.letters([panels["a"], panels["s"]])
    return figure


def _curves(axes: Axes, data: xr.Dataset, fitted: Fitted) -> None:
    cross, auto = data["correlation"][1:], data["autocorrelation"][1:]
    curves = {"sum": cross + auto, "cross": cross, "auto": auto}
    for (label, curve), colour in zip(curves.items(), ("0.3", "C0", "C2"), strict=True):
        axes.semilogx(curve["delay"], curve, ".", ms=2.5, c=colour, label=label, rasterized=True)
    axes.plot(fitted.found.curve["delay"], fitted.found.curve, "r", lw=1, label=f"fit: {fitted}")
    zero_line(axes)
    axes.set(xlabel="Delay (µs)", ylabel=CORRELATION)
    axes.set_ylim(top=1.15 * axes.get_ylim()[1])  # room for the legend
    axes.legend(markerscale=2, loc="upper right")


def _stripe(axes: Axes, window: xr.DataArray, per_ms: int, bin_us: float) -> None:
    """Draw each bin that holds a photon, coloured by the rate around it."""
    local_khz = 1e3 / bin_us * window.rolling(time=per_ms, center=True, min_periods=1).mean()
    lit = window.values > 0
    time_ms, colours = window["time"].values[lit] / 1e3, local_khz.values[lit]
    lines = axes.vlines(time_ms, 0, 1, lw=0.15, array=colours, color=None, cmap="viridis")
    axes.set(ylim=(0, 1), yticks=[])
    axes.set_xlabel("Time in the window (ms)", labelpad=1)
    axes.spines[:].set(visible=True, color="C4")
    bar = axes.figure.colorbar(lines, axes.inset_axes((1.02, 0, 0.025, 1)), label="kHz")
    bar.ax.locator_params(nbins=2)


def _histogram(axes: Axes, trace: xr.DataArray, bin_us: float) -> None:
    from scipy.stats import poisson

    probability = np.bincount(trace.values.ravel()) / trace.size
    counts = np.arange(probability.size)
    axes.bar(counts, probability, log=True)
    axes.plot(
        counts, poisson.pmf(counts, float(trace.mean())), "k.-", lw=0.6, ms=2.5, label="steady"
    )
    axes.set_ylim(0.5 / trace.size, 2)
    axes.set_xlabel(f"Counts in {bin_us:g} µs", size=7, labelpad=1)
    axes.set_ylabel("Probability", size=7, labelpad=1)
    axes.tick_params(labelsize=6.5, length=2, pad=1)
    axes.locator_params("x", integer=True)
    axes.legend(fontsize=6.5, borderaxespad=0)
