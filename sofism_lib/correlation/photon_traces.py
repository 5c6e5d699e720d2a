"""Look at the photons themselves: binned traces, and the gaps between neighbours."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from .. import reference
from .._engine.continuous.lines import as_dwells, laid_out
from .._engine.photons import bin_photons, gate
from .._engine.plan import settle, timing_of
from .._kernels.binning import DROPPED
from .._support.errors import InputError
from .._support.labels import in_order
from .._support.workers import ordered_map
from ..scan import Block, Scan

# --- The reference's filter and correlation, for traces that are plain arrays.


def highpass(traces: ArrayLike, bin_us: float, cutoff_hz: float = 250.0) -> NDArray[np.float64]:
    """Filter traces of counts, after appending their mirror image (the paper's Eq. S2).

    Parameters
    ----------
    traces : array (bin, ...)
        An xarray object is filtered along its dimension `time`, wherever that lies.
    bin_us : float
        Width of a bin.
    cutoff_hz : float
        The filter's cutoff; 0 removes only the mean.

    Examples
    --------
    >>> highpass([1, 2, 6], bin_us=2.5, cutoff_hz=0).round(9)
    array([-2., -1.,  3.])
    """
    counts = _timed(traces, bin_us)
    filtered = reference.highpass(counts, cutoff_hz)
    return filtered.sel(time=counts["time"]).transpose(*counts.dims).values


def dense_correlation(
    traces: ArrayLike, bin_us: float, delays: int, highpass_hz: float = 250.0
) -> NDArray[np.float64]:
    """Return C_ij(τ) of the paper's Eq. 1.

    Parameters
    ----------
    traces : array (bin, detector)
        Counts in one dwell. An xarray object has the dimensions `time` and `detector`.
    bin_us : float
        Width of a bin.
    delays : int
        The last delay, in bins.
    highpass_hz : float
        The filter's cutoff; 0 removes only the mean.

    Returns
    -------
    ndarray (delay, i, j)
        From zero delay, in counts² per bin².
    """
    counts = _timed(traces, bin_us).transpose("time", ...)
    counts = in_order(counts.rename({counts.dims[1]: "detector"}))
    delta = reference.highpass(counts, highpass_hz)
    return reference.correlate(delta, (delays + 0.5) * bin_us).values


def _timed(traces: ArrayLike, bin_us: float) -> xr.DataArray:
    """Label the bins with their times. They lie along `time`, or else along the first axis."""
    if not (isinstance(traces, xr.DataArray) and "time" in traces.dims):
        traces = xr.DataArray(np.asarray(traces)).rename(dim_0="time")
    rank = traces["time"].values.argsort().argsort()
    return traces.assign_coords(time=rank * bin_us)


def traces(
    scan: Scan, pixel: tuple[int, int] = (0, 0), *, filtered: bool = False, **settings: Any
) -> xr.DataArray:
    """Return one pixel's photons, gated, trimmed and binned.

    Parameters
    ----------
    scan : Scan
        A scan or a point measurement.
    pixel : (int, int)
        Row and column. A point measurement has only (0, 0).
    filtered : bool
        Apply the high-pass filter too.
    **settings
        Any of `Settings`, such as ``bin_us``.

    Returns
    -------
    xarray.DataArray (repeat, time, detector)
        Counts in each bin, for all detectors; `time` is in µs from the dwell's start. A repeat
        that lacks this pixel is left out.
    """
    if not all(0 <= index < size for index, size in zip(pixel, scan.shape, strict=True)):
        raise InputError(f"{scan.name}: pixel {pixel} is outside the grid of {scan.shape}.")
    plan = settle(scan, **settings)
    scan = as_dwells(laid_out(scan, plan))
    timing = timing_of(scan, plan)
    if plan.beam == "swept":
        timing = timing._replace(bins=timing.bins // scan.shape[1])
    everyone = np.ones(len(scan.layout.ids), bool)
    repeats: list[int] = []
    counts = np.empty((scan.visits[pixel], timing.bins, everyone.size), np.float32)
    for block in scan.blocks:
        here = block.pixel == np.ravel_multi_index(pixel, scan.shape)
        if not here.any():
            continue
        binned = bin_photons(block.load(), block.start_ps[here], timing, everyone)
        for dwell, repeat in enumerate(block.repeat[here]):
            trace: NDArray[Any] = binned.dense(dwell, timing.bins)
            if filtered:
                trace = highpass(trace, timing.bin_us, timing.highpass_hz)
            counts[len(repeats)] = trace
            repeats.append(repeat)
    time_us = (timing.trim_ps + np.arange(timing.bins) * timing.bin_ps) / 1e6
    coords = {
        "repeat": repeats,
        "time": ("time", time_us, {"units": "µs"}),
        "detector": list(scan.layout.ids),
    }
    return xr.DataArray(counts, coords, list(coords), "counts", {"units": "counts / bin"})


def gap_histogram(
    scan: Scan,
    gate_ns: float = 0.0,
    *,
    longest_ns: float = 100.0,
    step_ns: float = 1.0,
) -> xr.DataArray:
    """Histogram the gaps between successive photons on different detectors (the paper's Fig. S1).

    Parameters
    ----------
    scan : Scan
        A scan or a point measurement, with time tags.
    gate_ns : float
        Apply this crosstalk gate first; 0 shows the photons as recorded.
    longest_ns, step_ns : float
        The histogram's range, and the width of its bins.

    Returns
    -------
    xarray.DataArray (gap,)
        Numbers of gaps; `gap` is each bin's centre in ns.
    """
    bins, step_ps = round(longest_ns / step_ns), round(step_ns * 1e3)
    work = partial(_gaps, round(gate_ns * 1e3), step_ps, bins, scan.dwell_ps)
    numbers = sum(ordered_map(work, scan.blocks, "photon gaps"), np.zeros(bins, np.int64))
    gap = ("gap", (np.arange(bins) + 0.5) * step_ns, {"units": "ns"})
    return xr.DataArray(numbers, {"gap": gap}, "gap", "gaps", {"units": "photon pairs"})


def _gaps(gate_ps: int, step_ps: int, bins: int, dwell_ps: int, block: Block) -> NDArray[np.int64]:
    photons = block.load()
    # Blocks overlap by their margins, which must not be counted twice.
    last_ps = dwell_ps if block.length_ps is None else block.length_ps[-1]
    span_ps = block.start_ps[0], block.start_ps[-1] + last_ps
    own = slice(*np.searchsorted(photons.time_ps, span_ps))
    time, detector = photons.time_ps[own], gate(photons, gate_ps)[own]
    if gate_ps:
        kept = detector != DROPPED
        time, detector = time[kept], detector[kept]
    gaps = np.diff(time)
    near = (gaps < bins * step_ps) & (detector[1:] != detector[:-1])
    return np.bincount(gaps[near] // step_ps, minlength=bins)
