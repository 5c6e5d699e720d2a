"""Label the correlation curves, with the independent parts that give their errors."""

from collections.abc import Sequence
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from ..plan import Timing

GROUPS = 61  # independent parts of a curve; a prime, so that each is spread evenly over the image
CURVE_UNITS = "counts² / bin²"


def labelled_curves(
    timing: Timing, names: Sequence[str], by_group: NDArray[Any], group_light: NDArray[Any]
) -> xr.Dataset:
    """Return each curve and its blocks, given each group's part of them as (group, name, delay)."""
    total, filled = by_group.sum(0), group_light > 0
    share = group_light[filled] / group_light.sum()
    # Each group is scaled up to the whole, less what its mere share of the light explains.
    blocks = total + filled.sum() * (by_group[filled] - share[:, None, None] * total)
    about = {
        "units": CURVE_UNITS,
        "bin_us": timing.bin_us,
        "highpass_hz": timing.highpass_hz,
        "trace_bins": timing.bins,
    }
    curves = xr.Dataset(coords={"delay": timing.delay_coordinate(timing.delays)})
    for n, name in enumerate(names):
        curves[name] = "delay", total[n], about
        curves[f"{name}_blocks"] = ("block", "delay"), blocks[:, n], about
    return curves
