"""The first pass over the photons: counts, correlation curves and the intensity spectrum."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .. import sweep
from .._support.errors import InputError
from .._support.workers import ordered_map
from ..plan import Plan, Timing, timing_of
from ..scan import Block, Scan
from .binning import Binned, bin_photons, dead_share
from .curves import GROUPS, labelled_curves
from .detectors import central_detector, choose_detectors
from .kept import Kept, packed
from .lines import count_lines, laid_out
from .normalised import normalised_curves
from .resolved import total_curves
from .spectra import Spectra, coarsening, dwell_spectra, labelled, spectra
from .swept import correlate_lines
from .wobble import Wobble, relative_slopes, wobble

Array = NDArray[Any]
Marks = NDArray[np.bool_]


def survey(
    scan: Scan, plan: Plan, mask: Marks | None = None, kept: Kept | None = None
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
        data = _correlate(scan, timing, guess, mask, slopes, kept)
        used, notes = choose_detectors(scan, data["counts"].values, plan)
        if (used != guess).any():
            data = _correlate(scan, timing, used, mask, slopes, kept)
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
) -> tuple[Array, Array, tuple[Spectra, Spectra, Wobble], Binned | None]:
    """Return a block's counts (dwell, detector), curves (dwell, 2, delay), spectra and photons."""
    block, relative = item
    coarse = coarsening(timing)
    binned = bin_photons(block.load(), block.start_ps, timing, used)
    curves, traces = total_curves(binned, timing, coarse)
    slopes = relative * binned.counts[:, used].sum(1, keepdims=True) / timing.bins
    start_ps, traces = block.start_ps, traces / coarse
    fine, swing = dwell_spectra(binned, start_ps, timing), wobble(traces, start_ps, slopes)
    photons = packed(binned, timing.bins) if keep else None
    return binned.counts, curves, (fine, spectra(traces, start_ps), swing), photons


def _correlate(
    scan: Scan, timing: Timing, used: Marks, mask: Marks | None, slopes: Array, kept: Kept | None
) -> xr.Dataset:
    pixels, lags = scan.visits.size, timing.delays + 1
    inside = np.ones(pixels) if mask is None else mask.ravel().astype(float)
    weight = inside / np.maximum(scan.visits.ravel(), 1)
    counts, most = np.zeros((pixels, used.size), np.int64), np.zeros(used.size)
    frames = np.full((scan.repeats, pixels), np.nan, np.float32)
    by_group, group_light = np.zeros((GROUPS, 2, lags)), np.zeros(GROUPS)
    by_repeat = np.zeros((0 if scan.is_point else scan.repeats, lags))
    segments = np.zeros((scan.repeats if scan.is_point else 0, used.size), np.int64)
    fine, coarse, swing = Spectra(), Spectra(), Wobble()

    items = [(block, slopes[block.pixel]) for block in scan.blocks]
    if kept:
        kept.clear()
    work = partial(_correlate_block, timing, used, bool(kept and kept.wanted))
    results = ordered_map(work, items, "correlating")
    for block, (found, curves, sums, photons) in zip(scan.blocks, results, strict=True):
        if kept and photons:
            kept.add(photons)
        light = found[:, used].sum(1)
        _add_rows(counts, block.pixel, found)
        frames[block.repeat, block.pixel] = light
        most = np.maximum(most, found.max(0))
        fine, coarse, swing = fine.plus(sums[0]), coarse.plus(sums[1]), swing.plus(sums[2])
        group = _groups(block, pixels)
        _add_rows(by_group, group, curves * weight[block.pixel, None, None])
        # At a point every segment should hold the same; a dark pixel still counts for a little.
        np.add.at(group_light, group, weight[block.pixel] * (1 if scan.is_point else light + 1e-9))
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
    data.update(labelled_curves(timing, ("correlation", "autocorrelation"), by_group, group_light))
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
    places = rows[:, None] * width + np.arange(width)
    # Numba's arrays have an equal dtype, but not the same one, which NumPy's quick way asks for.
    np.add.at(total.reshape(-1), places.ravel(), values.astype(total.dtype).ravel())


def _groups(block: Block, pixels: int) -> Array:
    """Deal dwells into groups. A pixel's repeats stay together, lest bleaching count as scatter."""
    if pixels >= GROUPS:
        return block.pixel % GROUPS
    return (block.repeat * pixels + block.pixel) % GROUPS
