"""Figures of correlation curves and of the stability metrics: Figs. 3 and S5."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ... import plot
from ..estimates import Fitted

CORRELATION = "Correlation (counts² / bin²)"
_FIT_LOOKS = ("r-", "C3-", "k--")
_MOST_REPEATS = 10  # more curves or traces could not be told apart
_GROUPS_PER_E_FOLD = 4
_METRICS = {"S_pair": r"$S_\mathrm{pair}$", "S_rep": r"$S_\mathrm{rep}$"}


def zero_line(axes: Axes) -> None:
    """Draw a faint line at zero."""
    axes.axhline(0, color="0.7", lw=0.6, zorder=0)


def _letter(axes: Axes, letter: str) -> None:
    axes.set_title(letter, loc="left", fontweight="bold", fontsize=10)


def _fits(axes: Axes, below: Axes, data: xr.Dataset, fits: Mapping[str, Fitted]) -> None:
    """Draw both curves with the fits to the cross-correlation, and their residuals below."""
    cross, auto = data["correlation"][1:], data["autocorrelation"][1:]
    axes.plot(cross["delay"], cross, ".", ms=2.5, label="cross")
    axes.plot(auto["delay"], auto, ".", ms=2.5, color="C2", label="auto")
    for (name, fitted), look in zip(fits.items(), _FIT_LOOKS, strict=False):
        curve = fitted.found.curve
        axes.plot(curve["delay"], curve, look, lw=1, label=f"{name}: {fitted}")
        below.plot(curve["delay"], cross - curve, look, lw=0.7)
    for panel in (axes, below):
        zero_line(panel)
    axes.set(ylabel=CORRELATION)
    axes.tick_params(labelbottom=False)
    axes.legend(markerscale=2, loc="upper right")
    below.sharex(axes)
    below.set(xlabel="Delay (µs)", ylabel="Residual")


def conditions(results: Mapping[str, xr.Dataset]) -> Figure:
    """Draw the cross-correlations of labelled `results`, as they are and over the squared mean."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.2, 2.8))
    for label, result in results.items():
        curve = result["correlation"][1:]
        left.semilogx(curve["delay"], curve, lw=0.9, label=plot.plain(label))
        bins = result.attrs["repeats"] * curve.attrs["trace_bins"]
        means = result["counts"][result["used"].values].sum(["y", "x"]) / bins
        depth = curve / (means.sum() ** 2 - (means**2).sum())
        number = np.floor(_GROUPS_PER_E_FOLD * np.log(np.arange(1, curve.size + 1)))
        group = xr.DataArray(number, curve.coords, name="group")
        delay_us, depth = (values.groupby(group).mean() for values in (curve["delay"], depth))
        right.semilogx(delay_us, depth, ".-", lw=0.9)
    left.set(xlabel="Delay (µs)", ylabel="Cross-correlation (counts² / bin²)")
    right.set(xlabel="Delay (µs)", ylabel="Divided by the squared mean")
    left.legend()
    plot.letters([left, right])
    return figure


def filtered_point(data: xr.Dataset, fits: Mapping[str, Fitted]) -> Figure:
    """Draw Fig. 3a: the curves of `data`, with up to three named `fits` and their residuals."""
    figure, (axes, below) = plt.subplots(2, figsize=(4.8, 3.9), height_ratios=[3, 1])
    _fits(axes, below, data, fits)
    _letter(axes, "a")
    return figure


def scanned_curves(data: xr.Dataset, fits: Mapping[str, Fitted], trace: xr.DataArray) -> Figure:
    """Draw Fig. 3b–d from a scan's `data`, up to three named `fits`, and a pixel's `trace`."""
    figure = plt.figure(figsize=(8, 4.8))
    halves = figure.add_gridspec(1, 2)
    curves, below = halves[0].subgridspec(2, 1, height_ratios=[3, 1]).subplots(squeeze=False).flat
    pixel, repeats = halves[1].subgridspec(2, 1, height_ratios=[2, 3]).subplots(squeeze=False).flat
    _fits(curves, below, data, fits)
    curves.set_title("All pixels and pairs")

    bin_us, first = trace.attrs["bin_us"], trace[:_MOST_REPEATS]
    length_ms = trace.sizes["time"] * bin_us / 1e3
    pixel.plot(np.arange(first.size) * bin_us / 1e3, first.values.ravel(), lw=0.4)
    for number in range(1, len(first)):
        pixel.axvline(number * length_ms, color="r", ls="--", lw=0.8)
    pixel.set(
        xlabel="Time on the pixel, repeat after repeat (ms)", xlim=(0, len(first) * length_ms)
    )
    pixel.set(ylabel=f"Counts in {bin_us:g} µs", title=f"Pixel {trace.attrs['pixel']}, filtered")

    each = data.get("correlation_repeats", data["correlation"].expand_dims(repeat=[0]))
    some = each[:: -(-len(each) // _MOST_REPEATS), 1:]
    for curve, colour in zip(some, _shades(len(some)), strict=True):
        repeats.semilogx(
            curve["delay"], curve, color=colour, lw=0.8, label=int(curve["repeat"]) + 1
        )
    zero_line(repeats)
    repeats.set(xlabel="Delay (µs)", ylabel="Cross (counts² / bin²)", title="Each repeat")
    repeats.legend(title="Repeat", title_fontsize=7.5)
    for axes, letter in zip((curves, pixel, repeats), "bcd", strict=True):
        _letter(axes, letter)
    return figure


def _shades(count: int) -> Any:
    return plt.colormaps["viridis"](np.linspace(0, 0.85, count))


def stability(
    metrics: xr.Dataset, names: Sequence[str], letters: str = "abcd", paper_us: float | None = None
) -> Figure:
    """Draw Fig. 3e or S5: a row for each metric, and a column for each reading of zero delay.

    Parameters
    ----------
    metrics : xarray.Dataset
        Each metric as (zero_delay, bin_us, max_delay), with the delay in µs.
    names : sequence of str
        The metrics to draw. One that is missing is left out.
    letters : str
        Of the panels.
    paper_us : float, optional
        A delay to mark as the paper's.
    """
    names = [name for name in names if name in metrics]
    size = (7.6, 0.5 + 2.4 * len(names))
    figure, panels = plt.subplots(len(names), 2, figsize=size, sharey="row", squeeze=False)
    for row, name in zip(panels, names, strict=True):
        for axes, reading in zip(row, metrics[name], strict=True):
            for curve, colour in zip(reading, _shades(len(reading)), strict=True):
                curve, star = curve.dropna("max_delay"), {"ms": 10, "mec": "white", "mew": 0.5}
                axes.plot(curve["max_delay"], curve, color=colour, label=f"{curve.bin_us:g} µs")
                axes.plot(curve.idxmax(), curve.max(), "*", color=colour, zorder=3, **star)
            if paper_us:
                axes.axvline(paper_us, color="0.3", ls="--", lw=0.8)
                where = {"transform": axes.get_xaxis_transform(), "size": 7.5, "color": "0.3"}
                axes.text(paper_us, 0.04, f" paper: {paper_us:g} µs", **where)
            title = f"Zero delay {reading['zero_delay'].item()}"
            axes.set(xlabel="Maximum delay (µs)", xlim=(0, None), title=title)
        row[0].set_ylabel(_METRICS.get(name, "True signal-to-noise ratio"))
        row[0].set_ylim(bottom=min(0, float(metrics[name].min())))
    legend = panels[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside right center", title="Bin", title_fontsize=7.5)
    for axes, letter in zip(panels.flat, letters, strict=False):
        _letter(axes, letter)
    return figure
