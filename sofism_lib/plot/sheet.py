"""The one-page overview of a result."""

import textwrap

import matplotlib as mpl
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..measure.sentences import summary
from . import panels
from .style import STYLE, TITLES, plain, stamp


def overview(result: xr.Dataset) -> Figure:
    """Draw a result's images, correlation curves and shifts, with its verdict and warnings."""
    # Panels are placed by hand: automatic layout would take longer than all the drawing.
    with mpl.rc_context(STYLE | {"figure.constrained_layout.use": False}):
        scanned = "clsm" in result
        figure = Figure((11, 6.4 if scanned else 3.4))
        bottom, height = (0.09, 0.36) if scanned else (0.16, 0.74)
        if scanned:
            _images(figure, result)
            panels.shifts(figure.add_axes((0.4, bottom, 0.21, height), title="Shifts"), result)
        if "autocorrelation" in result:
            _curves(figure.add_axes((0.065, bottom, 0.27 if scanned else 0.53, height)), result)
        inputs = result.attrs.get("inputs", "").splitlines()
        names = [line.split("  ", 1)[-1] for line in inputs[:1]]
        lines = [name + f" and {len(inputs) - 1} more" * (len(inputs) > 1) for name in names]
        lines += summary(result) + [
            f"Warning: {w}" for w in result.attrs.get("warnings", "").splitlines()
        ]
        rows = [row for line in lines for row in textwrap.wrap(line, 68, subsequent_indent="  ")]
        rows = rows if len(rows) <= 18 else [*rows[:17], "(all warnings are in result.nc)"]
        top = bottom + height + 0.02
        figure.text(0.635, top, plain("\n".join(rows)), va="top", size=7.5, linespacing=1.35)
        if result.attrs.get("simulated"):
            stamp(figure)
    return figure


def _images(figure: Figure, result: xr.Dataset) -> None:
    for column, name in enumerate(("clsm", "ism", "sofism", "sofism_fr")):
        axes = figure.add_axes((0.012 + 0.246 * column, 0.53, 0.238, 0.42))
        if name not in result:
            axes.set(title=TITLES[name], xticks=[], yticks=[], frame_on=False)
            axes.text(0.5, 0.5, "none: see the warnings", ha="center", color="0.4")
        elif "sofism" in name and result.attrs["order"] == 3:
            # The third cumulant is negative for a dye that is mostly on.
            sign = -1 if result[name].sum() < 0 else 1
            panels.image(
                axes,
                sign * result[name],
                f"{TITLES[name]}, third order" + " (negated)" * (sign < 0),
            )
        else:
            panels.image(axes, result[name])


def _curves(axes: Axes, result: xr.Dataset) -> None:
    if "sofism" in result:
        axes.axvspan(0, result.attrs["max_delay_us"], color="0.92", label="in the image")
    panels.curves(axes, result, log="clsm" not in result)
    axes.set_title("Correlation")
