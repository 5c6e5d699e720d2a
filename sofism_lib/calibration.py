"""Shifts and a PSF taken from other files: an earlier result, or a bead's scan."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from . import imaging
from ._support.errors import InputError
from ._support.labels import length_unit
from .correlation.plan import settle
from .correlation.survey import survey
from .io import read
from .result import open_result
from .scan import Scan
from .settings import Settings


def given_shifts(scan: Scan, settings: Mapping[str, Any]) -> xr.DataArray | None:
    """Return the shifts that `shifts_from` names, if it does."""
    if not (path := settings["shifts_from"]):
        return None
    shift = _measured(path, scan, settings)["shift"]
    if list(shift["detector"]) != list(scan.layout.ids):
        raise InputError(
            f"{path}: its {shift.sizes['detector']} detectors are not the {len(scan.layout.ids)} "
            f"of {scan.name}. Take shifts from a scan with the same array."
        )
    return shift


def given_psf(scan: Scan, settings: Mapping[str, Any]) -> xr.DataArray | None:
    """Return the ISM PSF from `bead` or, failing that, from `psf_fwhm_nm`, if either is given."""
    if path := settings["bead"]:
        ism = _measured(path, scan, settings)["ism"]
        try:
            return imaging.bead_psf(ism)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    if settings["psf_fwhm_nm"] and not scan.step_nm:
        raise InputError(f"{scan.name}: psf_fwhm_nm needs the pixel size. Give step_nm as well.")
    return imaging.gaussian_psf(settings["psf_fwhm_nm"]) if settings["psf_fwhm_nm"] else None


def _measured(path: Path, scan: Scan, settings: Mapping[str, Any]) -> xr.Dataset:
    """Return `shift` and `ism` from a result, or measure them on a scan."""
    found = open_result(path)
    if found is None:
        other = _read_like(path, scan)
        own = Settings(method=settings["method"], shift_method=settings["shift_method"])
        found = survey(other, settle(other, own)[0])
        if not other.is_point:
            found["shift"] = imaging.measure_shifts(found, settings["shift_method"])
            found["ism"] = imaging.reassign(found, found["shift"])[found["used"].values].sum(
                "detector"
            )
    if "shift" not in found or not np.isfinite(found["shift"]).all():
        raise InputError(f"{path}: it holds no image. Give a scan, or a result of reconstruct.")
    if length_unit(found) != ("nm" if scan.step_nm else "pixels"):
        raise InputError(
            f"{path}: only one of this and {scan.name} has a known pixel size. Give step_nm for "
            "both, with a scan.toml beside each."
        )
    return found


def _read_like(path: Path, scan: Scan) -> Scan:
    """Read a scan on its own or, if it needs telling, with the instrument's options of `scan`."""
    try:
        return read(path)
    except InputError as error:
        shared = {key: scan.read_with.get(key) for key in ("clock_mhz", "ids", "channels")}
        try:
            return read(path, **shared)
        except InputError:
            raise error from None
