"""What the analysis would give without noise. This is truth: no photon is made from it."""

from typing import Any

import numpy as np
import xarray as xr

from ..correlation.modes import removed_modes
from ..correlation.plan import FALLBACK_DELAY_US, Plan, make_plan, settle
from ..errors import InputError
from ..scan import Scan
from ..settings import Settings
from . import detector, dyes, recipes
from .microscope import blank_scan
from .optics import INNER, LAYOUT, overlaps
from .samples import Array
from .scene import Scene, build, paint

_TIMES = ("bin_us", "trim_start_us", "trim_end_us", "highpass_hz", "curve_us", "max_delay_us")


def expected(
    source: Scan | recipes.RecipeLike, like: xr.Dataset | None = None, **settings: Any
) -> xr.Dataset:
    """Return the mean of a result over all photon seeds, with true shifts and flat delay weights.

    It includes the efficiencies, dark counts, bleaching, drift, binning and filter. It leaves out
    wobble, settling, crosstalk, afterpulsing, and what dead time and the gate take away.

    Parameters
    ----------
    source : Scan, str, path or Recipe
        A scan from `scan`, or its recipe.
    like : xarray.Dataset, optional
        A result whose settings and detectors to take.
    **settings
        Analysis settings, as for `reconstruct`. With no `max_delay_us`, 180 is taken.

    Returns
    -------
    xarray.Dataset
        `counts`, `used`, `correlation` and `autocorrelation`, and for a scan `clsm`, `ism` and
        `sofism`, all as in a result. `repeat_counts` and `repeat_correlation` show the fading.
        With other delays or weights, `sofism` scales as the weighted sum of `correlation`.
    """
    if isinstance(source, Scan):
        if source.truth is None:
            raise InputError(f"{source.name} carries no truth. Give its recipe in place of it.")
        source = recipes.Recipe.model_validate_json(source.truth.attrs["recipe_json"])
    scene = build(recipes.recipe(source))
    recipe, blank = scene.recipe, blank_scan(scene.recipe)
    if like is not None:
        taken = {name: like.attrs[name] for name in _TIMES if like.attrs.get(name, "") != ""}
        taken["correct_drift"] = bool(like.attrs.get("correct_drift"))
        settings = taken | {"detectors": like.detector[like.used > 0].values.tolist()} | settings
    chosen, _ = settle(blank, Settings(**settings))
    plan, automatic = make_plan(blank, chosen), chosen["max_delay_us"] == "auto"
    last = min(
        plan.delays, plan.delays_to(FALLBACK_DELAY_US if automatic else chosen["max_delay_us"])
    )
    hot = recipe.detector.hot_pixels if recipe.detector.hot_hz else ()
    used = np.isin(LAYOUT.ids, chosen["detectors"] or np.setdiff1d(INNER, hot))
    used &= ~np.isin(LAYOUT.ids, chosen["exclude"])

    rates, shares = dyes.relaxation(recipe)
    decay = _filtered(_binned(rates[1:], shares[0] * shares[1:], plan), plan)
    shot = _filtered(np.r_[1.0, np.zeros(plan.bins - 1)], plan)
    sums = [
        _recording(scene, n, used, plan, chosen["correct_drift"]) for n in range(len(scene.drift))
    ]
    counts, clsm, ism, sofism, cross, auto = (np.array(part) for part in zip(*sums, strict=True))
    photons = plan.bins * (recipe.acquisition.repeats if blank.is_point else 1)
    per_repeat = counts[:, used].sum(axis=(1, 2, 3))
    mean = xr.Dataset(
        {
            "counts": (("detector", "y", "x"), photons * counts.sum(axis=0)),
            "used": ("detector", used),
            "correlation": ("delay", cross.mean() * decay),
            "autocorrelation": ("delay", auto.mean() * decay + per_repeat.mean() * shot),
        },
        {
            "detector": list(LAYOUT.ids),
            "delay": ("delay", np.arange(plan.delays + 1) * plan.bin_us, {"units": "µs"}),
        },
        {name: chosen[name] for name in _TIMES} | {"max_delay_us": last * plan.bin_us},
    )
    if blank.is_point:
        return mean
    grid = zip("yx", blank.shape, strict=True)
    return mean.assign(
        clsm=(("y", "x"), photons * clsm.sum(axis=0)),
        ism=(("y", "x"), photons * ism.sum(axis=0)),
        sofism=(("y", "x"), sofism.mean(axis=0) * decay[1 : last + 1].sum()),
        repeat_counts=("repeat", photons * per_repeat),
        repeat_correlation=(("repeat", "delay"), np.outer(cross, decay)),
    ).assign_coords(
        {
            axis: (axis, recipe.acquisition.step_nm * np.arange(n), {"units": "nm"})
            for axis, n in grid
        }
    )


