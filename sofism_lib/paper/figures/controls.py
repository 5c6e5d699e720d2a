"""Beyond the paper: the controls of Fig. 4, and what the gains of Table S1 depend on."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ... import plot
from ...plot.style import ALL_TITLES
from ..panels import COLOURS
from ..scoring import published
from .curves import zero_line


def controls(dips: pd.DataFrame, backgrounds: pd.DataFrame, filaments: pd.DataFrame) -> Figure:
    """Draw the three controls of Fig. 4.

    Parameters
    ----------
    dips : pandas.DataFrame
        In %, with a row for each cell and a column for each image.
    backgrounds : pandas.DataFrame
        In %, with a row for each cell and columns by kind of cell and by image.
    filaments : pandas.DataFrame
        The columns `ism`, `ratio` and `error` in %, and rows by kind of filament and its label.
    """
    figure, panels = plt.subplots(1, 3, figsize=(9.2, 3.2), width_ratios=[1.25, 1, 1.1])
    order = [name for name in ("ism", "ism_fr", "sofism", "sofism_fr") if name in dips]
    _cells(panels[0], dips[order], 0)
    panels[0].set_xticks(range(len(order)), [ALL_TITLES[name].replace(" ", "\n") for name in order])
    panels[0].set(ylabel="Dip between two features (%)")
    zero_line(panels[0])
    draw_backgrounds(panels[1], backgrounds)
    draw_filaments(panels[2], filaments)
    plot.letters(panels)
    plot.stamp(figure, "a, b: analytic model; c: simulated photons")
    return figure


def draw_backgrounds(axes: Axes, backgrounds: pd.DataFrame) -> None:
    """Draw panel b of `controls`."""
    for number, kind in enumerate(backgrounds.columns.unique(0)):
        _cells(axes, backgrounds[kind], 2 * number)
        where: dict[str, Any] = {
            "transform": axes.get_xaxis_transform(),
            "ha": "center",
            "size": 7.5,
        }
        axes.text(2 * number + 0.5, -0.16, kind, **where)
    names = [ALL_TITLES[name] for _, name in backgrounds.columns]
    axes.set_xticks(range(len(names)), names)
    axes.set(ylabel="Background (% of the features)", ylim=(0, None))


def draw_filaments(axes: Axes, filaments: pd.DataFrame) -> None:
    """Draw panel c of `controls`."""
    for kind, rows in filaments.groupby(level=0, sort=False):
        axes.errorbar(rows["ism"], rows["ratio"], rows["error"], fmt="o-", capsize=2, label=kind)
        for (_, label), row in rows.iloc[1:].iterrows():
            below: dict[str, Any] = {"xytext": (0, -16), "textcoords": "offset points", "size": 7}
            axes.annotate(label, (row["ism"], row["ratio"]), **below)
    axes.set(xlabel="ISM on the filament (%)", ylabel="SOFISM / ISM (%)")
    axes.set(xlim=(0, 105), ylim=(0, None))
    axes.legend(loc="lower right")


def _cells(axes: Axes, table: pd.DataFrame, first: int) -> None:
    """Draw a dot for each cell and image, and join those of one cell."""
    places = first + np.arange(table.shape[1])
    axes.plot(places, table.values.T, color="0.8", lw=0.6)
    for place, name in zip(places, table, strict=True):
        axes.plot(np.full(len(table), place), table[name], "o", color=COLOURS[name])
    axes.margins(x=0.12)


def gain_table(variants: Mapping[str, pd.DataFrame]) -> Figure:
    """Tabulate the gains over CLSM for labelled `variants`, each with a row for each cell."""
    paper = published("tableS1")["total_gain"]
    size = (9, 1.1 + 0.38 * len(variants))
    figure, panels = plt.subplots(1, len(paper), figsize=size, sharey=True)
    for axes, (name, theirs) in zip(panels, paper.items(), strict=True):
        axes.axvline(theirs, color="0.3", ls="--", lw=0.8)
        for row, table in enumerate(variants.values()):
            gains = table["total_gain"][name]
            axes.plot(gains, np.full(len(gains), row), "o", color=COLOURS[name], alpha=0.5, mew=0)
            axes.plot(gains.mean(), row, "k|", ms=11, mew=1.3)
            where = {"transform": axes.get_yaxis_transform(), "va": "center"}
            axes.text(1.02, row, f"{gains.mean():.2f} ± {gains.std():.2f}", **where)
        axes.set(title=f"{plot.TITLES[name]} (paper: {theirs})", xlabel="Gain over CLSM")
        axes.tick_params(left=False)
        axes.spines["left"].set_visible(False)
    panels[0].set_yticks(range(len(variants)), variants)
    panels[0].set_ylim(len(variants) - 0.5, -0.5)
    return figure
