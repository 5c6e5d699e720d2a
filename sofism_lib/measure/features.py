"""Where an image's features lie, and how wide they are."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from .._support.errors import InputError
from .._support.labels import AXES, in_order, length_unit, steps
from .._support.pixels import finite_pixels

_FLAT = 1e-9  # of an image's values; a smaller range is rounding
_SAMPLES_ALONG, _SAMPLES_ACROSS = 4, 2  # in a pixel of a cross-section
_REACH_PX = 0.5 + 1e-9  # the image ends half a pixel past its outer centres, give or take rounding


def feature_mask(ism: xr.DataArray) -> xr.DataArray:
    """Return the pixels above Otsu's threshold, or all of them in a flat image.

    Parameters
    ----------
    ism : xarray.DataArray (y, x)
        In any unit. A pixel that is NaN is no feature.

    Returns
    -------
    xarray.DataArray
        Booleans, labelled like `ism`.
    """
    from skimage.filters import threshold_otsu

    values = ism.values.astype(float)
    mask = np.isfinite(values)
    known = values[mask]
    if known.size and np.ptp(known) > _FLAT * np.abs(known).max():
        mask &= values > threshold_otsu(known)
    return xr.DataArray(mask, ism.coords, ism.dims, "features")


def cross_section(
    image: xr.DataArray, start: ArrayLike, end: ArrayLike, width: float = 0.0
) -> xr.DataArray:
    """Return the image along a line, averaged over `width` across it.

    Parameters
    ----------
    image : xarray.DataArray (y, x)
        In any unit, which the profile keeps.
    start, end : (y, x)
        The line's ends, in the coordinates' unit.
    width : float
        In the coordinates' unit. Only the part that lies in the image is averaged.

    Returns
    -------
    xarray.DataArray (distance,)
        Four samples to a pixel, by cubic splines; `distance` runs from the line's middle. It is
        NaN outside the image, which ends half a pixel past its outer pixels' centres.

    Examples
    --------
    >>> import numpy as np, xarray as xr, sofism_lib as sf
    >>> grid = xr.Dataset(coords={"y": 50 * np.arange(9), "x": 50 * np.arange(21)})
    >>> ramp = grid.y + 2.0 * grid.x
    >>> profile = sf.measure.cross_section(ramp, start=(200, 300), end=(200, 700), width=100)
    >>> profile.sel(distance=[-100, 0, 100]).values.round().tolist()
    [1000.0, 1200.0, 1400.0]
    """
    image = in_order(image, "y", "x")
    if image.ndim != 2:
        raise InputError(f"A cross-section needs one image (y, x), not {image.dims}. Select one.")
    step = steps(image)
    distance, points = _sample_points(start, end, width, step.min())
    corner = np.array([image[axis].values[0] for axis in AXES])
    pixels = (points - corner) / step
    middle_px = (np.array(image.shape) - 1) / 2
    inside = np.all(np.abs(pixels - middle_px) <= middle_px + _REACH_PX, axis=-1)
    if not inside.any():
        y, x = image["y"].values, image["x"].values
        raise InputError(
            f"The cross-section from {start!s} to {end!s} lies outside the image. "
            f"Give (y, x), with y from {y[0]:g} to {y[-1]:g} "
            f"and x from {x[0]:g} to {x[-1]:g} {length_unit(image)}."
        )
    rows_and_columns = np.moveaxis(pixels, -1, 0)
    values = ndimage.map_coordinates(finite_pixels(image), rows_and_columns, float, mode="nearest")
    profile = np.ma.masked_array(values, ~inside).mean(1).filled(np.nan)
    coords = {"distance": ("distance", distance, {"units": length_unit(image)})}
    return xr.DataArray(profile, coords, "distance", image.name, image.attrs)


def _sample_points(
    start: ArrayLike, end: ArrayLike, width: float, step: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the distances along a section, and its points as (along, across, 2)."""
    first, last = np.asarray(start, float), np.asarray(end, float)
    two_points = first.shape == last.shape == (2,)
    length = float(np.hypot(*(last - first))) if two_points else np.nan
    if not (0 < length < np.inf and 0 <= width < np.inf):
        raise InputError(
            f"No cross-section runs from {start!s} to {end!s} with a width of {width}. "
            "Give two different points (y, x), and a width of zero or more."
        )
    along = (last - first) / length
    across = np.array([-along[1], along[0]])
    each_side = int(_SAMPLES_ALONG * length / 2 / step)
    distance = np.linspace(-length / 2, length / 2, 2 * each_side + 1)
    lines = int(_SAMPLES_ACROSS * width / step) + 1
    aside = np.linspace(-width / 2, width / 2, lines) if lines > 1 else np.zeros(1)
    centre_line = (first + last) / 2 + distance[:, None] * along
    return distance, centre_line[:, None] + aside[:, None] * across


def fwhm(profile: xr.DataArray, baseline: float = 0.0) -> float:
    """Return the full width at half maximum of a profile's highest peak.

    Parameters
    ----------
    profile : xarray.DataArray
        With one dimension, as from `cross_section`. Its ends may be NaN.
    baseline : float
        The level that the peak stands on, in the profile's unit.

    Returns
    -------
    float
        In the unit of the profile's coordinate. NaN if a flank ends before it falls to half.

    Examples
    --------
    >>> import xarray as xr, sofism_lib as sf
    >>> sf.measure.fwhm(xr.DataArray([0, 1, 4, 1, 0], {"x": [0, 30, 60, 90, 120]}))
    40.0
    """
    if profile.ndim != 1:
        raise InputError(f"A width needs one dimension, not {profile.dims}. Take a cross_section.")
    profile = profile.sortby(profile[profile.dims[0]])
    position, height = profile[profile.dims[0]].values, profile.values - baseline
    if not (height > 0).any():
        return np.nan
    top = int(np.nanargmax(height))
    left = _half_way_down(position[top::-1], height[top::-1])
    right = _half_way_down(position[top:], height[top:])
    return right - left


def _half_way_down(position: NDArray[np.float64], height: NDArray[np.float64]) -> float:
    """Return where a flank, which starts at its peak, first falls to half."""
    half = height[0] / 2
    below = np.flatnonzero(height < half)
    if not below.size or np.isnan(height[: below[0]]).any():
        return np.nan
    around = [below[0], below[0] - 1]
    return float(np.interp(half, height[around], position[around]))


def undershoot(profile: xr.DataArray, baseline: float = 0.0) -> float:
    """Return how far a profile dips below its baseline, as a share of its peak.

    Parameters
    ----------
    profile : xarray.DataArray
        As from `cross_section`. Samples that are NaN are left out.
    baseline : float
        The level that the peak stands on, in the profile's unit.

    Returns
    -------
    float
        0 if there is no dip, and NaN if there is no peak.
    """
    peak, dip = float(profile.max() - baseline), float(baseline - profile.min())
    return max(0.0, dip / peak) if peak > 0 else np.nan
