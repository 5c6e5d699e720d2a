"""Small helpers for the coordinates and attributes of our xarray objects."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .errors import log

AXES = ["y", "x"]


def steps(image: xr.DataArray | xr.Dataset) -> NDArray[np.float64]:
    """Return the pixel size along y and x, in the coordinates' unit."""
    return np.array(
        [
            float(axis[1] - axis[0]) if axis.size > 1 else axis.attrs.get("step", 1.0)
            for axis in (image["y"], image["x"])
        ]
    )


def length_unit(image: xr.DataArray | xr.Dataset) -> str:
    """Return "nm", or "pixels" where the step is not known."""
    return str(image["x"].attrs.get("units", "pixels"))


def lattice(data: xr.DataArray | xr.Dataset) -> NDArray[np.float64] | None:
    """Return the elements' positions as (detector, 2) in pitches, if they are known."""
    if "element_y" not in data.coords:
        return None
    return np.stack([data["element_y"].values, data["element_x"].values], axis=1)


def as_attrs(values: Mapping[str, Any]) -> dict[str, Any]:
    """Turn settings into what NetCDF can hold: a switch is 0 or 1, and "not given" is ""."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return np.array(value) if len(value) else ""
        if isinstance(value, bool | np.bool_):
            return int(value)
        if isinstance(value, int | float | np.number):
            return value
        # A file's name may hold bytes that are not text.
        return "" if value is None else str(value).encode(errors="backslashreplace").decode()

    return {name: plain(value) for name, value in values.items()}


def warn(data: xr.Dataset, notes: Iterable[str]) -> None:
    """Log each note and add it, as one line, to the dataset's `warnings`."""
    lines = data.attrs.get("warnings", "").splitlines()
    for note in notes:
        lines.append(" ".join(as_attrs({"": note})[""].splitlines()))
        log.warning("%s", lines[-1])
    data.attrs["warnings"] = "\n".join(lines)
