"""Read a stored calibration, and apply what it says of the detectors."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._support.errors import InputError
from .._support.labels import lattice
from ..optics.layout import rearranged
from ..scan import Scan

FILE, FORMAT_VERSION = "calibration.nc", 1
_DELAY_SAMPLES = 1000


def open_calibration(path: Path) -> xr.Dataset:
    """Return the calibration in a folder or file."""
    file = path.expanduser() / FILE if path.expanduser().is_dir() else path.expanduser()
    try:
        found = xr.load_dataset(file, engine="h5netcdf")
        version = int(found.attrs["calibration_version"])
    except (OSError, ValueError, KeyError):
        cause = "this is no readable calibration" if file.exists() else "there is no such file"
        raise InputError(
            f"{file}: {cause}. Give the folder that sofism calibrate wrote for a scan of beads."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(f"{file}: a newer version of sofism wrote it. Upgrade to read it.")
    return found


def for_scan(path: Path | None, scan: Scan) -> xr.Dataset | None:
    """Return the calibration, if there is one and it is of this scan's detectors."""
    if path is None:
        return None
    found = open_calibration(path)
    return found if found["detector"].values.tolist() == list(scan.layout.ids) else None


def settings_from(calibration: xr.Dataset) -> dict[str, float]:
    """Return those settings that the calibration could measure."""
    values = {name: float(calibration.attrs[name]) for name in ("dead_time_ns", "gate_ns")}
    return {name: value for name, value in values.items() if np.isfinite(value)}


def in_calibrated_order(scan: Scan, calibration: xr.Dataset) -> Scan:
    """Return the scan with its detectors where the calibration found them."""
    positions = lattice(calibration)
    if positions is None or scan.layout.positions is None or scan.layout.name != calibration.layout:
        return scan
    return replace(scan, layout=rearranged(scan.layout, positions))


def afterpulse_curve(calibration: xr.Dataset, bin_us: float, delays: int) -> NDArray[Any]:
    """Return what afterpulses add to the autocorrelation (delay,) of one count in each bin."""
    chance, dead_ns = calibration.afterpulsing, calibration.dead_time_ns
    if not np.isfinite(chance * dead_ns * calibration.afterpulse_ns):
        return np.zeros(delays + 1)
    waits = -np.log((np.arange(_DELAY_SAMPLES) + 0.5) / _DELAY_SAMPLES)
    late = (dead_ns + calibration.afterpulse_ns * waits) / (1e3 * bin_us)
    # A pair that lies so many bins apart falls into one of the two nearest delays.
    curve = np.maximum(1 - abs(late - np.arange(delays + 1)[:, None]), 0).mean(1)
    curve[0] *= 2
    return np.asarray(chance * curve)
