"""The whole analysis, step by step."""

from typing import Any

import numpy as np
import xarray as xr

from . import __version__, imaging, measure
from ._support.errors import InputError
from ._support.labels import as_attrs, length_unit, steps, warn
from ._support.workers import workers
from .calibration import given_psf, given_shifts
from .correlation import gap_histogram
from .correlation.plan import FALLBACK_DELAY_US, settle
from .correlation.survey import survey
from .imaging.registration import SMALLEST
from .imaging.reweighting import PAPER_EPSILON
from .measure import cautions
from .measure.metrics import FEWEST_DETECTORS
from .result import FORMAT_VERSION
from .scan import Scan
from .settings import Settings


def correlate(
    scan: Scan,
    settings: Settings | None = None,
    *,
    mask: xr.DataArray | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    **changes: Any,
) -> xr.Dataset:
    """Gate, bin, filter and correlate a point measurement or a scan, and judge its blinking.

    Parameters
    ----------
    settings : Settings, optional
        Any of them can also be given by name, as in ``correlate(scan, bin_us=5)``.
    mask : xarray.DataArray (y, x) of bool, optional
        Sum the curves over these pixels only.
    threads, scheduler
        As for `workers`.

    Returns
    -------
    xarray.Dataset
        `correlation` and `autocorrelation` (delay), summed over pixels and used detectors, in
        counts² per bin²; `counts` (detector, y, x); `used`; and more (see docs/results.md).
    """
    used, notes = _settle(scan, settings, changes)
    if scan.images is not None:
        raise InputError(
            f"{scan.name}: images with no time axis cannot be correlated. Use reconstruct."
        )
    if mask is not None and (mask.shape != scan.shape or not mask.any()):
        raise InputError(f"{scan.name}: the mask must mark some pixels of a {scan.shape} grid.")
    with workers(threads, scheduler):
        data = _survey(scan, used, notes, mask)
    _judge(data)
    return data


def reconstruct(
    scan: Scan,
    settings: Settings | None = None,
    *,
    threads: int | None = None,
    scheduler: Any = None,
    **changes: Any,
) -> xr.Dataset:
    """Form a scan's CLSM, ISM, SOFISM and Fourier-reweighted SOFISM images.

    Parameters
    ----------
    settings : Settings, optional
        Any of them can also be given by name, as in ``reconstruct(scan, method="paper")``.
    threads, scheduler
        As for `workers`.

    Returns
    -------
    xarray.Dataset
        `clsm`, `ism`, `sofism`, `sofism_error` and `sofism_fr` (y, x), all that `correlate`
        gives, and more (see docs/results.md). The attributes hold every setting as it was used,
        the verdict and the warnings.
    """
    used, notes = _settle(scan, settings, changes)
    if scan.is_point:
        raise InputError(
            f"{scan.name}: it has no scan markers, so it is a point measurement and holds no "
            "image. Use correlate; or, if it is a scan, check the markers' cables and ids."
        )
    with workers(threads, scheduler):
        shift, psf = given_shifts(scan, used), given_psf(scan, used)
        result = _survey(scan, used, notes)
        _add_shifts(result, shift)
        if "correlation" not in result:
            return _without_sofism(scan, result)
        drift = _add_drift(result)
        max_delay_us, decays = _choose_delays(scan, result)
        images = imaging.form_images(
            scan,
            result,
            result["shift"],
            max_delay_us,
            decays=decays,
            drift=drift,
            order=used["order"],
        )
    result.update(images)
    _add_reweighted(result, psf)
    _judge(result)
    _add_resolution(result)
    return result


def _settle(
    scan: Scan, settings: Settings | None, changes: Any
) -> tuple[dict[str, Any], list[str]]:
    if not isinstance(scan, Scan):
        raise InputError(f"Expected a Scan, not a {type(scan).__name__}. Get one from read(path).")
    return settle(scan, (settings or Settings()).replace(**changes))


def _survey(scan: Scan, used: dict[str, Any], notes: list[str], mask: Any = None) -> xr.Dataset:
    """Count and correlate, record where the data came from, and warn of what is odd about them."""
    data = survey(scan, used, mask)
    origin = {
        "format_version": FORMAT_VERSION,
        "sofism_version": __version__,
        "source": scan.source,
        "inputs": "\n".join(f"{checksum}  {name}" for name, checksum in scan.inputs),
        "simulated": scan.simulated,
    }
    known = {"dwell_ms": scan.dwell_ms, "step_nm": scan.step_nm and scan.step_nm[1]}
    given = {name: value for name, value in scan.read_with.items() if value is not None}
    data.attrs = as_attrs(known | given | origin) | data.attrs
    warn(data, [*scan.notes, *notes, *cautions.mirrored_lines(data)])
    if scan.images is None:
        warn(data, cautions.exposure(data))
    if "correlation" in data and not scan.native_bin_ps:
        warn(data, cautions.crosstalk(gap_histogram(scan.sampled(3), longest_ns=300), data))
    return data


