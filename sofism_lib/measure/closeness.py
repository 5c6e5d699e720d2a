"""How close an image comes to a known sample."""

import numpy as np
import xarray as xr
from scipy import ndimage

from .._support.errors import InputError
from .._support.labels import in_order
from .._support.pixels import finite_pixels

_BLURS_PX = np.arange(0, 3, 0.02)


def image_error(image: xr.DataArray, truth: xr.DataArray, edge_px: int = 4) -> float:
    """Return √(1 − r²), with r the correlation between an image and the truth.

    That is the share of the truth's contrast that the image gets wrong. The image is first given
    the Gaussian blur that suits it best, so none is punished for being sharper than the truth.

    Parameters
    ----------
    image, truth : xarray.DataArray (y, x)
        On the same pixels, in any units.
    edge_px : int
        So many pixels along each edge are left out.
    """
    values, true = (finite_pixels(in_order(one, "y", "x")) for one in (image, truth))
    inside = tuple(slice(edge_px, size - edge_px) for size in true.shape)
    if values.shape != true.shape or edge_px < 0 or not true[inside].size or not true[inside].std():
        raise InputError(
            f"The image has {values.shape} pixels and the truth {true.shape}. They must have the "
            f"same, and the truth some contrast inside an edge of {edge_px}."
        )
    if not values[inside].std():
        return 1.0
    blurred = (ndimage.gaussian_filter(values.astype(float), blur) for blur in _BLURS_PX)
    best = max(np.corrcoef(one[inside].ravel(), true[inside].ravel())[0, 1] for one in blurred)
    return float(np.sqrt(1 - np.clip(best, 0, 1) ** 2))
