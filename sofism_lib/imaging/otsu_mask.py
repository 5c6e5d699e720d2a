"""Where an image's features lie, by Otsu's threshold."""

import numpy as np
import xarray as xr

_FLAT = 1e-9  # of an image's values; a smaller range is rounding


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
