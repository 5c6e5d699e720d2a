"""The steps of `reference.py` on the fast path, with errors and a verdict on whether it blinks.

The reference bins every dwell into an array that is nearly all zeros. Here the photons stay a
list, and are used twice: once for the counts and curves, from which the shifts and delays follow,
and once for the images.

``method="paper"`` gives the reference's images. The default, "best", departs from them where that
measured better (see docs/method.md): it finds the shifts more robustly, undoes drift, weights each
delay by its signal, measures the PSF on the scan, takes ε from the noise, and adds a restored
image.

Continuous scanning is correlated along each line, not within each dwell: see `_engine/plan.py`.

Errors come from *stretches*: the time on each pixel is cut into eight, each part makes an image of
its own, and these add up to the whole. Their scatter shows the noise.
"""

from typing import Any

import numpy as np
import xarray as xr

from . import imaging, measure
from ._diagnostics import cautions
from ._diagnostics.cautions import skipped_corrections
from ._diagnostics.intensity_spectra import measure_spectra
from ._diagnostics.unlike_repeats import unlike_repeats
from ._diagnostics.verdict import blinking_in, laser_noise
from ._engine.passes import Delays, sum_pairs, survey
from ._engine.photons import PhotonCache
from ._engine.plan import Plan, settle
from ._support.errors import InputError
from ._support.labels import lattice, length_unit, mask_on, warn
from ._support.workers import one_blas_thread, workers
from .calibration import given_psf, given_shifts, with_lag
from .imaging.reassignment import ism_image
from .measure.delays import choose_delays, usual_delays
from .result import origin_of
from .scan import Scan
from .settings import PAPER_EPSILON, Settings

Findings = dict[str, Any]  # what the photons decided, for the result's attributes


