"""Fourier reweighting, and the ISM point-spread function that it needs."""

from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft, special

from .._support.errors import InputError
from .._support.labels import lattice, length_unit, steps

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
PAPER_EPSILON = 0.3  # the paper gives none
EPSILON_RANGE = (0.15, 1.0)  # below it, the ringing's undershoot passes 15 %


def _psf(radius: NDArray[Any], height: NDArray[Any], source: str, units: str) -> xr.DataArray:
    height = height / height[0]
    below = np.argmax(height < 0.5)
    half = np.interp(0.5, height[[below, below - 1]], radius[[below, below - 1]])
    coords = {"radius": ("radius", radius, {"units": units})}
    return xr.DataArray(height, coords, "radius", "psf", {"source": source, "fwhm": 2 * half})


def gaussian_psf(fwhm: float, units: str = "nm", source: str = "stated width") -> xr.DataArray:
    """Return a Gaussian ISM PSF against radius, with its `fwhm` and `source` as attributes."""
    radius = np.linspace(0, 2.5 * fwhm, 201)
    return _psf(radius, np.exp(-0.5 * (radius * FWHM_PER_SIGMA / fwhm) ** 2), source, units)


def bead_psf(ism: xr.DataArray) -> xr.DataArray:
    """Return the ISM PSF against radius, from the brightest bead in an ISM image (y, x)."""
    from scipy import ndimage, optimize

    image, (y, x) = ism.transpose("y", "x").values, np.meshgrid(ism["y"], ism["x"], indexing="ij")
    smooth, step = ndimage.gaussian_filter(image, 1), steps(ism).max()
    top, floor = smooth.argmax(), np.quantile(smooth, 0.1)
    spots = ndimage.label(smooth > (smooth.max() + floor) / 2)[0]
    fwhm = 2 * np.sqrt((spots == spots.flat[top]).sum() * steps(ism).prod() / np.pi)
    near = np.hypot(y - y.flat[top], x - x.flat[top]) < 2.5 * fwhm

    def misfit(guess: NDArray[Any]) -> NDArray[Any]:
        y0, x0, sigma, height, offset = guess
        spot = np.exp(-0.5 * ((y[near] - y0) ** 2 + (x[near] - x0) ** 2) / sigma**2)
        return height * spot + offset - image[near]

    start = [y.flat[top], x.flat[top], fwhm / FWHM_PER_SIGMA, smooth.max() - floor, floor]
    fit = optimize.least_squares(misfit, start, x_scale="jac")
    y0, x0, sigma, height, offset = fit.x
    if not (near.sum() > 8 and 0.5 * step < abs(sigma) < fwhm and np.std(fit.fun) < 0.1 * height):
        raise InputError(
            "The bead's image shows no single round spot that spans several pixels. Scan one "
            "bead with a finer step, or give psf_fwhm_nm."
        )
    # The fit finds only the centre and the background; the shape is the measured one.
    distance = np.hypot(y - y0, x - x0)[near]
    ring = np.unique((2 * distance / step).astype(int), return_inverse=True)[1]
    radii, level = (np.bincount(ring, v) / np.bincount(ring) for v in (distance, image[near]))
    radius = np.linspace(0, min(radii[-1], 4.5 * abs(sigma)), 201)
    spot = height * np.exp(-0.5 * (radii / sigma) ** 2)
    rest = np.interp(radius, radii, level - offset - spot)
    return _psf(
        radius, height * np.exp(-0.5 * (radius / sigma) ** 2) + rest, "bead", length_unit(ism)
    )


def fingerprint_psf(data: xr.Dataset, shift: xr.DataArray) -> xr.DataArray | None:
    """Estimate the ISM PSF from how each detector's total counts fall with its shift.

    That holds when the excitation and detection PSFs are alike; haze widens it. Returns None
    if there are fewer than five detectors, or if their counts form no spot.
    """
    totals = data["counts"].sum(["y", "x"]).values.astype(float)
    used = data["used"].values
    place, positions = shift.sel(detector=data["detector"]).values[used], lattice(data)
    if positions is not None:
        # The lattice is exact, and measured shifts only set its scale. A straight filament shows
        # that scale along one axis alone.
        positions = positions[used] - positions[used].mean(0)
        large, small = np.linalg.svd(np.linalg.lstsq(positions, place - place.mean(0))[0])[1]
        place = positions * (np.sqrt(large * small) if small > 0.8 * large else large)
    if (sigma := spot_sigma(place, totals[used])) is None:
        return None
    return gaussian_psf(FWHM_PER_SIGMA * sigma, length_unit(data), "detector counts")


