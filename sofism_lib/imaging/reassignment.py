"""Pixel reassignment: the CLSM, ISM and SOFISM images, and the error of SOFISM."""

from collections.abc import Sequence
from contextlib import nullcontext
from itertools import combinations, groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._support.errors import InputError
from .._support.labels import steps
from .._support.workers import ordered_map
from ..correlation.binning import bin_photons
from ..correlation.plan import Plan, make_plan
from ..correlation.summed import STRETCHES, Weights, pair_sums
from ..correlation.third import triple_sums
from ..scan import Block, Scan
from .moving import Strip, move, rows_reached, spread

_BATCH = 64  # dwells whose pair values stay in the cache together


def reassign(data: xr.Dataset, shift: xr.DataArray) -> xr.DataArray:
    """Return each detector's counts moved by -ν, as (detector, y, x). The used ones sum to ISM."""
    return data["counts"].copy(data=move(data["counts"].values, in_pixels(data, shift)))


def in_pixels(data: xr.Dataset, shift: xr.DataArray) -> NDArray[np.float64]:
    """Return shifts or drifts as a plain array (..., 2) in pixels."""
    if "detector" in shift.dims:
        shift = shift.sel(detector=data["detector"])
    pixels = shift.transpose(..., "axis").sel(axis=["y", "x"]).values / steps(data)
    if not (np.abs(pixels) < 1e6).all():
        raise InputError("A shift or drift is not a finite number. Measure it again.")
    return pixels


def tuples(detectors: int, order: int) -> NDArray[np.int64]:
    """Return all pairs or triples of distinct detectors, in the kernels' order."""
    return np.array(list(combinations(range(detectors), order)), np.int64).reshape(-1, order)


class _Job(NamedTuple):
    """What a worker needs to turn one block into its strip of the images."""

    plan: Plan
    weights: Weights
    order: int
    used: NDArray[np.bool_]
    shape: tuple[int, int]
    shift_px: NDArray[np.float64]  # (used detector, 2)
    channel_px: NDArray[np.float64]  # (pair or triple, 2)
    drift_px: NDArray[np.float64]  # (repeat, 2)

    def run(self, item: tuple[Block, NDArray[np.float64], NDArray[np.bool_]]) -> Any:
        block, scale, inside = item
        binned = bin_photons(block.load(), block.start_ps, self.plan, self.used)
        drift = self.drift_px[block.repeat[0]]
        moves = [self.shift_px + drift, self.channel_px + drift]
        rows, nx = rows_reached(block.pixel, moves[0], self.shape), self.shape[1]
        slot = np.arange((rows.stop - rows.start) * nx).reshape(-1, nx)
        strip = Strip(rows.start, self.shape[0], slot)
        out = np.zeros((slot.size, 2, STRETCHES))  # ISM and SOFISM
        by_pair = 0.0
        for begin in range(0, len(scale), _BATCH):
            part = slice(begin, begin + _BATCH)
            pairs, photons = pair_sums(binned.part(part), self.plan, self.weights)
            by_pair += np.einsum("d,dpk->pk", scale[part] * inside[part], pairs)
            if self.order == 3:
                pairs = triple_sums(binned.part(part), self.plan, self.weights)
            for image, values in enumerate([photons, pairs]):
                group = np.full(values.shape[1], image)
                spread(values, block.pixel[part], scale[part], moves[image], group, strip, out)
        rates = binned.counts[:, self.used] / self.plan.bins
        light = np.einsum("di,dj->ij", rates * (scale * inside)[:, None], rates)
        return rows, out.reshape(-1, nx, 2, STRETCHES), by_pair, light