def reconstruct(
    scan: Scan,
    settings: Settings | None = None,
    *,
    threads: int | None = None,
    scheduler: Any = None,
    **changes: Any,
) -> xr.Dataset:
    """Form a scan's CLSM, ISM, SOFISM, Fourier-reweighted SOFISM and restored images.

    Parameters
    ----------
    scan : Scan
        From `read`, `from_events`, `from_binned` or `simulate.scan`.
    settings : Settings, optional
        How to analyse it.
    threads, scheduler
        Who does the work, as for `workers`.
    **changes
        Any of the settings by name, as in ``reconstruct(scan, method="paper")``.

    Returns
    -------
    xarray.Dataset
        `clsm`, `ism`, `sofism`, `sofism_error`, `sofism_fr` and `restored` (y, x), all that
        `correlate` gives, and more (see docs/results.md). The attributes hold every setting as it
        was used, the verdict and the warnings.

    Examples
    --------
    >>> import sofism_lib as sf
    >>> result = sf.reconstruct(sf.simulate.scan("filament", pixels=(8, 20), repeats=1))
    >>> result.sofism.shape, result.verdict
    ((8, 20), 'blinking')
    """
    plan = settle(scan, settings, **changes)
    if scan.is_point:
        raise InputError(
            f"{scan.name}: it has no scan markers, so it is a point measurement and holds no "
            "image. Use correlate; or, if it is a scan, check the markers' cables and ids."
        )
    with workers(threads, scheduler), one_blas_thread():
        known_shift, known_psf = given_shifts(scan, plan), given_psf(scan, plan)
        plan = with_lag(scan, plan)
        # First pass: gate, bin_counts, highpass, Eqs. 1 and S4; and the choice of detectors.
        cache = PhotonCache()
        result = _correlate(scan, plan, cache=cache)
        shift = _measure_shifts(plan, result, known_shift)  # Eqs. S5 to S8
        if "correlation" not in result:
            _without_sofism(scan, result)
        else:
            drift = _measure_drift(plan, result)
            delays = choose_delays(scan, plan, result, shift)  # for the paper, Eqs. S11 to S13
            # Second pass: the same steps for each pair and pixel, then Eq. 2; and CLSM and ISM.
            result.update(sum_pairs(scan, plan, result, shift, delays, drift, cache=cache))
            cache.clear()
            result.attrs |= {
                "drift_corrected": int(drift is not None),
                "max_delay_us": delays.last_us,
                "delay_weights": "matched" if delays.decays else "flat",
            }
            result.attrs |= _judge(scan, plan, result)
        result.attrs["notes"] = skipped_corrections(plan, result)
        result.attrs |= _measure_psf(plan, result, known_psf)
        if "sofism" in result:
            result.attrs |= _reweight(plan, result)  # Eq. 3
        # The paper's estimate of the PSF is too rough for `restore`, which then makes its own.
        psf = result.get("psf") if plan.method == "best" else None
        return imaging.restore(result, psf) if plan.restore else result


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
    scan, settings, threads, scheduler, **changes
        As for `reconstruct`.
    mask : xarray.DataArray (y, x) of bool, optional
        Sum the curves over these pixels only.

    Returns
    -------
    xarray.Dataset
        `correlation` and `autocorrelation` (delay), summed over pixels and used detectors, in
        counts² per bin²; the same normalised as in FCS, `g_cross` and `g_auto` (log_delay), with
        errors; `counts` (detector, y, x); `used`; and more (see docs/results.md).

    Examples
    --------
    >>> import sofism_lib as sf
    >>> data = sf.correlate(sf.simulate.scan("af647_sparse", repeats=10), bin_us=5)
    >>> data.delay[:3].values
    array([ 0.,  5., 10.])
    """
    plan = settle(scan, settings, **changes)
    if scan.images is not None:
        raise InputError(
            f"{scan.name}: images with no time axis cannot be correlated. Use reconstruct."
        )
    with workers(threads, scheduler), one_blas_thread():
        plan, cache = with_lag(scan, plan), PhotonCache()
        data = _correlate(scan, plan, mask, cache)
        if "correlation" not in data:
            return data
        if not scan.is_point and blinking_in(data).has_signal:
            data.attrs["laser_noise"] = _test_for_laser_noise(scan, plan, data, mask, cache)
    return data.assign_attrs(_judge(scan, plan, data))


def _correlate(
    scan: Scan, plan: Plan, mask: xr.DataArray | None = None, cache: PhotonCache | None = None
) -> xr.Dataset:
    """Pass over the photons for counts and curves, and warn of what is odd about them."""
    inside = None if mask is None else mask_on(mask, scan.coords, scan.name)
    data, notes = survey(scan, plan, inside, cache)
    if "autocorrelation" in data:
        data.update(measure_spectra(scan, plan, data, cache))
    data.attrs = origin_of(scan) | data.attrs
    if unlike := unlike_repeats(data):
        data.attrs["unlike_share"] = unlike.share
        notes = [unlike.warning, *notes]
    warn(data, [*notes, *scan.notes, *plan.notes, *cautions.about_photons(scan, plan, data)])
    return data


def _test_for_laser_noise(
    scan: Scan, plan: Plan, data: xr.Dataset, mask: xr.DataArray | None, cache: PhotonCache
) -> bool:
    """Hold far pairs against near ones, which `reconstruct` does as it forms the images."""
    if lattice(data) is None:
        return False
    inside = None if mask is None else mask_on(mask, scan.coords, scan.name)
    plan, data = plan.replace(order=2), data.copy()
    shift = data["shift"] = imaging.measure_shifts(data, plan.shift_method)

    def test(part: Scan, delays: Delays) -> bool | None:
        pairs = sum_pairs(part, plan, data, shift, delays, mask=inside, cache=cache)
        return laser_noise(data.assign(pairs[["pair_signal", "pair_light"]]))

    # The first repeat is usually enough to clear a scan, but only the whole can condemn it.
    if plan.beam == "stepped" and test(scan.first_repeat(), usual_delays(scan, plan)) is False:
        return False
    return bool(test(scan, choose_delays(scan, plan, data, shift)))


def _measure_shifts(plan: Plan, result: xr.Dataset, known: xr.DataArray | None) -> xr.DataArray:
    """Add ν to the result, and return it."""
    if known is None:
        result["shift"] = imaging.measure_shifts(result, plan.shift_method)
    else:  # the other scan may have had another centre
        result["shift"] = known.copy(data=known - known.sel(detector=result.centre, drop=True))
    warn(result, cautions.about_shifts(result, is_given=known is not None))
    return result["shift"]


def _without_sofism(scan: Scan, result: xr.Dataset) -> None:
    """Add the two images that need no correlation."""
    counts = result["counts"] * (scan.repeats / np.maximum(result["visits"].values, 1))
    result["clsm"] = counts[result["used"].values].sum("detector")
    result["ism"] = ism_image(result.assign(counts=counts), result["shift"])
    result["clsm"].attrs = result["ism"].attrs = result["counts"].attrs
    cause = "it needs two detectors" if scan.images is None else "these images have no time axis"
    if scan.images is not None or result["used"].sum() == 1:  # a sweep has given its own reason
        warn(result, [f"There is no SOFISM image: {cause}, so no blinking can be correlated."])


def _measure_drift(plan: Plan, result: xr.Dataset) -> xr.DataArray | None:
    """Add the sample's drift to the result, and return it if it should be undone."""
    result.update(imaging.measure_drift(result))
    return result["drift"] if plan.correct_drift and result["drift"].earned else None


