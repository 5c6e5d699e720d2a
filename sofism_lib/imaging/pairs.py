"""The second pass over the photons: the CLSM, ISM and SOFISM images, and the error of SOFISM.

This is `reference.sum_pairs`, except that no pair's image is ever stored. Each block of dwells
adds its values straight onto a strip of the final image.
"""

from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from .._kernels.moving import Strip
from .._kernels.summed import STRETCHES
from .._support.errors import InputError
from .._support.sequences import batches
from .._support.workers import ordered_map
from ..correlation.binning import Binned, bin_photons
from ..correlation.curves import CURVE_UNITS
from ..correlation.kept import Kept, unpacked
from ..correlation.lines import laid_out
from ..correlation.summed import Weights, from_zero, pair_sums
from ..correlation.third import triple_sums
from ..plan import Plan, Timing, timing_of
from ..scan import Block, Scan
from .moving import in_pixels, midpoints, move, rows_reached, spread, tuples
from .sums import Setup, Sums
from .swept import gather_lines

Array = NDArray[Any]
Marks = NDArray[np.bool_]

_BATCH = 64  # dwells whose pair values stay in the cache together
_ISM, _SOFISM = 0, 1


class Delays(NamedTuple):
    """The delays in an image: from one bin to `last_us`, flat or weighted by exponentials."""

    last_us: float
    decays: tuple[tuple[float, float], ...] = ()  # (amplitude, time_us)

    def weights(self, timing: Timing) -> Weights:
        """Return the same in bins."""
        decays = tuple((size, time_us / timing.bin_us) for size, time_us in self.decays)
        return Weights(timing.delays_to(self.last_us), decays)


class _Part(NamedTuple):
    """What one block adds."""

    rows: slice
    strip: Array  # (row, x, ISM or SOFISM, stretch)
    photons: Array  # (dwell,)
    signal: Array  # (pair, stretch)
    light: Array  # (detector, detector)


def _strip(setup: Setup, item: tuple[Block, Array, Binned | None]) -> _Part:
    """Turn one block into its strip of the images. Each dwell's values count `scale` times."""
    block, scale, kept = item
    shape, inside = setup.mask.shape, setup.mask.flat[block.pixel]
    if kept:
        binned = unpacked(kept)
    else:
        binned = bin_photons(block.load(), block.start_ps, setup.timing, setup.used)
    drift = setup.drift_px[block.repeat[0]]
    moves = {_ISM: setup.shift_px + drift, _SOFISM: midpoints(setup.shift_px, setup.order) + drift}
    rows, nx = rows_reached(block.pixel, moves[_ISM], shape), shape[1]
    slot = np.arange((rows.stop - rows.start) * nx).reshape(-1, nx)
    strip = Strip(rows.start, shape[0], slot)
    out, signal = np.zeros((slot.size, 2, STRETCHES)), np.zeros(())
    for part in batches(len(scale), _BATCH):
        cumulants, photons = pair_sums(binned.part(part), setup.timing, setup.weights)
        signal = signal + np.einsum("d,dpk->pk", scale[part] * inside[part], cumulants)
        if setup.order == 3:
            cumulants = triple_sums(binned.part(part), setup.timing, setup.weights)
        for image, values in ((_ISM, photons), (_SOFISM, cumulants)):
            group = np.full(values.shape[1], image)
            spread(values, block.pixel[part], scale[part], moves[image], group, strip, out)
    counts = binned.counts[:, setup.used]
    rates = counts / setup.timing.bins
    light = np.einsum("di,dj->ij", rates * (scale * inside)[:, None], rates)
    return _Part(rows, out.reshape(-1, nx, 2, STRETCHES), counts.sum(1), signal, light)


