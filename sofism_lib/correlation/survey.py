"""The first pass over the photons: counts, correlation curves and the intensity spectrum."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._support.errors import InputError
from .._support.labels import as_attrs, warn
from .._support.workers import ordered_map
from ..scan import Block, Scan
from .binning import bin_photons, dead_share
from .detectors import central_detector, choose_detectors
from .plan import Plan, make_plan
from .resolved import total_curves
from .spectra import Spectra, coarsening, relative_slopes, spectra

BLOCKS = 61  # a prime, so that each block's pixels are spread evenly over the image
CURVE_UNITS = "counts² / bin²"


def survey(scan: Scan, settings: Mapping[str, Any], mask: NDArray[Any] | None = None) -> xr.Dataset:
    """Count and correlate a scan under settled settings. See `sofism_lib.correlate`."""
    if scan.images is not None:
        data = xr.Dataset({"counts": (("detector", "y", "x"), scan.images)}, scan.coords)
        used, notes = choose_detectors(scan, scan.images, settings)
    else:
        # Hot pixels show only in the counts. Guessing them from the first repeat saves a pass.
        plan = make_plan(scan, settings)
        first = scan.first_repeat()
        counts = count_photons(first, plan)
        guess = choose_detectors(first, counts, settings)[0]
        slopes = relative_slopes(counts[guess].sum(0), scan.step_nm or (1, 1))
        data = _correlate(scan, plan, guess, mask, slopes)
        used, notes = choose_detectors(scan, data["counts"].values, settings)
        if (used != guess).any():
            data = _correlate(scan, plan, used, mask, slopes)
    if not data["counts"].values[used].any():
        raise InputError(
            f"{scan.name}: the used detectors hold no photons inside the dwells. Check the "
            "channels, the clock, the dwell and the trims."
        )
    if used.sum() == 1 and scan.images is None:
        data = data.drop_vars(["correlation", "correlation_blocks"])
        data = data.drop_vars("correlation_repeats", errors="ignore")
        notes.append("One detector alone cannot give cross-correlations, only its autocorrelation.")
    data["counts"].attrs["units"] = "photons" if scan.images is None else "counts"
    data["used"] = ("detector", used)
    data["visits"] = (("y", "x"), scan.visits.astype(np.int32), {"long_name": "usable dwells"})
    data.attrs = as_attrs(
        {**settings, "centre": central_detector(scan, data["counts"].values, used)}
    )
    data.attrs["repeats"] = scan.repeats
    warn(data, notes)
    return data


def count_photons(scan: Scan, plan: Plan) -> NDArray[np.int64]:
    """Return the photons in the bins as (detector, y, x), summed over repeats."""
    counts = np.zeros((scan.visits.size, len(scan.layout.ids)), np.int64)
    work = partial(_count_block, plan, np.zeros(counts.shape[1], bool))
    for block, found in zip(scan.blocks, ordered_map(work, scan.blocks, "counting"), strict=True):
        np.add.at(counts, block.pixel, found)
    return counts.T.reshape(-1, *scan.shape)


def _count_block(plan: Plan, used: NDArray[np.bool_], block: Block) -> NDArray[np.int64]:
    return bin_photons(block.load(), block.start_ps, plan, used).counts


def _correlate_block(plan: Plan, used: NDArray[np.bool_], coarse: int, item: Any) -> Any:
    block, slopes = item
    binned = bin_photons(block.load(), block.start_ps, plan, used)
    curves, traces = total_curves(binned, plan, coarse)
    slopes = slopes * binned.counts[:, used].sum(1, keepdims=True) / plan.bins
    return binned.counts, curves, spectra(traces / coarse, block.start_ps, slopes)


def _correlate(
    scan: Scan, plan: Plan, used: NDArray[np.bool_], mask: Any, slopes: NDArray[Any]
) -> xr.Dataset:
    pixels, (coarse, frequency) = scan.visits.size, coarsening(plan)
    inside = np.ones(pixels) if mask is None else np.ravel(mask).astype(float)
    weight = inside / np.maximum(scan.visits.ravel(), 1)
    counts = np.zeros((pixels, used.size), np.int64)
    frames = np.full((scan.repeats, pixels), np.nan, np.float32)
    sums, sizes = np.zeros((BLOCKS, 2, plan.delays + 1)), np.zeros(BLOCKS)
    by_repeat = np.zeros((0 if scan.is_point else scan.repeats, plan.delays + 1))
    waves, most = Spectra(*[0] * len(Spectra._fields)), np.zeros(used.size)
    items = [(block, slopes[block.pixel]) for block in scan.blocks]
    results = ordered_map(partial(_correlate_block, plan, used, coarse), items, "correlating")
    for block, (found, curves, spectrum) in zip(scan.blocks, results, strict=True):
        np.add.at(counts, block.pixel, found)
        frames[block.repeat, block.pixel] = light = found[:, used].sum(1)
        # A pixel's repeats stay together, so that bleaching does not count as scatter.
        group = (block.pixel + (pixels < BLOCKS) * block.repeat * pixels) % BLOCKS
        np.add.at(sums, group, curves * weight[block.pixel, None, None])
        np.add.at(sizes, group, weight[block.pixel] * (1 if scan.is_point else light + 1e-9))
        if not scan.is_point:
            by_repeat[block.repeat[0]] += (inside[block.pixel, None] * curves[:, 0]).sum(0)
        waves = waves.plus(spectrum)
        most = np.maximum(most, found.max(0))
    # Each block is scaled up to the whole, less what its mere share of the light explains.
    sums, share, total = sums[sizes > 0], sizes[sizes > 0] / sizes.sum(), sums.sum(0)
    blocks = total + len(sums) * (sums - share[:, None, None] * total)
    about = {
        "units": CURVE_UNITS,
        "bin_us": plan.bin_us,
        "highpass_hz": plan.highpass_hz,
        "trace_bins": plan.bins,
    }
    power = {"units": CURVE_UNITS}
    per_echo = (scan.visits > 0).sum() / max(waves.echoes, 1)
    data = xr.Dataset(
        {
            "counts": (("detector", "y", "x"), counts.T.reshape(-1, *scan.shape)),
            "frames": (("repeat", "y", "x"), frames.reshape(-1, *scan.shape), {"units": "photons"}),
            "peak_dead_share": ("detector", dead_share(most, plan)),
            "correlation": ("delay", total[0], about),
            "autocorrelation": ("delay", total[1], about),
            "correlation_blocks": (("block", "delay"), blocks[:, 0], about),
            "autocorrelation_blocks": (("block", "delay"), blocks[:, 1], about),
            "spectrum": ("frequency", waves.power / scan.repeats, power),
            "hum": ("frequency", abs(waves.echo) * per_echo, power),
            "hum_error": ("frequency", np.sqrt(waves.echo_variance) * per_echo, power),
        },
        {
            **scan.coords,
            "repeat": np.arange(scan.repeats),
            "delay": ("delay", np.arange(plan.delays + 1) * plan.bin_ps / 1e6, {"units": "µs"}),
            "frequency": ("frequency", frequency, {"units": "Hz"}),
        },
    )
    if not scan.is_point:
        data["correlation_repeats"] = (("repeat", "delay"), by_repeat, about)
        size, score = waves.wobble(frequency.size)
        data["wobble"] = ("frequency", size, {"units": data["x"].attrs["units"]})
        data["wobble_significance"] = ("frequency", score)
    return data
