"""A check for the steps in which every pixel of an image acts on every other."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .errors import InputError


def finite_pixels(image: xr.DataArray) -> NDArray[np.float64]:
    """Return an image's values, or refuse it: a transform would spread one NaN over all of it."""
    if holes := np.count_nonzero(~np.isfinite(image.values)):
        raise InputError(
            f"The image '{image.name}' is NaN or infinite in {holes} of its pixels. "
            "Crop them away, or fill them, as with .fillna(0)."
        )
    return image.values
