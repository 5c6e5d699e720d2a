"""The two passes over the photons."""

from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from .._diagnostics.oscillations import (
    GalvoSums,
    Spectra,
    coarsening,
    dwell_spectra,
    galvo_sums,
    labelled,
    relative_slopes,
    spectra,
)
from .._kernels.bicubic import Strip
from .._kernels.pair_sums import TIME_BLOCKS
from .._support.errors import InputError
from .._support.workers import batches, ordered_map
from ..scan import Block, Scan
from . import plan as sweep
from .continuous.line_curves import correlate_lines
from .continuous.line_images import gather_lines
from .continuous.lines import count_lines, laid_out
from .curves import CURVE_UNITS, GROUPS, labelled_curves, normalised_curves
from .dwell_correlation import Weights, from_zero, pair_sums, total_curves, triple_sums
from .hot_pixels import central_detector, choose_detectors
from .image_sums import Setup, Sums
from .interpolation import in_pixels, midpoints, move, rows_reached, spread, tuples
from .photons import Binned, PhotonCache, bin_photons, dead_share, packed, unpacked
from .plan import Plan, Timing, timing_of

# --- The first pass over the photons: counts, correlation curves and the intensity spectrum.

Array = NDArray[Any]
Marks = NDArray[np.bool_]


def survey(
    scan: Scan, plan: Plan, mask: Marks | None = None, cache: PhotonCache | None = None
) -> tuple[xr.Dataset, list[str]]:
    """Count and correlate a scan, with curves summed over `mask` (y, x). See `sf.correlate`.

    Also returns notes on the choice of detectors. A stepped scan's binned photons go into `kept`.
    """
    scan = laid_out(scan, plan)
    if scan.images is not None:
        data = xr.Dataset({"counts": (("detector", "y", "x"), scan.images)}, scan.coords)
        used, notes = choose_detectors(scan, scan.images, plan)
    elif plan.beam == "swept":
        timing = timing_of(scan, plan)
        counts = count_photons(scan, timing)
        used, notes = choose_detectors(scan, counts, plan)
        data, more = correlate_lines(scan, timing, counts, used, mask)
        notes += more
    else:
        # Hot pixels show only in the counts. Guessing them from the first repeat saves a pass.
        timing, first = timing_of(scan, plan), scan.first_repeat()
        counts = count_photons(first, timing)
        guess, _ = choose_detectors(first, counts, plan)
        slopes = relative_slopes(counts[guess].sum(0), scan.step_nm or (1, 1))
        data = _correlate(scan, timing, guess, mask, slopes, cache)
        used, notes = choose_detectors(scan, data["counts"].values, plan)
        if (used != guess).any():
            data = _correlate(scan, timing, used, mask, slopes, cache)
    if not data["counts"].values[used].any():
        raise InputError(
            f"{scan.name}: the used detectors hold no photons inside the dwells. Check the "
            "channels, the clock, the dwell and the trims."
        )
    if used.sum() == 1 and scan.images is None:
        crossed = ["correlation", "correlation_blocks", "correlation_repeats"]
        crossed += ["change", "change_blocks", "mean_product"]
        data = data.drop_vars(crossed, errors="ignore")
        notes.append("One detector alone cannot give cross-correlations, only its autocorrelation.")
    data["counts"].attrs["units"] = "photons" if scan.images is None else "counts"
    data["used"] = ("detector", used)
    data["visits"] = (("y", "x"), scan.visits.astype(np.int32), {"long_name": "usable dwells"})
    if "autocorrelation" in data:
        pixel_bins = timing.bins // scan.shape[1] if plan.beam == "swept" else timing.bins
        data.update(normalised_curves(data, timing, pixel_bins, mask))
    centre = central_detector(scan, data["counts"].values, used)
    data.attrs = plan.as_attrs() | {"centre": centre, "repeats": scan.repeats}
    return data, notes