def _recording(scene: Scene, number: int, used: Any, plan: Plan, aligned: bool) -> list[Any]:
    """Return one recording's mean counts in a bin, and the products of counts that blink."""
    light, bin_s, still = scene.beams, plan.bin_us / 1e6, np.zeros(2)
    drift = scene.drift[number] * aligned
    peaks, on = scene.peaks_hz() * bin_s, dyes.relaxation(scene.recipe)[1][0]
    dark = detector.dark_rates_hz(scene.recipe.detector) * bin_s

    def image(element: Any, moved: Array) -> Array:
        heights, centre = on * peaks[:, element], light.shifts[element]
        return dark[element] + paint(scene, heights, light.ism, centre, number, moved)

    def product(heights: Array, centre: Array, moved: Array) -> Array:
        return paint(scene, heights, light.ism / np.sqrt(2), centre, number, moved)

    ids = np.flatnonzero(used)
    counts = np.array([image(element, still) for element in LAYOUT.ids])
    clsm = np.sum([image(i, drift) for i in ids], axis=0)
    ism = np.sum([image(i, light.shifts[i] + drift) for i in ids], axis=0)
    auto = sum(product(peaks[:, i] ** 2, light.shifts[i], still).sum() for i in ids)
    # Two images multiply to one Gaussian at their midpoint, which many pairs share.
    i, j = (ids[side] for side in np.triu_indices(len(ids), 1))
    middles = np.round((light.shifts[i] + light.shifts[j]) / 2, 3)
    sofism, cross = np.zeros(counts.shape[1:]), 0.0
    for middle in np.unique(middles, axis=0):
        a, b = (side[(middles == middle).all(axis=1)] for side in (i, j))
        heights = 2 * (peaks[:, a] * peaks[:, b] * overlaps(light, scene.places[:, 2], a, b)).sum(1)
        cross += product(heights, middle, still).sum()
        sofism += product(heights, middle, middle + drift)
    return [counts, clsm, ism, sofism, cross, auto]


def _binned(rates_hz: Array, variances: Array, plan: Plan) -> Array:
    """Return the covariance of a sum of exponentials, averaged over bins, at each lag."""
    x = rates_hz * plan.bin_us / 1e6
    later = np.exp(-np.outer(np.arange(plan.bins - 1), x)) * (np.expm1(-x) / x) ** 2
    return np.vstack([2 * (x + np.expm1(-x)) / x**2, later]) @ variances


def _filtered(covariance: Array, plan: Plan) -> Array:
    """Return the mean correlation curve of a filtered trace that had this covariance."""
    from scipy.linalg import matmul_toeplitz

    modes = removed_modes(plan.bins, plan.bin_us, plan.highpass_hz)
    shapes = modes.shapes[:, : len(modes.removed)]
    # With the filter F = 1 - u φᵀ, the covariance K becomes F K Fᵀ = K - u vᵀ - v uᵀ.
    u, spread = shapes * modes.removed, matmul_toeplitz(covariance, shapes)
    v = spread - u @ (shapes.T @ spread) / 2
    spectra = np.fft.rfft([u, v], 2 * plan.bins, axis=1)
    lost = 2 * np.fft.irfft((spectra[0] * spectra[1].conj()).real.sum(axis=1))
    lags = np.arange(plan.delays + 1)
    return covariance[lags] - lost[lags] / (plan.bins - lags)
