"""The reference's filter and correlation, for traces that are plain arrays."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from .. import reference
from .._support.labels import in_order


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
