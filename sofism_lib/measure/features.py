"""Where an image's features lie, and how wide they are."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._support.labels import length_unit, steps


def feature_mask(ism: xr.DataArray) -> xr.DataArray:
    """Return the pixels (y, x) above Otsu's threshold, or all of them in a flat image."""
    from skimage.filters import threshold_otsu

    values = ism.values.astype(float)
    flat = np.ptp(values) <= 1e-9 * np.abs(values).max()
    mask = values > (-np.inf if flat else threshold_otsu(values.ravel()))
    return xr.DataArray(mask, ism.coords, ism.dims, "features")


def cross_section(
    image: xr.DataArray, start: ArrayLike, end: ArrayLike, width: float = 0.0
) -> xr.DataArray:
    """Return the image along a line, averaged over `width` across it.

    Parameters
    ----------
    image : xarray.DataArray (y, x)
    start, end : (y, x)
        In the coordinates' unit, as is `width`.

    Returns
    -------
    xarray.DataArray (distance,)
        Four samples to a pixel, by cubic splines; `distance` runs from the line's middle.
    """
    from scipy import ndimage

    start, end, step = np.asarray(start, float), np.asarray(end, float), steps(image)
    length = np.hypot(*(end - start))
    along = (end - start) / length
    distance = np.linspace(-length / 2, length / 2, 2 * int(2 * length / step.min()) + 1)
    aside = np.linspace(-width / 2, width / 2, int(2 * width / step.min()) + 1)
    middle = (start + end) / 2 - [image["y"].values[0], image["x"].values[0]]
    points = middle + distance[:, None, None] * along + aside[:, None] * [-along[1], along[0]]
    pixels = np.moveaxis(points / step, -1, 0)
    values = ndimage.map_coordinates(
        image.transpose("y", "x").values, pixels, float, mode="nearest"
    )
    coords = {"distance": ("distance", distance, {"units": length_unit(image)})}
    return xr.DataArray(values.mean(1), coords, "distance", image.name, image.attrs)


def fwhm(profile: xr.DataArray, baseline: float = 0.0) -> float:
    """Return the full width at half maximum of a profile's highest peak, above `baseline`.

    The width is in the unit of the profile's coordinate, and NaN if a flank never falls to half.
    """
    position, height = profile[profile.dims[0]].values, profile.values - baseline
    top = int(height.argmax())
    ends = []
    for flank in (slice(top, None, -1), slice(top, None)):
        below = np.flatnonzero(height[flank] < height[top] / 2)
        if not below.size or height[top] <= 0:
            return np.nan
        pair = [below[0], below[0] - 1]
        ends.append(np.interp(height[top] / 2, height[flank][pair], position[flank][pair]))
    return float(abs(ends[1] - ends[0]))


def undershoot(profile: xr.DataArray, baseline: float = 0.0) -> float:
    """Return how far a profile dips below `baseline`, as a share of its peak."""
    return max(0.0, float((baseline - profile.min()) / (profile.max() - baseline)))
