"""Fig. S2: how a shift is found, and what moving the images back does."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import ArrayLike

from ... import plot
from ..._support.labels import length_unit, steps
from ..panels import draw_image, mosaic, side_by_side
from ..places import lone_sections
from ..sections import Floats

_INSET_REACH_PX = 9  # a filament, and room for its shifts to either side
_SHIFT_LOOKS = ("k+", "C1o", "C0.")


def reassignment(
    data: xr.Dataset,
    surfaces: Sequence[xr.DataArray],
    shifts: Mapping[str, xr.DataArray],
    inset_px: ArrayLike | None = None,
) -> Figure:
    """Draw Fig. S2.

    Parameters
    ----------
    data : xarray.Dataset
        `counts` and `moved` (detector, y, x), `clsm` and `ism` (y, x), and `used` (detector,).
    surfaces : three of xarray.DataArray (lag_y, lag_x)
        One detector's `gradient_correlation`: widely, near its peak, and there in fine steps.
    shifts : mapping
        Up to three labelled sets of shifts (detector, axis). The first is the reference.
    inset_px : (row, column), optional
        The middle of the insets. Default: on a lone filament.
    """
    figure = plt.figure(figsize=(7.6, 7.6))
    rows = figure.add_gridspec(3, 1, height_ratios=[1, 1.1, 1])
    peaks, pictures = side_by_side(rows[0], [1, 1, 1]), side_by_side(rows[1], [1, 1, 1])
    places, lengths = side_by_side(rows[2], [1.25, 1])
    _peaks(peaks, surfaces)
    _insets(pictures, data, _lone_pixel(data) if inset_px is None else inset_px)

    unit, used, against = length_unit(data), data["used"].values, next(iter(shifts))
    reference = np.hypot(*shifts[against].values[used].T)
    for (label, shift), look in zip(shifts.items(), _SHIFT_LOOKS, strict=False):
        y, x = shift.values[used].T
        places.plot(x, y, look, label=label, ms=6 if label == against else 3.5)
        if label != against:
            lengths.plot(reference, np.hypot(y, x), look)
    places.set(xlabel=f"Shift along x ({unit})", ylabel=f"Shift along y ({unit})", aspect="equal")
    places.invert_yaxis()
    places.legend(loc="center left", bbox_to_anchor=(1, 0.5), handletextpad=0.1, borderaxespad=0)
    lengths.axline((0, 0), slope=1, color="0.6", lw=0.8, zorder=0)
    lengths.set(xlabel=f"Length of the {against} shift ({unit})", ylabel=f"Length found ({unit})")
    plot.letters([*peaks, pictures[0], places, lengths])
    return figure


def _top(surface: xr.DataArray) -> Floats:
    """Return the lag (x, y) at which a surface is highest."""
    top = surface.isel(surface.argmax(...))
    return np.array([top["lag_x"], top["lag_y"]])


def _peaks(panels: Sequence[Axes], surfaces: Sequence[xr.DataArray]) -> None:
    titles = ("All lags", "Whole pixels", "Steps of 0.01 pixel")
    for axes, surface, title in zip(panels, surfaces, titles, strict=True):
        shown = axes.pcolormesh(surface["lag_x"], surface["lag_y"], surface, rasterized=True)
        axes.set(xlabel="Lag along x (pixels)", title=title, aspect="equal")
        axes.invert_yaxis()
        axes.locator_params(integer=True, nbins=5)
        bar = axes.figure.colorbar(shown, axes.inset_axes((1.03, 0, 0.05, 1)))
        bar.ax.tick_params(labelsize=7)
        bar.ax.locator_params(nbins=4)
    bar.set_label("Correlation coefficient")
    panels[0].set_ylabel("Lag along y (pixels)")

    fine = surfaces[2]
    rough, refined = tuple(_top(surfaces[0])), tuple(_top(fine))
    arrow: dict[str, Any] = {"arrowstyle": "-|>", "shrinkA": 0, "shrinkB": 0, "mutation_scale": 7}
    panels[0].annotate("", rough, (0, 0), arrowprops=arrow | {"color": "c"})
    panels[2].annotate("", refined, rough, arrowprops=arrow | {"color": "g"})
    panels[0].add_patch(Rectangle((rough[0] - 2.5, rough[1] - 2.5), 5, 5, fill=False, color="c"))
    for axes in panels[1:]:
        axes.plot(*rough, "c.")
    levels = np.unique(np.quantile(fine, [0.7, 0.9, 0.99]))
    panels[2].contour(fine["lag_x"], fine["lag_y"], fine, levels, colors="0.4", linewidths=0.4)


def _lone_pixel(data: xr.Dataset) -> ArrayLike:
    """Return the row and column of a lone filament or, failing that, of the brightest pixel."""
    for section in lone_sections(data, 1):
        return np.rint((section.start + section.end) / 2 / steps(data)).astype(int)
    return np.unravel_index(data["clsm"].values.argmax(), data["clsm"].shape)


def _insets(panels: Sequence[Axes], data: xr.Dataset, middle: ArrayLike) -> None:
    shape = np.array(data["clsm"].shape)
    reach = min(_INSET_REACH_PX, shape.min() // 2 - 1)
    first = np.clip(np.subtract(middle, reach), 0, shape - 2 * reach - 1)
    inset = {axis: slice(n, n + 2 * reach + 1) for axis, n in zip("yx", first, strict=True)}
    draw_image(panels[0], data, "clsm")
    (y, x), (height, width) = (first - 0.5) * steps(data), (2 * reach + 1) * steps(data)
    panels[0].add_patch(Rectangle((x, y), width, height, fill=False, color="cyan"))
    for axes, name, when in zip(panels[1:], ("counts", "moved"), ("Before", "After"), strict=True):
        mosaic(axes, data[name][inset], data["used"])
        axes.set_title(f"{when} reassignment")