def form_images(
    scan: Scan,
    data: xr.Dataset,
    shift: xr.DataArray,
    max_delay_us: float,
    *,
    decays: Sequence[tuple[float, float]] = (),
    drift: xr.DataArray | None = None,
    order: int = 2,
    mask: xr.DataArray | None = None,
) -> xr.Dataset:
    """Correlate every pair of used detectors at every pixel, reassign and sum (the paper's Eq. 2).

    Parameters
    ----------
    data : xarray.Dataset
        From `correlate`, whose settings and choice of detectors apply here.
    shift : xarray.DataArray (detector, axis)
        From `measure_shifts`.
    max_delay_us : float
        Delays from one bin to this are summed.
    decays : sequence of (amplitude, time_us), optional
        Weight the delays by this sum of exponentials, as from `measure.matched_weights`.
    drift : xarray.DataArray (repeat, axis), optional
        Undo this drift before the repeats are summed.
    order : {2, 3}
        The cumulant's order.
    mask : xarray.DataArray (y, x), optional
        The pixels that `pair_signal` and `pair_light` sum over; all by default.

    Returns
    -------
    xarray.Dataset
        `clsm`, `ism`, `sofism` and `sofism_error` as (y, x); `ism_stretches` and
        `sofism_stretches`, independent parts that add up to those images; `delay_weight`; and
        each pair's `pair_signal` and `pair_light`.
    """
    plan, used = make_plan(scan, data.attrs), data["used"].values
    weights = Weights(
        plan.delays_to(max_delay_us), tuple((size, time / plan.bin_us) for size, time in decays)
    )
    if used.sum() < order or not 1 <= weights.delays * (order - 1) < plan.bins:
        raise InputError(
            f"{scan.name}: order {order} needs {order} detectors ({used.sum()} are in use) and a "
            f"max_delay_us from one bin to {plan.bins * plan.bin_us / (order - 1):g} µs "
            f"({max_delay_us:g} was given). Lower the order or the delay, or use more detectors."
        )
    shift_px = in_pixels(data, shift)[used]
    drift_px = np.zeros((scan.repeats, 2)) if drift is None else in_pixels(data, drift)
    channel_px = shift_px[tuples(len(shift_px), order)].mean(1)
    job = _Job(plan, weights, order, used, scan.shape, shift_px, channel_px, drift_px)
    scale = 1 / np.maximum(scan.visits, 1)
    inside = np.ones(scan.shape, bool) if mask is None else mask.transpose("y", "x").values
    items = [(b, scale.flat[b.pixel], inside.flat[b.pixel]) for b in scan.blocks]
    total, variance = np.zeros((*scan.shape, 2, STRETCHES)), np.zeros(scan.shape)
    signal: Any = 0.0
    light: Any = 0.0
    with _one_blas_thread() if order == 3 else nullcontext():
        results = zip(scan.blocks, ordered_map(job.run, items, "reassigning"), strict=True)
        for _, strips in groupby(results, key=lambda result: result[0].repeat[0]):
            repeat = np.zeros_like(total)
            for _, (rows, strip, by_pair, products) in strips:
                repeat[rows] += strip
                signal, light = signal + by_pair, light + products
            total += repeat
            # The scatter is taken within each repeat, so that bleaching is not counted as noise.
            variance += STRETCHES * repeat[:, :, 1].var(-1, ddof=1)
    total[:, :, 0] *= scan.repeats
    clsm = sum(
        move(np.nan_to_num(frame[None]) * (scale * scan.repeats), moved[None])[0]
        for frame, moved in zip(data["frames"].values, drift_px, strict=True)
    )
    first, second = tuples(used.sum(), 2).T
    ids, yx, parts = data["detector"].values[used], ("y", "x"), ("stretch", "y", "x")
    photons = {"units": "photons"}
    cumulant = {"units": "counts² / bin²" if order == 2 else "counts³ / bin³"}
    applied = np.zeros(max(plan.delays, weights.delays) + 1)
    applied[1 : weights.delays + 1] = weights.values(plan.bins)
    return xr.Dataset(
        {
            "clsm": (yx, clsm, photons),
            "ism": (yx, total[:, :, 0].sum(-1), photons),
            "sofism": (yx, total[:, :, 1].sum(-1), cumulant),
            "sofism_error": (yx, np.sqrt(variance), cumulant),
            "ism_stretches": (parts, np.moveaxis(total[:, :, 0], -1, 0), photons),
            "sofism_stretches": (parts, np.moveaxis(total[:, :, 1], -1, 0), cumulant),
            "delay_weight": ("delay", applied),
            "pair_signal": (("pair", "stretch"), signal, {"units": "counts² / bin²"}),
            "pair_light": ("pair", 2 * light[first, second], {"units": "counts² / bin²"}),
        },
        {
            "y": data["y"],
            "x": data["x"],
            "delay": ("delay", np.arange(applied.size) * plan.bin_ps / 1e6, {"units": "µs"}),
            "pair_first": ("pair", ids[first]),
            "pair_second": ("pair", ids[second]),
        },
    )


def _one_blas_thread() -> Any:
    """Keep BLAS from starting threads of its own inside ours."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
