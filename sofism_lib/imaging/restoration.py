"""Restore the sample in focus from the elements' counts and their correlations together.

Two independent halves of the data are fitted side by side, by `layers.py`. The fit goes on while
each predicts the other better. What they agree on is the image, and their difference its error.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from .._support.errors import InputError
from .._support.labels import in_order, length_unit, ordered_like, steps, warn
from .._support.pixels import finite_pixels
from .._support.workers import with_progress
from ..optics.psf import FWHM_PER_SIGMA, STATED_SOURCES
from .grain import agreed
from .halves import split_counts, sum_and_noise
from .layers import LAYERS, Array, Blur, Correlations, Fit, Model
from .psf_estimates import FEWEST_DETECTORS
from .registration import SMALLEST
from .scan_psf import measure_psf

JOINT, COUNTS_ALONE = "counts and correlations", "counts alone"

_MOST_STEPS = 120  # later ones gain under 2 %
# The first steps fit the counts alone, which then say what the correlations should show.
_COMPARED_AT = (20, 50, 120)
# The mean of the halves has half their noise, and so is best some time after they are.
_PAST_THE_BEST, _LEAST_PAST_THE_BEST = 2.0, 4
_SHOWN_SIGMAS = 0.3  # the image's last blur, in the PSF's σ; finer detail is only the fit's grain
_LEAST_SHOWN_PX = 0.65  # a sharper line would change in brightness as it crosses the pixels
_NARROWEST_PX = 0.2  # a Gaussian of this σ lies within one pixel
_CORRELATION_WEIGHT = 0.5  # SOFISM's neighbouring pixels share their noise, so each counts less

_CLEAR = 4.0  # standard errors, by which the correlations must differ from the counts
_UNLIKE = 1.5  # and the factor; emitters differ somewhat in brightness and focus
_STEADY = 0.25  # of the usual correlation; a part with less does not blink
_WORTH_A_WARNING = 0.05  # of the light in focus


class _Comparison(NamedTuple):
    """The correlations, held against the counts."""

    halves: list[Correlations]
    steady_share: float  # of the light in focus


def restore(
    result: xr.Dataset, psf: xr.DataArray | None = None, *, correlations: bool = True
) -> xr.Dataset:
    """Fit one non-negative sample in focus to a result's counts and correlations.

    Parameters
    ----------
    result : xarray.Dataset
        From `reconstruct`, or opened from a result.nc. No photons are needed.
    psf : xarray.DataArray (radius,), optional
        The ISM PSF, in the unit of y and x. Default: the result's if it is from a bead or a
        stated width, or else `measure_psf`.
    correlations : bool
        False fits the counts alone, as is done anyway where nothing blinks.

    Returns
    -------
    xarray.Dataset
        A copy with `restored` and `restored_error` (y, x), in the unit of `ism`, and with the
        attributes `restored_from`, `restored_steps` and `haze_share`. If the scan allows no
        restoration, they are absent, and the attribute `warnings` says why.

    Examples
    --------
    >>> import sofism_lib as sf
    >>> result = sf.reconstruct(sf.simulate.scan("filament", repeats=1), restore=False)
    >>> sf.imaging.restore(result).restored_from
    'counts and correlations'
    """
    held = getattr(result, "variables", ())
    if lacking := [name for name in ("counts", "used", "visits", "shift") if name not in held]:
        raise InputError(f"These data have no '{lacking[0]}'. Pass a whole result of reconstruct.")
    data = in_order(result, "detector", "y", "x")
    finite_pixels(data["counts"])
    if psf is None:
        is_stated = "psf" in data and data["psf"].attrs.get("source") in STATED_SOURCES
        psf = data["psf"] if is_stated else measure_psf(data, data["shift"])
    elif "fwhm" not in psf.attrs or psf["radius"].attrs.get("units") != length_unit(data):
        raise InputError(
            f"The PSF must have a width in {length_unit(data)}, as the image has. Make one with "
            "gaussian_psf or bead_psf."
        )

    restored = result.drop_vars(["restored", "restored_error"], errors="ignore")
    outdated = ("restored_from", "restored_steps", "haze_share")
    restored.attrs = {key: value for key, value in result.attrs.items() if key not in outdated}
    data = data.isel(detector=data["used"].values)
    if (obstacle := _obstacle(data, psf)) or psf is None:
        _warn_once(restored, f"There is no restored image: {obstacle}.")
        return restored

    blinks = data.attrs.get("verdict") == "blinking" and data.attrs.get("order") == 2
    sigma = psf.fwhm / FWHM_PER_SIGMA
    images, found, steady_share = _restore(data, sigma, correlations and blinks)
    about = data["counts"].attrs | {"psf_fwhm": psf.fwhm, "psf_source": psf.attrs.get("source", "")}
    for name, values in images.items():
        image = xr.DataArray(values, {axis: data[axis] for axis in "yx"}, ("y", "x"))
        restored[name] = ordered_like(image, result).assign_attrs(about)
    if steady_share > _WORTH_A_WARNING:
        _warn_once(
            restored,
            f"Part of the sample does not blink: about {steady_share:.0%} of the light in focus. "
            "SOFISM lacks that part; the restored image keeps it, from the counts alone.",
        )
    return restored.assign_attrs(found)


def _warn_once(result: xr.Dataset, note: str) -> None:
    if note not in result.attrs.get("warnings", ""):
        warn(result, [note])


def _obstacle(data: xr.Dataset, psf: xr.DataArray | None) -> str:
    """Return why there can be no restoration, if there is a reason."""
    shape = np.array(data["visits"].shape)
    if shape.min() < SMALLEST:
        return f"it needs {SMALLEST} pixels along each axis"
    if psf is None:
        return f"it needs the PSF's width, {_why_no_psf(data)}. Give a bead or psf_fwhm_nm"
    if psf.fwhm > (shape * steps(data)).max():
        return "the PSF is wider than the field"
    if not data["counts"].values.sum() > 0:
        return "there is no light"
    return ""


def _why_no_psf(data: xr.Dataset) -> str:
    if (count := data.sizes["detector"]) < FEWEST_DETECTORS:
        return (
            f"which shows only on {FEWEST_DETECTORS} or more detectors, and this scan has {count}"
        )
    if not data["shift"].values.any():
        return "which follows from the shifts, and this scan is too dim or too even to show them"
    return "and the light on the detectors forms no spot"


def _restore(
    data: xr.Dataset, sigma: float, joint: bool
) -> tuple[dict[str, Array], dict[str, Any], float]:
    """Return the images, the attributes, and the share of the light in focus that is steady."""
    sigma_px = np.maximum(sigma / steps(data), _NARROWEST_PX)
    halves, shares = split_counts(data, sigma)
    has_rings = len(halves[0].counts) > 1  # without them, nothing tells haze from focus
    model = Model(data["visits"].shape, sigma_px, shares, LAYERS if has_rings else LAYERS[:1])
    fits = [Fit(model, half) for half in halves]
    comparison, misfits = None, []
    for step in with_progress(range(1, _MOST_STEPS + 1), "restoring"):
        for fit in fits:
            fit.step()
        misfits.append(fits[0].misfit(halves[1]) + fits[1].misfit(halves[0]))
        if step > _PAST_THE_BEST * np.argmin(misfits) + _LEAST_PAST_THE_BEST:
            break
        if joint and step in _COMPARED_AT and (comparison := _compare(data, fits, sigma_px)):
            for fit, half in zip(fits, comparison.halves, strict=True):
                fit.add(half)

    show = Blur(model.grids[0], model.shape, np.maximum(_SHOWN_SIGMAS * sigma_px, _LEAST_SHOWN_PX))
    one, other = (show(fit.layers[0]).astype(float) for fit in fits)
    # One difference is a poor measure of an error, so its neighbours have a say.
    variance = ndimage.gaussian_filter((one - other) ** 2 / 4, sigma_px / 2)
    layers = _mean_layers(fits)
    in_focus = model.ism(layers[0]).sum() / model.counts(layers).sum()
    found = {
        "restored_from": JOINT if comparison else COUNTS_ALONE,
        "restored_steps": len(misfits),
        "haze_share": round(max(1 - float(in_focus), 0.0), 3),
    }
    images = {"restored": agreed(one, other, sigma_px), "restored_error": np.sqrt(variance)}
    return images, found, comparison.steady_share if comparison else 0.0


def _mean_layers(fits: list[Fit]) -> list[Array]:
    return [(a + b) / 2 for a, b in zip(fits[0].layers, fits[1].layers, strict=True)]


def _compare(data: xr.Dataset, fits: list[Fit], sigma_px: Array) -> _Comparison | None:
    """Scale the correlations to the counts, and drop them where the two contradict each other."""
    model, stretches = fits[0].model, data["sofism_stretches"].values
    layers = _mean_layers(fits)
    # Over a PSF's width, it does not matter that the fit is not yet sharp.
    expected = ndimage.gaussian_filter(model.sofism(layers[0]), sigma_px)
    parts = ndimage.gaussian_filter(stretches, sigma_px, axes=(1, 2))
    measured = parts.sum(0)
    error = np.sqrt(ndimage.gaussian_filter(len(parts) * parts.var(0, ddof=1), sigma_px))

    # The usual ratio is that of the part that blinks, so the signal weights its median.
    say = np.maximum(measured, 0) * expected
    if not say.any():
        return None
    scale = np.quantile(measured / expected, 0.5, weights=say, method="inverted_cdf")
    expected = expected * scale
    is_clear = abs(measured - expected) > _CLEAR * error
    is_unlike = is_clear & ((measured * _UNLIKE < expected) | (measured > _UNLIKE * expected))
    is_steady = is_clear & (measured < _STEADY * expected)
    near = 2 * np.ceil(sigma_px).astype(int) + 1
    trusted = ~ndimage.maximum_filter(is_unlike, near) & (fits[0].half.seen[0] > 1 - 1e-3)

    variance = ndimage.gaussian_filter(data["sofism_error"].values ** 2, sigma_px) / scale**2
    # The fit takes the counts for Poisson's. As far as blinking shakes them more, they count less.
    counts = data["ism_stretches"].values
    excess = max(len(counts) * counts.var(0, ddof=1).sum() / counts.sum(), 1)
    weight = np.zeros(variance.shape, np.float32)
    np.divide(_CORRELATION_WEIGHT * excess, variance, out=weight, where=trusted & (variance > 0))
    image, noise = np.array(sum_and_noise(stretches / scale), np.float32)
    focus = model.ism(layers[0])
    halves = [Correlations(image + noise, weight), Correlations(image - noise, weight)]
    return _Comparison(halves, float(focus[is_steady].sum() / focus.sum()))
