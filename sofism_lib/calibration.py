"""What is known of the instrument before the analysis: its shifts, its PSF and its lag."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from . import imaging
from ._engine.continuous.lines import laid_out, line_starts
from ._engine.continuous.mirror_lag import measure_lag
from ._engine.passes import count_photons, survey
from ._engine.plan import Plan, pixel_us, settle, timing_of
from ._support.errors import InputError
from ._support.labels import in_order, length_unit, warn
from .imaging.reassignment import ism_image
from .io import read
from .result import open_result
from .scan import Scan

_OF_THE_INSTRUMENT = ("clock_mhz", "ids", "channels")


def given_shifts(scan: Scan, plan: Plan) -> xr.DataArray | None:
    """Return the shifts that `shifts_from` names, if it does."""
    if not (path := plan.shifts_from):
        return None
    shift = _measured(path, scan, plan)["shift"]
    if set(shift["detector"].values) != set(scan.layout.ids):
        raise InputError(
            f"{path}: its {shift.sizes['detector']} detectors are not the {len(scan.layout.ids)} "
            f"of {scan.name}. Take shifts from a scan with the same array."
        )
    shift = shift.sel(detector=list(scan.layout.ids))
    return shift.drop_vars(["element_y", "element_x"], errors="ignore")


def given_psf(scan: Scan, plan: Plan) -> xr.DataArray | None:
    """Return the ISM PSF from `bead` or, failing that, from `psf_fwhm_nm`, if either is given."""
    if plan.bead:
        ism = _bead_image(plan.bead, scan, plan)
        try:
            return imaging.bead_psf(ism)
        except InputError as error:
            raise InputError(f"{plan.bead}: {error}") from None
    if not plan.psf_fwhm_nm:
        return None
    if not scan.step_nm:
        raise InputError(f"{scan.name}: psf_fwhm_nm needs the pixel size. Give step_nm as well.")
    return imaging.gaussian_psf(plan.psf_fwhm_nm)


def with_lag(scan: Scan, plan: Plan) -> Plan:
    """Return the plan with the lag of a sweep that runs both ways, unless it has one already."""
    if plan.beam != "swept" or plan.lag_us is not None:
        return plan
    lines = laid_out(scan, plan)
    _, present, backward = line_starts(lines)
    if not backward.any():
        return plan
    image = count_photons(lines, timing_of(lines, plan)).sum(0) / np.maximum(lines.visits, 1)
    lag = measure_lag(image * lines.repeats, backward.sum(0) > present.sum(0) / 2)
    if not lag.earned:
        return plan.replace(lag_us=0.0)
    lag_us = round(lag.pixels * pixel_us(scan), 3)
    note = (
        f"The mirror lags its markers by {lag_us:.3g} µs ({lag.pixels:.2f} ± {lag.error:.2f} "
        "pixels), which set odd and even lines apart. That was corrected; lag_us sets another."
    )
    return plan.replace(lag_us=lag_us, notes=(*plan.notes, note))


def _bead_image(path: Path, scan: Scan, plan: Plan) -> xr.DataArray:
    """Return a bead's ISM image, from the detectors that the plan names and does not exclude."""
    found = _measured(path, scan, plan, plan.detectors)
    ids, used = found["detector"].values, found["used"].values
    if set(ids) != set(scan.layout.ids):
        return found["ism"]
    wanted = used if plan.detectors is None else np.isin(ids, plan.detectors)
    wanted = wanted & ~np.isin(ids, plan.exclude)
    if (wanted == used).all():
        return found["ism"]
    return ism_image(found.assign(used=("detector", wanted)), found["shift"])  # a stored result


def _measured(
    path: Path, scan: Scan, plan: Plan, detectors: Sequence[int] | None = None
) -> xr.Dataset:
    """Return `shift` and `ism` from a result, or measure them on a scan, with these detectors."""
    found = open_result(path)
    if found is None:
        other = _read_like(path, scan)
        own = settle(other, method=plan.method)
        if set(other.layout.ids) == set(scan.layout.ids):  # or the numbers mean other detectors
            chosen = own.detectors if detectors is None else detectors
            own = own.replace(exclude=sorted({*own.exclude, *plan.exclude}), detectors=chosen)
        found, notes = survey(other, with_lag(other, own))
        warn(found, [f"{path}: {note}" for note in notes])
        if not other.is_point:
            found["shift"] = imaging.measure_shifts(found, plan.shift_method)
            found["ism"] = ism_image(found, found["shift"])
    if "shift" not in found or not np.isfinite(found["shift"]).all():
        raise InputError(f"{path}: it holds no image. Give a scan, or a result of reconstruct.")
    if length_unit(found) != ("nm" if scan.step_nm else "pixels"):
        raise InputError(
            f"{path}: only one of this and {scan.name} has a known pixel size. Give step_nm for "
            "both, with a scan.toml beside each."
        )
    return in_order(found)


def _read_like(path: Path, scan: Scan) -> Scan:
    """Read a scan on its own or, if it needs telling, with the instrument's options of `scan`."""
    try:
        return read(path)
    except InputError as error:
        try:
            return read(path, **{key: scan.read_with.get(key) for key in _OF_THE_INSTRUMENT})
        except InputError:
            raise error from None
