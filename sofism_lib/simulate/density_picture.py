"""Read a picture that gives a sample's density of labels."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._support.errors import InputError
from .._support.labels import in_order, length_unit, steps

_MOST_PIXELS = 2048**2  # the recipe holds them all, so that the ground truth stands alone


def picture_keys(sample: dict[str, Any], beside: Path, source: str) -> dict[str, Any]:
    """Return a sample's keys, with any picture as rows of numbers. Paths start from `beside`."""
    if (picture := sample.get("picture")) is None or (
        isinstance(picture, tuple | list) and not picture
    ):
        return sample
    implied: dict[str, Any] = {"kind": "picture"}
    if isinstance(picture, str | os.PathLike):
        source = f"{source}: {os.fspath(picture)}"
        picture = _read(beside / Path(picture).expanduser(), source)
    elif isinstance(picture, xr.DataArray) and set(picture.dims) == {"y", "x"}:
        picture = in_order(picture)
        if length_unit(picture) == "nm":
            step_y, implied["picture_step_nm"] = steps(picture).tolist()
            if not np.isclose(step_y, implied["picture_step_nm"]):
                raise InputError(f"{source}: the picture's pixels are not square. Resample it.")
    try:
        values = np.asarray(picture, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or values.size > _MOST_PIXELS:
        raise InputError(
            f"{source}: the picture must be one plane of numbers, with at most 2048 × 2048 "
            "pixels. Take one plane and one channel of it, or crop it."
        )
    if not (np.isfinite(values).all() and values.min() >= 0 and values.any()):
        raise InputError(
            f"{source}: the picture is a density, so it needs some value above zero, and none "
            "that is negative or NaN. Clip it at zero."
        )
    return implied | sample | {"picture": values.tolist()}


def _read(path: Path, source: str) -> Any:
    """Return a picture's values. Colours are averaged, and what is transparent is empty."""
    import tifffile
    from matplotlib.image import imread

    try:
        if path.suffix.lower() in (".tif", ".tiff"):
            with tifffile.TiffFile(path) as file:
                values, is_colour = file.asarray(), file.series[0].axes == "YXS"
        else:
            values = imread(path)
            is_colour = values.ndim == 3
    except (OSError, ValueError, SyntaxError, IndexError) as error:  # PIL's for a broken PNG
        raise InputError(
            f"{source}: this picture cannot be read ({error}). Give a TIFF, PNG or JPEG file."
        ) from None
    if not is_colour:
        return values
    colours = 3 if values.shape[2] >= 3 else 1
    return values[..., :colours].mean(2) * values[..., colours:].prod(2)