def _add_shifts(result: xr.Dataset, given: xr.DataArray | None) -> None:
    if given is not None:
        shift = given - given.sel(detector=result.attrs["centre"], drop=True)
        result["shift"] = (shift.dims, shift.values, given.attrs)
        result.coords.update(
            {"axis": given["axis"].values, "off_lattice": given["off_lattice"].variable}
        )
        return
    result["shift"] = imaging.measure_shifts(result, result.attrs["shift_method"])
    if min(result.sizes["y"], result.sizes["x"]) < SMALLEST:
        warn(
            result,
            ["The field is too narrow to measure shifts, so they are zero. Use shifts_from."],
        )
    if off := result["detector"].values[result["off_lattice"] & result["used"]].tolist():
        cure = "Check the channels' order, or exclude them."
        warn(result, [f"The shifts of detectors {off} do not fit the array's lattice. {cure}"])


def _without_sofism(scan: Scan, result: xr.Dataset) -> xr.Dataset:
    used, units = result["used"].values, result["counts"].attrs
    evened = scan.repeats / np.maximum(result["visits"], 1)
    moved = imaging.reassign(result.assign(counts=result["counts"] * evened), result["shift"])
    result["clsm"] = (result["counts"][used].sum("detector", dtype=float) * evened).assign_attrs(
        units
    )
    result["ism"] = moved[used].sum("detector").assign_attrs(units)
    cause = "it needs two detectors" if scan.images is None else "these images have no time axis"
    warn(result, [f"There is no SOFISM image: {cause}, so no blinking can be correlated."])
    return result


def _add_drift(result: xr.Dataset) -> xr.DataArray | None:
    """Measure the drift, and return what should be undone."""
    result.update(imaging.measure_drift(result))
    # Moving the repeats by mere noise, or by a sliver of a pixel, would only blur them.
    size = abs(result["drift"])
    matters = ((size > 4 * result["drift_error"]) & (size / steps(result) > 0.2)).any()
    result.attrs["drift_corrected"] = int(bool(result.attrs["correct_drift"] and matters))
    return result["drift"] if result.attrs["drift_corrected"] else None


def _choose_delays(scan: Scan, result: xr.Dataset) -> tuple[float, Any]:
    """Return the image's maximum delay and its weights, and record them."""
    attrs = result.attrs
    decays: Any = ()
    delay_us, bin_us = attrs["max_delay_us"], attrs["bin_us"]
    fallback_us = max(min(FALLBACK_DELAY_US, attrs["curve_us"]), bin_us)
    if delay_us == "auto" and result["used"].sum() < FEWEST_DETECTORS:
        delay_us = fallback_us
        cause = f"With fewer than {FEWEST_DETECTORS} detectors the maximum delay cannot be chosen"
        warn(result, [f"{cause}, so it is {delay_us:g} µs. Set max_delay_us for another."])
    elif attrs["delay_weights"] == "matched":
        # Weights fitted to mere noise would turn that noise into a signal.
        reach_us = fallback_us
        if measure.judge(result)["verdict"] == "blinking":
            reach_us, decays = measure.matched_weights(result)
        delay_us = reach_us if delay_us == "auto" else delay_us
    elif delay_us == "auto":
        found = measure.stability(scan, result, result["shift"]).isel(bin_us=0, drop=True)
        result.update(found[["s_pair", "s_rep"]])
        delay_us = float(found["best_delay"])
    delay_us = round(int(delay_us / bin_us + 1e-6) * bin_us, 6)
    result.attrs.update(max_delay_us=delay_us, delay_weights="matched" if decays else "flat")
    return delay_us, decays


def _add_reweighted(result: xr.Dataset, psf: xr.DataArray | None) -> None:
    attrs = result.attrs
    psf = imaging.fingerprint_psf(result, result["shift"]) if psf is None else psf
    if psf is None:
        cause = "the PSF cannot be estimated from so few detectors, or from their counts"
        warn(result, [f"There is no reweighted image: {cause}. Give a bead or psf_fwhm_nm."])
        return
    how = {"psf": psf, "form": attrs["reweighting"], "order": attrs["order"]}
    if not attrs["epsilon"]:
        by_noise = attrs["method"] == "best"
        parts = result["sofism_stretches"]
        attrs["epsilon"] = imaging.choose_epsilon(parts, **how) if by_noise else PAPER_EPSILON
    parts = imaging.reweight(result["sofism_stretches"], epsilon=attrs["epsilon"], **how)
    error = parts.std("stretch", ddof=1) * np.sqrt(parts.sizes["stretch"])
    result["sofism_fr"] = parts.sum("stretch").assign_attrs(parts.attrs)
    result["sofism_fr_error"] = error.assign_attrs(parts.attrs)
    result["psf"] = psf
    result.attrs["psf_source"] = psf.attrs["source"]
    if length_unit(result) == "nm":
        result.attrs["psf_fwhm_nm"] = round(float(psf.attrs["fwhm"]), 1)


def _add_resolution(result: xr.Dataset) -> None:
    for name in ("ism", "sofism"):
        result[f"{name}_frc"] = curve = measure.ring_correlation(result[f"{name}_stretches"])
        # Noise that sits in a few bright pixels can pass for structure, even between halves.
        real = name == "ism" or result.attrs["verdict"] == "blinking"
        result.attrs[f"{name}_resolution"] = curve.attrs["resolution"] if real else np.nan


def _judge(result: xr.Dataset) -> None:
    if "correlation" in result:
        result.attrs |= measure.judge(result)
        warn(result, cautions.contrast(result))
    if "sofism" in result:
        result.attrs["repeats_needed"] = measure.repeats_needed(result, result.attrs["target_snr"])