def count_photons(scan: Scan, timing: Timing) -> NDArray[np.int64]:
    """Return the photons in the bins as (detector, y, x), summed over repeats."""
    if sweep.has_lines(scan):
        return count_lines(scan, timing)
    counts = np.zeros((scan.visits.size, len(scan.layout.ids)), np.int64)
    work = partial(_count_block, timing, np.zeros(counts.shape[1], bool))
    for block, found in zip(scan.blocks, ordered_map(work, scan.blocks, "counting"), strict=True):
        _add_rows(counts, block.pixel, found)
    return counts.T.reshape(-1, *scan.shape)


def _count_block(timing: Timing, used: Marks, block: Block) -> NDArray[np.int64]:
    return bin_photons(block.load(), block.start_ps, timing, used).counts


def _correlate_block(
    timing: Timing, used: Marks, keep: bool, item: tuple[Block, Array]
) -> tuple[Array, Array, tuple[Spectra, Spectra, GalvoSums], Binned | None]:
    """Return a block's counts (dwell, detector), curves (dwell, 2, delay), spectra and photons."""
    block, relative = item
    coarse = coarsening(timing)
    binned = bin_photons(block.load(), block.start_ps, timing, used)
    curves, traces = total_curves(binned, timing, coarse)
    slopes = relative * binned.counts[:, used].sum(1, keepdims=True) / timing.bins
    start_ps, traces = block.start_ps, traces / coarse
    fine, swing = dwell_spectra(binned, start_ps, timing), galvo_sums(traces, start_ps, slopes)
    photons = packed(binned, timing.bins) if keep else None
    return binned.counts, curves, (fine, spectra(traces, start_ps), swing), photons


def _correlate(
    scan: Scan,
    timing: Timing,
    used: Marks,
    mask: Marks | None,
    slopes: Array,
    cache: PhotonCache | None,
) -> xr.Dataset:
    pixels, lags = scan.visits.size, timing.delays + 1
    inside = np.ones(pixels) if mask is None else mask.ravel().astype(float)
    weight = inside / np.maximum(scan.visits.ravel(), 1)
    counts, most = np.zeros((pixels, used.size), np.int64), np.zeros(used.size)
    frames = np.full((scan.repeats, pixels), np.nan, np.float32)
    by_group, group_counts = np.zeros((GROUPS, 2, lags)), np.zeros(GROUPS)
    by_repeat = np.zeros((0 if scan.is_point else scan.repeats, lags))
    segments = np.zeros((scan.repeats if scan.is_point else 0, used.size), np.int64)
    fine, coarse, swing = Spectra(), Spectra(), GalvoSums()

    items = [(block, slopes[block.pixel]) for block in scan.blocks]
    if cache:
        cache.clear()
    work = partial(_correlate_block, timing, used, bool(cache and cache.wanted))
    results = ordered_map(work, items, "correlating")
    for block, (found, curves, sums, photons) in zip(scan.blocks, results, strict=True):
        if cache and photons:
            cache.add(photons)
        intensity = found[:, used].sum(1)
        _add_rows(counts, block.pixel, found)
        frames[block.repeat, block.pixel] = intensity
        most = np.maximum(most, found.max(0))
        fine, coarse, swing = fine.plus(sums[0]), coarse.plus(sums[1]), swing.plus(sums[2])
        group = _groups(block, pixels)
        _add_rows(by_group, group, curves * weight[block.pixel, None, None])
        # At a point every segment should hold the same; a dark pixel still counts for a little.
        np.add.at(
            group_counts, group, weight[block.pixel] * (1 if scan.is_point else intensity + 1e-9)
        )
        if scan.is_point:
            segments[block.repeat] = found
        else:
            by_repeat[block.repeat[0]] += (inside[block.pixel, None] * curves[:, 0]).sum(0)

    data = xr.Dataset(
        {
            "counts": (("detector", "y", "x"), counts.T.reshape(-1, *scan.shape)),
            "frames": (("repeat", "y", "x"), frames.reshape(-1, *scan.shape), {"units": "photons"}),
            "peak_dead_share": ("detector", dead_share(most, timing)),
        },
        {**scan.coords, "repeat": np.arange(scan.repeats)},
    )
    data.update(labelled_curves(timing, ("correlation", "autocorrelation"), by_group, group_counts))
    # On the curves' scale: summed over pixels, and a mean over repeats.
    data.update(labelled(fine, timing, (scan.visits > 0).sum(), coarse))
    if scan.is_point:
        data["segment_counts"] = (("repeat", "detector"), segments, {"units": "photons"})
    else:
        data["correlation_repeats"] = (("repeat", "delay"), by_repeat, data["correlation"].attrs)
        size, score = swing.amplitude(data.sizes["frequency"])
        data["wobble"] = ("frequency", size, {"units": data["x"].attrs["units"]})
        data["wobble_significance"] = ("frequency", score)
    return data


