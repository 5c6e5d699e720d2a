"""Panels that many figures share. Each draws into the axes that it is given."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.patheffects import withStroke

from .._support.labels import length_unit, steps
from ..measure.verdict import HUM_SIGNIFICANT
from .style import TITLES


def image(
    axes: Axes, values: xr.DataArray, title: str | None = None, *, bar: bool = True, **look: Any
) -> AxesImage:
    """Show an image (y, x) with a scale bar. Negative pixels are clipped, for display only.

    The first scanned line is at the top, and the axes are in the coordinates' unit. Further
    keywords go to ``imshow``.
    """
    (dy, dx), y, x = steps(values), values["y"].values, values["x"].values
    extent = (x[0] - dx / 2, x[-1] + dx / 2, y[-1] + dy / 2, y[0] - dy / 2)
    pixels = values.transpose("y", "x").values
    if "norm" not in look:
        look = {"vmin": 0, "vmax": max(float(np.nanmax(pixels)), 1e-30)} | look
    look.setdefault("cmap", "magma")
    shown = axes.imshow(pixels, extent=extent, **look)
    axes.set(xticks=[], yticks=[], frame_on=False, autoscale_on=False)
    axes.set_title(TITLES.get(str(values.name), "") if title is None else title)
    if bar:
        _scale_bar(axes, extent[1] - extent[0], length_unit(values))
    return shown


def _scale_bar(axes: Axes, width: float, unit: str) -> None:
    decade = 10 ** np.floor(np.log10(width / 3))
    length = max(size * decade for size in (1, 2, 5) if size * decade <= width / 3 * 1.0001)
    label = f"{length / 1e3:g} µm" if unit == "nm" and length >= 1e3 else f"{length:g} {unit}"
    look: Any = {"transform": axes.transAxes, "color": "white"}
    look["path_effects"] = [withStroke(linewidth=1.5, foreground="black", alpha=0.6)]
    axes.plot([0.95 - length / width, 0.95], [0.05, 0.05], lw=2.5, solid_capstyle="butt", **look)
    axes.text(0.95, 0.075, label, ha="right", va="bottom", fontsize=7.5, **look)


def curves(axes: Axes, data: xr.Dataset, *, log: bool = False) -> None:
    """Plot the cross- and autocorrelation against delay, from one bin on."""
    axes.axhline(0, color="0.7", lw=0.6)
    for name, label in (("correlation", "cross"), ("autocorrelation", "auto")):
        if name in data:
            axes.plot(data["delay"][1:], data[name][1:], label=label)
    axes.set(xlabel="Delay (µs)", ylabel="Correlation (counts² / bin²)")
    axes.ticklabel_format(axis="y", scilimits=(-2, 4))
    axes.set_xscale("log" if log else "linear")
    axes.legend(loc="upper right")


def spectrum(axes: Axes, data: xr.Dataset) -> None:
    """Plot the filtered intensity's spectrum, and the part that keeps its phase between dwells."""
    data = data.isel(frequency=slice(1, None))
    axes.loglog(data["frequency"], data["spectrum"], label="all")
    clear = data["hum"].where(data["hum"] > HUM_SIGNIFICANT * data["hum_error"])
    label = "steady oscillations" if clear.notnull().any() else "no steady oscillation"
    axes.plot(data["frequency"], clear, "o", label=label)
    axes.set(xlabel="Frequency (Hz)", ylabel="Power (counts² / bin²)")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 0.01 * float(data["spectrum"].median())))
    axes.legend()


def detectors(axes: Axes, data: xr.Dataset) -> None:
    """Plot each detector's counts in a dwell, over the image and where it is darkest."""
    rates = data["counts"] / data["visits"].where(data["visits"] > 0)
    light, used = rates.median("detector"), data["used"].values
    dark = rates.where(light <= light.quantile(0.1)).mean(["y", "x"])
    place, faces = np.arange(used.size), np.where(used, "#BFDCEF", "white").tolist()
    axes.bar(place, rates.mean(["y", "x"]), color=faces, edgecolor="#0072B2", lw=0.7)
    axes.plot(place, dark, "o", color="k", label="where the sample is darkest")
    axes.set_xticks(place, data["detector"].values, fontsize=7)
    axes.set(xlabel="Detector", ylabel="Counts in a dwell")
    axes.legend()


def shifts(axes: Axes, result: xr.Dataset) -> None:
    """Plot each detector's shift with its number. Detectors that were left out are hollow."""
    (y, x), used = result["shift"].transpose("axis", "detector").values, result["used"].values
    off = result["off_lattice"].values & used
    # A junk shift of an unused detector should not squeeze the rest together.
    reach = 1.45 * max(np.abs([y[used], x[used]]).max(), 0.5 * steps(result).max())
    colours = np.where(off, "#D55E00", np.where(used, "#BFDCEF", "white"))
    axes.scatter(
        x, y, 150, colours, edgecolors=np.where(used, "#0072B2", "0.65").tolist(), linewidths=0.7
    )
    for number, *place in zip(result["detector"].values, x, y, strict=True):
        axes.text(place[0], place[1], str(number), ha="center", va="center", size=6.5, clip_on=True)
    unit = length_unit(result)
    axes.set(xlabel=f"Shift along x ({unit})", ylabel=f"Shift along y ({unit})", aspect="equal")
    axes.set(xlim=(-reach, reach), ylim=(reach, -reach))