def spot_sigma(places: NDArray[np.float64], totals: NDArray[np.float64]) -> float | None:
    """Return the σ of a round Gaussian through the totals at (detector, 2), if they form a spot."""
    if (totals > 0).sum() < 5:
        return None
    terms = np.column_stack([np.ones(totals.size), places, -0.5 * (places**2).sum(1)])
    root = np.sqrt(np.maximum(totals, 0) / totals.max())
    sharpness = np.linalg.lstsq(terms * root[:, None], np.log(np.maximum(totals, 1)) * root)[0][-1]
    return float(sharpness**-0.5) if sharpness * np.ptp(places, axis=0).max() ** 2 > 0.1 else None


def otf(psf: xr.DataArray, frequency: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the OTF of a PSF given against radius, at frequencies in cycles per unit length."""
    radius = psf["radius"].values
    grid = np.linspace(0, min(np.max(frequency), 0.125 / radius[1]), 400)
    values = np.trapezoid(special.j0(2 * np.pi * np.outer(grid, radius)) * psf.values * radius)
    return np.interp(frequency, grid, np.maximum(values / values[0], 0), right=0)


def _frequency(image: xr.DataArray) -> NDArray[np.float64]:
    """Return the frequency of each coefficient (y, x) of the image's DCT."""
    ky, kx = (
        np.arange(image.sizes[axis]) / (2 * image.sizes[axis] * step)
        for axis, step in zip("yx", steps(image), strict=True)
    )
    return np.hypot(ky[:, None], kx)


def _response(image: xr.DataArray, psf: xr.DataArray, form: str, order: int) -> NDArray[Any]:
    """Return the transfer function that is divided by, on the grid of the image's DCT."""
    if form not in ("paper", "psf"):
        raise InputError(f"form = {form!r} is not allowed: give 'paper' or 'psf'.")
    if psf["radius"].attrs["units"] != length_unit(image):
        raise InputError(
            f"The PSF is in {psf['radius'].attrs['units']} but the image is in "
            f"{length_unit(image)}. Give step_nm for both."
        )
    frequency = _frequency(image)
    return otf(psf, frequency) ** order if form == "paper" else otf(psf**order, frequency)


def reweight(
    image: xr.DataArray,
    psf: xr.DataArray,
    epsilon: float = PAPER_EPSILON,
    form: Literal["paper", "psf"] = "psf",
    order: int = 2,
) -> xr.DataArray:
    """Sharpen a SOFISM image (..., y, x) by W = 1 / (T + ε), scaled to keep its sum.

    Parameters
    ----------
    psf : xarray.DataArray (radius,)
        The ISM PSF.
    form : {"psf", "paper"}
        T is the OTF of the squared PSF or, as in the paper's Eq. 3, the squared OTF.
    order : int
        The cumulant's order, which is the power in place of the square.
    """
    image = image.transpose(..., "y", "x")
    gain = (1 + epsilon) / (_response(image, psf, form, order) + epsilon)
    # The cosine transform mirrors the image at its edges, so opposite edges do not wrap.
    sharp = fft.idctn(fft.dctn(image.values, axes=(-2, -1)) * gain, axes=(-2, -1))
    return image.copy(data=sharp)


def choose_epsilon(
    stretches: xr.DataArray, psf: xr.DataArray, form: str = "psf", order: int = 2
) -> float:
    """Return the ε that brings the reweighted image closest to the sample, given its noise.

    The noise comes from `stretches`, independent parts (stretch, y, x) that add up to the image.
    The sample's spectrum is taken to fall as 1 / frequency, as that of filaments does, at the
    level that the image shows where the microscope passes it well.
    """
    parts = fft.dctn(stretches.transpose("stretch", "y", "x").values, axes=(1, 2), norm="ortho")
    power, noise = parts.sum(0) ** 2, len(parts) * parts.var(0, ddof=1)
    true, divided = (_response(stretches, psf, kind, order) for kind in ("psf", form))
    frequency = _frequency(stretches)
    fall = np.divide(1, frequency, out=np.zeros(frequency.shape), where=frequency > 0)
    band = (true > 0.1) & (true < 0.7)
    level = max((power - noise)[band].sum(), 0) / ((true**2 * fall)[band].sum() + 1e-300)
    choices = np.geomspace(*EPSILON_RANGE, 20)
    gains = ((1 + epsilon) / (divided + epsilon) for epsilon in choices)
    distance = [np.sum((gain * true - 1) ** 2 * level * fall + gain**2 * noise) for gain in gains]
    return float(choices[np.argmin(distance)].round(3))
