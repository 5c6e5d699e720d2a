"""The measurements by which single claims of the paper are checked."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .. import imaging, simulate
from .._support.labels import in_order, steps
from ..measure import feature_mask
from ..pipeline import correlate
from ..settings import PAPER_DELAY_US
from .estimates import Estimate

_DARKEST = 0.25  # the share of an ISM image that is taken for its background
_FILAMENT_PIXELS = (32, 15)
_ON_FILAMENT = {"y": slice(5, -5), "x": slice(6, 9)}  # off the edges, where data are lacking
_CLEAR_PEAK_ERRORS = 5
_PEAK_ENDS_AT = 0.1  # of its height


def background(image: xr.DataArray, ism: xr.DataArray) -> xr.DataArray:
    """Return an `image`'s mean where `ism` is darkest, in % of its mean on the features of `ism`.

    Both are (y, x). The image may have further dimensions, which the result keeps.
    """
    between, features = ism <= ism.quantile(_DARKEST), feature_mask(ism)
    dark, bright = (image.where(mask).mean(["y", "x"]) for mask in (between, features))
    return 100 * dark / bright


def filament_peak(seed: int, repeats: int, **sample: Any) -> tuple[float, Estimate]:
    """Return the ISM signal on a simulated filament in photons, and SOFISM's for each of them.

    Parameters
    ----------
    seed, repeats : int
        Of the scan, which has no faults.
    **sample
        Changes to the recipe's sample, such as ``z_nm``.
    """
    scan = simulate.scan(
        "filament", seed=seed, faults=False, sample=sample, pixels=_FILAMENT_PIXELS, repeats=repeats
    )
    data = correlate(scan, method="paper", gate_ns=0, dead_time_ns=0)
    assert scan.truth is not None
    images = imaging.form_images(scan, data, scan.truth["shift"], PAPER_DELAY_US)[_ON_FILAMENT]
    photons, parts = float(images["ism"].mean()), images["sofism_stretches"].mean(["y", "x"])
    return photons, Estimate.mean_of(parts * parts.size / photons)


def shift_errors(data: xr.Dataset, shift: xr.DataArray, true: xr.DataArray) -> dict[str, float]:
    """Compare the used detectors' shifts with the true ones.

    Parameters
    ----------
    data : xarray.Dataset
        `used` (detector,) and `clsm` (y, x).
    shift, true : xarray.DataArray (detector, axis)
        In the unit of the image's coordinates.

    Returns
    -------
    dict
        `size` in %; the rms `distance` in pixels; and its parts `along` and `across` the
        direction in which the image changes least, which is that of its filaments.
    """
    clsm, ids = in_order(data["clsm"], "y", "x"), data["detector"].values[data["used"].values]
    own, other = (
        one.sel(detector=ids, axis=["y", "x"]).transpose("detector", "axis").values / steps(clsm)
        for one in (shift, true)
    )
    slopes = np.reshape(np.gradient(clsm.values.astype(float)), (2, -1))
    _, directions = np.linalg.eigh(slopes @ slopes.T)
    along, across = np.sqrt((((own - other) @ directions) ** 2).mean(0))
    size = 100 * (own * other).sum() / (other**2).sum()
    return {"size": size, "distance": np.hypot(along, across), "along": along, "across": across}


class GapPeak(NamedTuple):
    """What stands above the accidental gaps between photons."""

    accidental: xr.DataArray  # (gap,)
    excess: Estimate  # in gaps
    reach_ns: float  # where the peak has fallen to a tenth; NaN if there is no clear peak


def gap_peak(histogram: xr.DataArray) -> GapPeak:
    """Return the peak of a `gap_histogram`, over a line through that `histogram`'s far half."""
    histogram = histogram.sortby("gap")
    gap_ns, counts = histogram["gap"].values, histogram.values
    near = gap_ns <= gap_ns[-1] / 2
    line, covariance = np.polyfit(gap_ns[~near], counts[~near], 1, cov=True)
    accidental = np.polyval(line, gap_ns)
    above = np.where(near, counts - accidental, 0)

    lever = np.array([gap_ns[near].sum(), near.sum()])  # how the line's errors enter the sum
    excess = Estimate(above.sum(), np.sqrt(counts[near].sum() + lever @ covariance @ lever))
    fallen = (above < _PEAK_ENDS_AT * above.max()) & (gap_ns > gap_ns[above.argmax()])
    is_clear = excess.value > _CLEAR_PEAK_ERRORS * excess.error
    reach_ns = gap_ns[fallen.argmax()] if is_clear else np.nan
    return GapPeak(histogram.copy(data=accidental), excess, reach_ns)
