"""Panels that only the paper's figures need. Each draws into the axes that it is given."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .. import plot
from .._support.labels import lattice, length_unit
from .places import Section


def draw_image(
    axes: Axes,
    images: xr.Dataset,
    name: str,
    label: str = "",
    section: Section | None = None,
    **look: Any,
) -> None:
    """Show one of the images with its colour bar and a section, or say that it is missing."""
    title = f"{plot.plain(label)}: " * bool(label) + plot.TITLES[name]
    if name not in images:
        axes.set(title=title, xticks=[], yticks=[], frame_on=False, box_aspect=1)
        axes.text(0.5, 0.5, "none: the PSF is not known", ha="center", color="0.4")
        return
    counted = "sofism" not in name
    shown = plot.image(axes, images[name], title, **look)
    if section:
        draw_section(axes, section)
    unit = "photons" if counted else "counts² / bin²"
    bar = axes.figure.colorbar(shown, axes.inset_axes((0, -0.06, 1, 0.04)), location="bottom")
    bar.set_label(unit, size=7.5, labelpad=1)
    bar.ax.tick_params(labelsize=7, length=2, pad=1)
    bar.ax.locator_params(nbins=4)
    bar.outline.set_visible(False)


def draw_section(axes: Axes, section: Section, **look: Any) -> None:
    """Mark a cross-section on an image, with a dot at its start."""
    y, x = np.transpose([section.start, section.end])
    usual: Any = {"color": "white", "ls": "--", "lw": 0.9, "marker": "o", "ms": 2.5}
    axes.plot(x, y, markevery=[0], **usual | look)


def draw_profiles(axes: Axes, images: xr.Dataset, section: Section, names: Any) -> None:
    """Plot the named images along a section, each divided by its peak."""
    axes.axhline(0, color="0.7", lw=0.6)
    for name in (name for name in names if name in images):
        profile = section.of(images[name])
        label = plot.TITLES[name].removesuffix(" SOFISM")
        look: Any = {"color": plot.COLOURS[name], "label": label}
        axes.plot(profile["distance"], profile / (abs(profile).max() + 1e-300), **look)
    axes.set(xlabel=f"Distance ({length_unit(images)})", ylabel="Normalised signal")
    axes.set_ylim(top=1.2)
    axes.set_yticks([tick for tick in np.arange(-1, 1.1, 0.5) if tick >= axes.get_ylim()[0]])
    tight: Any = {"columnspacing": 0.9, "handlelength": 1, "handletextpad": 0.4, "borderaxespad": 0}
    axes.legend(loc="upper center", ncols=4, **tight)


def mosaic(axes: Axes, images: xr.DataArray, used: xr.DataArray) -> None:
    """Draw each detector's image (detector, y, x) at its place in the array, on its own scale.

    A cross marks the middle of each tile. Detectors that were left out are grey.
    """
    from matplotlib.patches import RegularPolygon

    places = lattice(images)
    if places is None:
        places = np.transpose(np.divmod(np.arange(len(images)), np.ceil(np.sqrt(len(images)))))
    hexagonal = np.ptp(places[:, 1] % 1) > 0.25
    corners, radius, turn = (6, 0.56, 0.0) if hexagonal else (4, 0.68, np.pi / 4)
    reach = radius if hexagonal else 0.5
    for image, (y, x), lit in zip(images.values, places, used.values, strict=True):
        tile = RegularPolygon((x, y), corners, radius=radius, orientation=turn, fill=False, lw=0)
        extent = (x - reach, x + reach, y + reach, y - reach)
        shown = axes.imshow(image, "magma" if lit else "gray", extent=extent)
        shown.set_clip_path(axes.add_patch(tile))
        axes.plot(x, y, "+", color="cyan", ms=4, mew=0.7)
    (top, left), (bottom, right) = places.min(0) - reach, places.max(0) + reach
    axes.set(xlim=(left, right), ylim=(bottom, top), xticks=[], yticks=[], frame_on=False)
