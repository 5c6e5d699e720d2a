"""Random simulated cells and their analytic images, so that no number rests on one of them."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import imaging, simulate
from ..imaging.moving import in_pixels, move
from ..imaging.reassignment import ism_image
from ..measure import fwhm, undershoot
from ..scan import Scan
from ..settings import PAPER_EPSILON
from ..simulate.optics import LAYOUT, beams
from ..simulate.psfs import ism_in_focus
from .sections import Section

CELLS = 12
STEPS = ("clsm", "ism", "sofism", "sofism_fr")


def ideal_images(
    recipe: simulate.Recipe, epsilon: float = PAPER_EPSILON, *, true_shifts: bool = False
) -> xr.Dataset:
    """Return the images that the paper's method would give from endless photons.

    Parameters
    ----------
    recipe : simulate.Recipe
        A scan whose beam steps.
    epsilon : float
        Of the reweighting.
    true_shifts : bool
        Reassign by the true shifts, and not by those that the paper's estimator finds.

    Returns
    -------
    xarray.Dataset
        `clsm`, `ism`, `sofism`, `ism_fr` and `sofism_fr` (y, x); `shift` and `true_shift`
        (detector, axis) in nm; and `used` (detector,).
    """
    mean = _expected(recipe.model_dump_json()).copy(deep=True).assign_attrs(centre=LAYOUT.centre)
    mean["visits"] = xr.ones_like(mean["clsm"])
    mean["shift"] = imaging.measure_shifts(mean, "paper")
    mean["true_shift"] = mean["shift"].copy(data=beams(recipe).shifts)
    if not true_shifts:
        mean["ism"], mean["sofism"] = ism_image(mean, mean["shift"]), _misplaced(mean, recipe)
    images = reweighted(mean, ism_in_focus(recipe), epsilon)
    return images[[*STEPS, "ism_fr", "shift", "true_shift", "used"]]


@lru_cache(maxsize=1)  # a cell is often imaged with both kinds of shift
def _expected(recipe_json: str) -> xr.Dataset:
    return simulate.expected(simulate.Recipe.model_validate_json(recipe_json))


def reweighted(images: xr.Dataset, psf: xr.DataArray | None, epsilon: float) -> xr.Dataset:
    """Add `sofism_fr` by the paper's Eq. 3 and, as a control, `ism_fr` through the same filter.

    Parameters
    ----------
    images : xarray.Dataset
        `ism` and `sofism` (y, x). Their stretches are reweighted too, if they are there.
    psf : xarray.DataArray (radius,) or None
        The ISM PSF. With None, nothing is added.
    epsilon : float
        Of the reweighting.
    """
    images = images.copy()
    for name, parts in product(("ism", "sofism"), ("", "_stretches")):
        if psf is not None and name + parts in images:
            sharp = imaging.reweight(images[name + parts], psf, epsilon, form="paper")
            images[f"{name}_fr{parts}"] = sharp
    return images


def _misplaced(mean: xr.Dataset, recipe: simulate.Recipe) -> xr.DataArray:
    """Return SOFISM with each pair's image beside its place, by as much as its shift is wrong."""
    used = mean["used"].values
    points = simulate.element_psfs(recipe).values[0, used].reshape(used.sum(), -1)
    first, second = np.triu_indices(used.sum(), 1)
    share = (points @ points.T)[first, second]
    miss = in_pixels(mean, mean["shift"] - mean["true_shift"])[used]
    copies = move(np.array([mean["sofism"].values] * share.size), (miss[first] + miss[second]) / 2)
    return mean["sofism"].copy(data=np.average(copies, 0, share))


def unpicked(count: int = CELLS, **overrides: Any) -> Iterator[simulate.Recipe]:
    """Yield the recipes of the cells whose seeds are 1, 2, 3 and so on, each scanned once.

    Parameters
    ----------
    count : int
        How many.
    **overrides
        As for `simulate.recipe`.
    """
    base = simulate.recipe("af647_cell", **{"repeats": 1} | overrides)
    for seed in range(1, count + 1):
        yield simulate.recipe(base, sample={"seed": seed})


def recipe_of(scan: Scan) -> simulate.Recipe:
    """Return the recipe of a simulated scan, with every change that its caller made."""
    assert scan.truth is not None
    return simulate.Recipe.model_validate_json(scan.truth.attrs["recipe_json"])


def random_cells(scan: Scan, count: int, **overrides: Any) -> Iterator[simulate.Recipe]:
    """Yield a simulated scan's recipe for the middle of the cells 1, 2, 3 and so on; else none."""
    for seed in range(1, count + 1) if scan.truth is not None else ():
        cell = simulate.recipe(recipe_of(scan), repeats=1, centre_nm=(0, 0), sample={"seed": seed})
        yield simulate.recipe(cell, **overrides)


def widths(images: xr.Dataset, sections: Sequence[Section], *, flat: bool = False) -> pd.DataFrame:
    """Return a row for each section, with columns by quantity and image.

    The quantities are `fwhm_nm` (in the coordinates' unit), `step_gain`, `total_gain` and
    `undershoot` (in %).

    Parameters
    ----------
    images : xarray.Dataset
        `clsm`, `ism`, `sofism` and perhaps `sofism_fr` (y, x).
    sections : sequence of Section
        Each across one feature.
    flat : bool
        Take off the local background: the mean of the lowest values to the two sides.
    """
    width, trench = {}, {}
    for name in (name for name in STEPS if name in images):
        profiles = [section.of(images[name]) for section in sections]
        width[name] = [fwhm(one, _background(one) if flat else 0) for one in profiles]
        trench[name] = [100 * undershoot(one) for one in profiles]
    return with_gains(pd.DataFrame(width, dtype=float), pd.DataFrame(trench, dtype=float))


def with_gains(fwhm_nm: pd.DataFrame, undershoot_percent: pd.DataFrame) -> pd.DataFrame:
    """Return the table of `widths`, from a column of each kind for each image."""
    columns = {
        "fwhm_nm": fwhm_nm,
        "step_gain": fwhm_nm.shift(axis=1) / fwhm_nm,
        "total_gain": fwhm_nm.rdiv(fwhm_nm["clsm"], axis=0),
        "undershoot": undershoot_percent,
    }
    return pd.concat(columns, axis=1)


def _background(profile: xr.DataArray) -> float:
    middle = profile.size // 2
    level = float(profile[:middle].min() + profile[middle:].min()) / 2
    return max(level, 0)  # below zero lies ringing, and no background
