"""Images side by side, with their cross-sections: Figs. 4, 5 and S6."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ... import plot
from ..cells import STEPS
from ..panels import draw_image, draw_profiles, draw_section, side_by_side
from ..scoring import published
from ..sections import DIPPING, Section, dip_distances


def image_row(images: xr.Dataset, names: Sequence[str], *, simulated: bool) -> Figure:
    """Draw these `names` of the `images` in a row, stamped if they are `simulated`."""
    size = (0.4 + 2.1 * len(names), 2.9)
    figure, panels = plt.subplots(1, len(names), figsize=size, squeeze=False)
    for axes, name in zip(panels[0], names, strict=True):
        draw_image(axes, images, name)
    if simulated:
        plot.stamp(figure)
    return figure


def comparison(overview: xr.Dataset | None, images: xr.Dataset, section: Section) -> Figure:
    """Draw Fig. 4: the `overview` if there is one, the `images`, and their `section`."""
    figure = plt.figure(figsize=(8.2, 5.9))
    rows = figure.add_gridspec(2, 1, height_ratios=[1.2, 1])
    first, profiles = side_by_side(rows[0], [1, 1.9])
    pictures = side_by_side(rows[1], [1, 1, 1, 1])
    draw_image(first, overview or images, "clsm", "Coarse scan" if overview else "")
    if overview and "region_nm" in overview.attrs:
        height, width = overview.attrs["size_nm"]
        y, x = overview.attrs["region_nm"]
        corner = (x - width / 2, y - height / 2)
        first.add_patch(Rectangle(corner, width, height, fill=False, color="cyan", lw=1))
    draw_profiles(profiles, images, section, DIPPING)
    for distance in dip_distances(images["ism"], section):
        profiles.axvline(distance, ymax=0.88, color="0.4", ls=":", lw=0.8)  # below the legend
    for axes, name in zip(pictures, DIPPING, strict=True):
        draw_image(axes, images, name, section=section)
    plot.letters([first, profiles, *pictures])
    return figure


def dyes(results: Mapping[str, xr.Dataset], sections: Mapping[str, Section]) -> Figure:
    """Draw Fig. 5: a row for each of the labelled `results`, with its one of the `sections`."""
    names, size = STEPS[1:], (9.2, 0.2 + 2.5 * len(results))
    figure, panels = plt.subplots(
        len(results), 4, figsize=size, squeeze=False, width_ratios=[1, 1, 1, 1.5]
    )
    for row, (dye, result) in zip(panels, results.items(), strict=True):
        for axes, name in zip(row, names, strict=False):
            draw_image(axes, result, name, section=sections[dye])
        row[0].set_ylabel(plot.plain(dye), fontweight="bold", size=10)
        draw_profiles(row[3], result, sections[dye], names)
    plot.letters(panels.ravel())
    return figure


def resolution(images: xr.Dataset, sections: Sequence[Section], table: pd.DataFrame) -> Figure:
    """Draw Fig. S6 from the `images`, their `sections` and the `table` of their `widths`."""
    figure = plt.figure(figsize=(7.6, 5.3))
    rows = figure.add_gridspec(2, 1, height_ratios=[1, 1.15])
    pictures = side_by_side(rows[0], [1, 1, 1, 1])
    profiles, axes = side_by_side(rows[1], [1.25, 1])
    for picture, name in zip(pictures, STEPS, strict=True):
        draw_image(picture, images, name, section=sections[0])
    for section in sections[1:]:
        draw_section(pictures[1], section, ls="-", lw=0.5, alpha=0.6, marker="")
    draw_profiles(profiles, images, sections[0], STEPS)

    gains, theirs = table["total_gain"], published("tableS1")["total_gain"]
    places = np.arange(gains.shape[1])
    axes.plot(places, np.sqrt(2) ** places, "_", color="0.5", ms=18, mew=1.2, label="theory")
    axes.plot(places - 0.1, [theirs.get(name, 1) for name in gains], "ks", label="paper")
    axes.errorbar(places + 0.1, gains.mean(), gains.sem(), fmt="C1o", capsize=2, label="this scan")
    axes.set_xticks(places, [plot.TITLES[name].replace(" ", "\n") for name in gains])
    axes.set(ylabel="Gain over CLSM", xlim=(-0.5, places.size - 0.5))
    axes.legend(loc="upper left", borderaxespad=1)
    plot.letters([*pictures, profiles, axes])
    return figure
