"""The paper's stability metrics S_pair and S_rep, by which it chooses the bin and the delay."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage

from .._support.errors import InputError
from .._support.workers import ordered_map
from ..correlation.binning import bin_photons
from ..correlation.modes import padded
from ..correlation.plan import FALLBACK_DELAY_US, Plan, make_plan, settle
from ..correlation.resolved import pair_curves
from ..imaging.moving import DEPTH, Strip, rows_reached, spread
from ..imaging.reassignment import form_images, in_pixels, reassign, tuples
from ..scan import Block, Scan
from ..settings import Settings
from .features import feature_mask

GROUPS = 10
FEWEST_DETECTORS = 5  # they make one pair for each group
_MOST_VALUES = 10_000_000  # mask pixels times delays; past it the mask is sampled evenly
_BATCH = 16


class _Job(NamedTuple):
    """What a worker needs to turn one block into its part of the groups' images."""

    plans: list[Plan]
    used: NDArray[np.bool_]
    pair_px: NDArray[np.float64]
    group: NDArray[np.int64]

    def run(self, item: tuple[Block, NDArray[np.float64], Strip]) -> list[NDArray[Any]]:
        block, scale, strip = item
        photons, wanted = block.load(), scale > 0
        pixel, scale, outs = block.pixel[wanted], scale[wanted], []
        for plan in self.plans:
            binned = bin_photons(photons, block.start_ps[wanted], plan, self.used)
            out = np.zeros((strip.slot.max() + 1, GROUPS, _depth(plan)), np.float32)
            batch = max(1, _BATCH * 200 // max(plan.delays, 200))
            for part in (slice(begin, begin + batch) for begin in range(0, pixel.size, batch)):
                values = pair_curves(binned.part(part), plan, np.float32)
                spread(values, pixel[part], scale[part], self.pair_px, self.group, strip, out)
            outs.append(out)
        return outs


def _depth(plan: Plan) -> int:
    return padded(plan.delays + 1, DEPTH)


def balanced_groups(brightness: NDArray[np.float64]) -> NDArray[np.int64]:
    """Deal pairs into groups, brightest first and each to the dimmest group so far."""
    size = np.maximum(brightness, 1e-3 * np.abs(brightness).max() + 1e-300)
    group, totals = np.zeros(size.size, np.int64), np.zeros(GROUPS)
    for pair in np.argsort(-size, kind="stable"):
        group[pair] = totals.argmin()
        totals[group[pair]] += size[pair]
    return group


def stability(
    scan: Scan, data: xr.Dataset, shift: xr.DataArray, bins_us: Sequence[float] | None = None
) -> xr.Dataset:
    """Return S_pair and S_rep against the maximum delay (the paper's Fig. 3e and Fig. S5).

    Each is a mean over a standard deviation, of ten groups of pairs or of the repeats, averaged
    inside the ISM image's Otsu mask. All binnings share one reading of the photons.

    Parameters
    ----------
    data : xarray.Dataset
        From `correlate`; its settings apply, and its curves' range is the range searched.
    shift : xarray.DataArray (detector, axis)
    bins_us : sequence of float, optional
        The bin widths to compare. Default: that of `data`.

    Returns
    -------
    xarray.Dataset
        `s_pair` and `s_rep` (bin_us, max_delay), NaN where a delay is no multiple of the bin;
        `best_delay` (bin_us), the optimum of `s_pair`; and `sofism` (bin_us, max_delay, point),
        the image at the mask's pixels. Delays are in µs.
    """
    used = data["used"].values
    if used.sum() < FEWEST_DETECTORS:
        raise InputError(
            f"{scan.name}: S_pair needs {FEWEST_DETECTORS} detectors, and {used.sum()} are in use. "
            "Give max_delay_us instead."
        )
    bins_us = [data.attrs["bin_us"]] if bins_us is None else list(bins_us)
    for bin_us in bins_us:  # refuses a bin that this scan cannot have
        settle(scan, Settings(bin_us=bin_us, trim_start_us=0, trim_end_us=0))
    plans = [make_plan(scan, data.attrs | {"bin_us": bin_us}) for bin_us in bins_us]
    features = feature_mask(reassign(data, shift)[used].sum("detector"))
    reference_us = min(FALLBACK_DELAY_US, data.attrs["curve_us"])
    reference = form_images(scan.first_repeat(), data, shift, reference_us, mask=features)
    group = balanced_groups(reference["pair_signal"].sum("stretch").values)
    pair_px = in_pixels(data, shift)[used][tuples(used.sum(), 2)].mean(1)
    points = np.flatnonzero(features.values)
    points = points[:: -(-points.size * sum(map(_depth, plans)) // _MOST_VALUES)]
    by_group, by_repeat = _gather(scan, _Job(plans, used, pair_px, group), points)
    parts = []
    for plan, groups, (mean, scatter) in zip(plans, by_group, by_repeat, strict=True):
        # Point by point, since the whole array may be large.
        s_pair = np.mean([_ratio(g.mean(0), g.std(0, ddof=1)) for g in _summed(groups, plan)], 0)
        found = {
            "s_pair": ("max_delay", s_pair),
            "s_rep": ("max_delay", _ratio(mean, scatter).mean(0)),
            "sofism": (("max_delay", "point"), (mean.T * scan.repeats).astype(np.float32)),
        }
        parts.append(xr.Dataset(found, {"max_delay": np.arange(1, plan.delays + 1) * plan.bin_ps}))
    result = xr.concat(parts, "bin_us", join="outer")
    rows, columns = np.unravel_index(points, scan.shape)
    result = result.assign_coords(
        bin_us=bins_us,
        max_delay=("max_delay", result["max_delay"].values / 1e6, {"units": "µs"}),
        y=("point", data["y"].values[rows]),
        x=("point", data["x"].values[columns]),
    )
    return result.assign(best_delay=result["s_pair"].idxmax("max_delay"))


def _summed(values: Any, plan: Plan) -> Any:
    """Yield each point's running sums over delays from one bin on."""
    for point in values:
        yield point[..., 1 : plan.delays + 1].cumsum(-1, dtype=float)


def _ratio(mean: NDArray[Any], scatter: NDArray[Any]) -> NDArray[np.float64]:
    return np.divide(mean, scatter, out=np.zeros(mean.shape), where=scatter != 0)


def _gather(scan: Scan, job: _Job, points: NDArray[np.int64]) -> tuple[list[Any], list[Any]]:
    """Return, for each plan, the groups' images at `points`, and the repeats' mean and scatter."""
    slot = np.full(scan.shape, -1)
    slot.flat[points] = np.arange(points.size)
    reach = int(np.abs(job.pair_px).max()) + 2
    # Only the dwells that can be moved onto the mask are worth correlating.
    scale = ndimage.maximum_filter(slot >= 0, 2 * reach + 1) / np.maximum(scan.visits, 1)
    items, firsts = [], []
    for block in (block for block in scan.blocks if scale.flat[block.pixel].any()):
        rows = rows_reached(block.pixel, job.pair_px, scan.shape)
        firsts.append(np.searchsorted(points, rows.start * scan.shape[1]))
        strip = Strip(rows.start, scan.shape[0], slot[rows] - firsts[-1])
        items.append((block, scale.flat[block.pixel], strip))
    by_group = [np.zeros((points.size, GROUPS, _depth(plan)), np.float32) for plan in job.plans]
    moments = [np.zeros((2, points.size, plan.delays)) for plan in job.plans]
    results = zip(items, firsts, ordered_map(job.run, items, "choosing the delay"), strict=True)
    for _, strips in groupby(results, key=lambda result: result[0][0].repeat[0]):
        repeat = [np.zeros(groups[:, 0].shape) for groups in by_group]
        for _, first, outs in strips:
            for groups, whole, out in zip(by_group, repeat, outs, strict=True):
                groups[first : first + len(out)] += out
                whole[first : first + len(out)] += out.sum(1)
        for plan, whole, moment in zip(job.plans, repeat, moments, strict=True):
            summed = whole[:, 1 : plan.delays + 1].cumsum(1)
            moment[0] += summed
            moment[1] += summed**2
    n = scan.repeats
    per_freedom = 1 / (n - 1) if n > 1 else np.nan
    return by_group, [
        (total / n, np.sqrt(np.maximum(squares - total**2 / n, 0) * per_freedom))
        for total, squares in moments
    ]