def _measure_psf(plan: Plan, result: xr.Dataset, known: xr.DataArray | None) -> Findings:
    """Add the ISM PSF. The paper measures it on a bead; without one, the scan has to show it."""
    estimate = imaging.measure_psf if plan.method == "best" else imaging.fingerprint_psf
    psf = estimate(result, result["shift"]) if known is None else known
    if psf is None:
        return {}
    result["psf"] = psf
    found = {"psf_source": psf.source}
    if length_unit(result) == "nm":
        found["psf_fwhm_nm"] = round(float(psf.fwhm), 1)
        if "fwhm_error" in psf.attrs:
            found["psf_fwhm_error_nm"] = round(float(psf.fwhm_error), 1)
    return found


def _reweight(plan: Plan, result: xr.Dataset) -> Findings:
    """Add the reweighted image and its error. Each stretch is reweighted, for their scatter."""
    if (psf := result.get("psf")) is None:
        cause = "the PSF cannot be estimated from so few detectors, or from their counts"
        warn(result, [f"There is no reweighted image: {cause}. Give a bead or psf_fwhm_nm."])
        return {}
    parts, epsilon = result["sofism_stretches"], plan.epsilon or PAPER_EPSILON
    if plan.method == "best" and not plan.epsilon:
        epsilon = imaging.choose_epsilon(parts, psf, plan.reweighting, plan.order)
    parts = imaging.reweight(parts, psf, epsilon, plan.reweighting, plan.order)
    error = parts.std("stretch", ddof=1) * np.sqrt(parts.sizes["stretch"])
    result["sofism_fr"] = parts.sum("stretch").assign_attrs(parts.attrs)
    result["sofism_fr_error"] = error.assign_attrs(parts.attrs)
    return {"epsilon": epsilon}


def _judge(scan: Scan, plan: Plan, result: xr.Dataset) -> Findings:
    """Test for blinking and, where there are images, measure how fine a detail they show."""
    blinking, found = blinking_in(result), measure.judge(result)
    found["laser_noise"] = int(blinking.common and blinking.has_signal)
    warn(result, cautions.about_contrast(scan, plan, result, blinking))
    if "sofism" in result:
        # Fourier ring correlation: down to what detail do halves of the stretches agree?
        result["ism_frc"] = measure.ring_correlation(result["ism_stretches"])
        result["sofism_frc"] = measure.ring_correlation(result["sofism_stretches"])
        found["repeats_needed"] = measure.repeats_needed(result, plan.target_snr)
        found["ism_resolution"] = result["ism_frc"].resolution
        # Noise that sits in a few bright pixels can pass for structure, even between halves.
        found["sofism_resolution"] = result["sofism_frc"].resolution if blinking.found else np.nan
    return found