def _add_rows(total: Array, rows: Array, values: Array) -> None:
    """Do ``np.add.at(total, rows, values)``, which is quick only in one dimension."""
    width = total[0].size
    positions = rows[:, None] * width + np.arange(width)
    # Numba's arrays have an equal dtype, but not the same one, which NumPy's quick way asks for.
    np.add.at(total.reshape(-1), positions.ravel(), values.astype(total.dtype).ravel())


def _groups(block: Block, pixels: int) -> Array:
    """Deal dwells into groups. A pixel's repeats stay together, lest bleaching count as scatter."""
    if pixels >= GROUPS:
        return block.pixel % GROUPS
    return (block.repeat * pixels + block.pixel) % GROUPS


# --- The second pass over the photons: the CLSM, ISM and SOFISM images, and the error of SOFISM.
#
# This is `reference.sum_pairs`, except that no pair's image is ever stored. Each block of dwells
# adds its values straight onto a strip of the final image.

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
    block, scale, cache = item
    shape, inside = setup.mask.shape, setup.mask.flat[block.pixel]
    if cache:
        binned = unpacked(cache)
    else:
        binned = bin_photons(block.load(), block.start_ps, setup.timing, setup.used)
    drift = setup.drift_px[block.repeat[0]]
    moves = {_ISM: setup.shift_px + drift, _SOFISM: midpoints(setup.shift_px, setup.order) + drift}
    rows, nx = rows_reached(block.pixel, moves[_ISM], shape), shape[1]
    slot = np.arange((rows.stop - rows.start) * nx).reshape(-1, nx)
    strip = Strip(rows.start, shape[0], slot)
    out, signal = np.zeros((slot.size, 2, TIME_BLOCKS)), np.zeros(())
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
    intensity = np.einsum("di,dj->ij", rates * (scale * inside)[:, None], rates)
    return _Part(rows, out.reshape(-1, nx, 2, TIME_BLOCKS), counts.sum(1), signal, intensity)


def sum_pairs(
    scan: Scan,
    plan: Plan,
    data: xr.Dataset,
    shift: xr.DataArray,
    delays: Delays,
    drift: xr.DataArray | None = None,
    mask: Marks | None = None,
    cache: PhotonCache | None = None,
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
        sums = _gather(scan, setup, cache or PhotonCache())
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


def _gather(scan: Scan, setup: Setup, cache: PhotonCache) -> Sums:
    scale = 1 / np.maximum(scan.visits, 1)
    items = [(block, scale.flat[block.pixel], cache.get(n)) for n, block in enumerate(scan.blocks)]
    total = np.zeros((*scan.shape, 2, TIME_BLOCKS))
    clsm, variance = np.zeros(scan.shape), np.zeros(scan.shape)
    signal = intensity = np.zeros(())
    results = zip(
        scan.blocks, ordered_map(partial(_strip, setup), items, "reassigning"), strict=True
    )
    for number, parts in groupby(results, key=lambda result: result[0].repeat[0]):
        repeat, frame = np.zeros_like(total), np.zeros((1, *scan.shape))
        for block, part in parts:
            repeat[part.rows] += part.strip
            frame.flat[block.pixel] = part.photons
            signal, intensity = signal + part.signal, intensity + part.light
        total += repeat
        clsm += move(frame * (scale * scan.repeats), setup.drift_px[[number]])[0]
        # The scatter is taken within each repeat, so that bleaching is not counted as noise.
        variance += TIME_BLOCKS * repeat[:, :, _SOFISM].var(-1, ddof=1)
    ism, sofism = total.transpose(2, 3, 0, 1)
    return Sums(clsm, ism * scan.repeats, sofism, variance, signal, intensity)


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