def sum_pairs(
    scan: Scan,
    plan: Plan,
    data: xr.Dataset,
    shift: xr.DataArray,
    delays: Delays,
    drift: xr.DataArray | None = None,
    mask: Marks | None = None,
    kept: Kept | None = None,
) -> xr.Dataset:
    """Do what `form_images` describes, by a plan and with data that are in order.

    `kept` must come from the pass that gave these `data`.
    """
    scan = laid_out(scan, plan)
    if plan.beam == "swept" and ("spectrum" not in data or plan.order == 3):
        raise InputError(f"{scan.name}: this sweep is too fast for that image; see its warnings.")
    if plan.zero_weight and plan.order == 3:
        raise InputError(f"{scan.name}: order 3 has no zero delay. Correlate without zero_delay.")
    timing, used, order = timing_of(scan, plan), data["used"].values, plan.order
    weights = delays.weights(timing)
    if used.sum() < order or not 1 <= weights.delays * (order - 1) < timing.bins:
        raise InputError(
            f"{scan.name}: order {order} needs {order} detectors ({used.sum()} are in use) and a "
            f"max_delay_us from one bin to {timing.bins * timing.bin_us / (order - 1):g} µs "
            f"({delays.last_us:g} was given). Lower the order or the delay, or use more detectors."
        )
    drift_px = _drift_px(scan, data, drift)
    inside = np.ones(scan.shape, bool) if mask is None else mask
    setup = Setup(timing, weights, order, used, in_pixels(data, shift)[used], drift_px, inside)
    if plan.beam == "swept":
        sums = gather_lines(scan, setup, data["counts"].values[used])
        return _labelled(sums, data, setup, weights.values(np.inf))
    # Third order multiplies dense matrices, and BLAS would start threads of its own inside ours.
    with threadpool_limits(1 if order == 3 else None):
        sums = _gather(scan, setup, kept or Kept())
    return _labelled(sums, data, setup, weights.values(timing.bins))


def _drift_px(scan: Scan, data: xr.Dataset, drift: xr.DataArray | None) -> Array:
    """Return the drift of every repeat, given that of each repeat or of each pool of them."""
    if drift is None:
        return np.zeros((scan.repeats, 2))
    drift_px = in_pixels(data, drift)
    if "pooled" in data and len(drift_px) == data.sizes["repeat"] < scan.repeats:
        middles = data["repeat"].values + (data["pooled"].values - 1) / 2
        drift_px = np.transpose([np.interp(range(scan.repeats), middles, d) for d in drift_px.T])
    if drift_px.shape != (scan.repeats, 2):
        raise InputError(f"{scan.name}: give one drift for each of its {scan.repeats} repeats.")
    return drift_px


def _gather(scan: Scan, setup: Setup, kept: Kept) -> Sums:
    scale = 1 / np.maximum(scan.visits, 1)
    items = [(block, scale.flat[block.pixel], kept.get(n)) for n, block in enumerate(scan.blocks)]
    total = np.zeros((*scan.shape, 2, STRETCHES))
    clsm, variance = np.zeros(scan.shape), np.zeros(scan.shape)
    signal = light = np.zeros(())
    results = zip(
        scan.blocks, ordered_map(partial(_strip, setup), items, "reassigning"), strict=True
    )
    for number, parts in groupby(results, key=lambda result: result[0].repeat[0]):
        repeat, frame = np.zeros_like(total), np.zeros((1, *scan.shape))
        for block, part in parts:
            repeat[part.rows] += part.strip
            frame.flat[block.pixel] = part.photons
            signal, light = signal + part.signal, light + part.light
        total += repeat
        clsm += move(frame * (scale * scan.repeats), setup.drift_px[[number]])[0]
        # The scatter is taken within each repeat, so that bleaching is not counted as noise.
        variance += STRETCHES * repeat[:, :, _SOFISM].var(-1, ddof=1)
    ism, sofism = total.transpose(2, 3, 0, 1)
    return Sums(clsm, ism * scan.repeats, sofism, variance, signal, light)


def _labelled(sums: Sums, data: xr.Dataset, setup: Setup, weight: Array) -> xr.Dataset:
    ids = data["detector"].values[setup.used]
    first, second = tuples(ids.size, 2).T
    yx, parts = ("y", "x"), ("stretch", "y", "x")
    photons, squared = {"units": "photons"}, {"units": CURVE_UNITS}
    cumulant = squared if setup.order == 2 else {"units": "counts³ / bin³"}
    applied = np.zeros(max(setup.timing.delays, setup.weights.delays) + 1)
    applied[: setup.weights.delays + 1] = from_zero(weight, setup.timing)
    return xr.Dataset(
        {
            "clsm": (yx, sums.clsm, photons),
            "ism": (yx, sums.ism.sum(0), photons),
            "sofism": (yx, sums.sofism.sum(0), cumulant),
            "sofism_error": (yx, np.sqrt(sums.variance), cumulant),
            "ism_stretches": (parts, sums.ism, photons),
            "sofism_stretches": (parts, sums.sofism, cumulant),
            "delay_weight": ("delay", applied),
            "pair_signal": (("pair", "stretch"), sums.signal, squared),
            "pair_light": ("pair", 2 * sums.light[first, second], squared),
        },
        {
            "y": data["y"],
            "x": data["x"],
            "delay": setup.timing.delay_coordinate(applied.size - 1),
            "pair_first": ("pair", ids[first]),
            "pair_second": ("pair", ids[second]),
        },
    )
