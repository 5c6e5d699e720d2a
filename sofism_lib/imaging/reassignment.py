"""Pixel reassignment: move each detector's image, or each pair's, back to where it belongs."""

from collections.abc import Sequence

import xarray as xr

from .._support.labels import in_order, mask_on, of_scan, ordered_like
from ..plan import plan_of
from ..scan import Scan
from .moving import in_pixels, move
from .pairs import Delays, sum_pairs


def reassign(data: xr.Dataset, shift: xr.DataArray) -> xr.DataArray:
    """Move each detector's counts by -ν. The used detectors then sum to the ISM image.

    Parameters
    ----------
    data : xarray.Dataset
        From `correlate`.
    shift : xarray.DataArray (detector, axis)
        ν from `measure_shifts`, in the unit of y and x.

    Returns
    -------
    xarray.DataArray (detector, y, x)
        In the unit of `counts`.
    """
    counts = in_order(data["counts"], "detector", "y", "x")
    return ordered_like(counts.copy(data=move(counts.values, in_pixels(counts, shift))), data)


def ism_image(data: xr.Dataset, shift: xr.DataArray) -> xr.DataArray:
    """Return the sum (y, x) of the used detectors' reassigned counts."""
    return reassign(data, shift).isel(detector=data["used"].values).sum("detector")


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
    scan : Scan
        The photons.
    data : xarray.Dataset
        From `correlate`, whose settings and choice of detectors apply here.
    shift : xarray.DataArray (detector, axis)
        From `measure_shifts`, in the unit of y and x.
    max_delay_us : float
        Delays from one bin to this are summed.
    decays : sequence of (amplitude, time_us), optional
        Weight the delays by this sum of exponentials, as from `measure.matched_weights`.
    drift : xarray.DataArray (repeat, axis), optional
        Undo this drift, in the unit of y and x, before the repeats are summed.
    order : {2, 3}
        The cumulant's order.
    mask : xarray.DataArray (y, x) of bool, optional
        The pixels that `pair_signal` and `pair_light` sum over; all by default.

    Returns
    -------
    xarray.Dataset
        `clsm`, `ism`, `sofism` and `sofism_error` as (y, x); `ism_stretches` and
        `sofism_stretches`, independent parts that add up to those images; `delay_weight`; and
        each pair's `pair_signal` and `pair_light`.
    """
    data = of_scan(data, scan.coords, scan.name)
    plan = plan_of(data).replace(order=order)
    inside = None if mask is None else mask_on(mask, scan.coords, scan.name)
    return sum_pairs(scan, plan, data, shift, Delays(max_delay_us, tuple(decays)), drift, inside)
