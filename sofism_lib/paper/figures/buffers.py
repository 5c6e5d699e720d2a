"""Figs. S3 and S4: the buffers compared."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ... import plot
from ...plot.panels import colour_limit
from ..panels import draw_image
from .curves import zero_line

_BOXES_WIDTH = 0.8  # of all buffers' boxes at one power, where powers are 1 apart


def buffer_times(table: pd.DataFrame) -> Figure:
    """Draw Fig. S3 from a `table` of scans.

    Its columns are buffer, power (in µW), amplitude, "plain fast" and "plain slow" (in µs).
    """
    figure, (fast, slow, signal) = plt.subplots(1, 3, figsize=(8.6, 3))
    _boxes(fast, table, "plain fast")
    _boxes(slow, table, "plain slow")
    fast.set(ylabel="Fast time (µs)")
    slow.set(ylabel="Slow time (µs)")

    for buffer, group in table.groupby("buffer", sort=False):
        means = group.groupby("power")["amplitude"].agg(["mean", "sem"])
        signal.errorbar(
            means.index, means["mean"], means["sem"], fmt="o-", label=plot.plain(buffer)
        )
    shown = table[(table["power"] > 0) & (table["amplitude"] > 0)]
    if len(shown):  # logarithmic axes need something to show
        powers = np.unique(shown["power"])
        lowest = shown[shown["power"] == powers[0]]["amplitude"].min()
        signal.loglog(powers, 0.75 * lowest * powers / powers[0], "k:", lw=0.8, label="linear")
        signal.set_xticks(powers, [f"{power:g}" for power in powers])
        signal.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        signal.yaxis.set_major_formatter("{x:g}")
        signal.minorticks_off()
    signal.set(xlabel="Power (µW)", ylabel="Amplitude (counts² / bin²)")
    figure.legend(loc="outside right center", title="Buffer", title_fontsize=7.5)
    plot.letters([fast, slow, signal])
    return figure


def _boxes(axes: Axes, table: pd.DataFrame, column: str) -> None:
    powers, width = np.unique(table["power"]), _BOXES_WIDTH / table["buffer"].nunique()
    for number, (_, group) in enumerate(table.groupby("buffer", sort=False)):
        colour = f"C{number}"
        look: dict[str, Any] = {"widths": 0.8 * width, "whis": (0, 100), "showcaps": False}
        look |= {f"{part}props": {"color": colour} for part in ("box", "whisker", "median")}
        for power, times in group.dropna(subset=column).groupby("power", dropna=False)[column]:
            place = np.searchsorted(powers, power) - _BOXES_WIDTH / 2 + (number + 0.5) * width
            axes.boxplot(times, positions=[place], **look)
            axes.plot(np.full(len(times), place), times, ".", color=colour, ms=2.5)
    labels = ["not given" if np.isnan(power) else f"{power:g}" for power in powers]
    axes.set_xticks(range(len(powers)), labels)
    axes.set(xlabel="Power (µW)", xlim=(-0.6, len(powers) - 0.4))


def pbs_and_buffer(results: Mapping[str, xr.Dataset]) -> Figure:
    """Draw Fig. S4 from labelled `results`: ism, sofism, correlation, and left (repeat) in %."""
    columns = [1] * len(results) + [1.3]
    size = (0.6 + 2.1 * sum(columns), 5.6)
    figure, panels = plt.subplots(2, len(columns), figsize=size, width_ratios=columns)
    pictures, (decay, fading) = panels[:, :-1], panels[:, -1]
    top = max(colour_limit(result["sofism"]) for result in results.values())
    for column, (label, result) in zip(pictures.T, results.items(), strict=True):
        draw_image(column[0], result, "ism", label)
        draw_image(column[1], result, "sofism", label, vmax=top)
        decay.plot(result["delay"][1:], result["correlation"][1:], label=plot.plain(label))
        fading.plot(result["repeat"] + 1, result["left"], "o-", label=plot.plain(label))
    zero_line(decay)
    decay.set(xlabel="Delay (µs)", ylabel="Cross (counts² / bin²)", box_aspect=0.78)
    fading.set(xlabel="Repeat", ylabel="Counts (% of repeat 1)", ylim=(0, None), box_aspect=0.78)
    fading.locator_params("x", integer=True)
    decay.legend()
    fading.legend(loc="lower left")
    plot.letters([*pictures.ravel(), decay, fading])
    return figure
