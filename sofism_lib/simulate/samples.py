"""Samples: where the emitters lie. The scan has no say in it."""

from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from . import recipes
from .schema import Sample

Array = NDArray[np.float64]
_KNOT_NM = 100.0
# Microtubules in cells bend far more than heat alone would bend them.
_PERSISTENCE_NM = 40_000.0


def emitters(recipe: recipes.RecipeLike = "af647_cell", **overrides: Any) -> xr.Dataset:
    """Return the whole sample.

    Returns
    -------
    xarray.Dataset
        `emitter_y`, `emitter_x` and `emitter_z` (emitter) in nm, in the frame of `centre_nm`, and
        `filament`, which numbers the filaments and is -1 off them.
    """
    return as_dataset(*place(recipes.recipe(recipe, **overrides).sample))


def as_dataset(places: Array, filament: NDArray[np.int64]) -> xr.Dataset:
    """Label the emitters' (y, x, z) and their filaments' numbers."""
    columns = {
        f"emitter_{axis}": ("emitter", column.copy(), {"units": "nm"})
        for axis, column in zip("yxz", places.T, strict=True)
    }
    return xr.Dataset(columns).assign(filament=("emitter", filament.copy()))


@lru_cache(maxsize=4)
def place(sample: Sample) -> tuple[Array, NDArray[np.int64]]:
    """Return each emitter's (y, x, z) in nm and its filament. The arrays are shared."""
    shapes, labels, loose = np.random.default_rng(sample.seed).spawn(3)
    curves = _cell(sample, shapes) if sample.kind == "cell" else _lines(sample)
    groups = [_molecules(sample, loose), *(_label(curve, sample, labels) for curve in curves)]
    filament = np.repeat(np.arange(len(groups)) - 1, [len(group) for group in groups])
    return np.concatenate(groups) + (0, 0, sample.z_nm), filament


def _molecules(sample: Sample, rng: np.random.Generator) -> Array:
    """Return the emitters that are on no filament."""
    count = rng.poisson(sample.molecules_per_um2 * sample.size_um**2)
    box = np.array([sample.size_um * 1e3, sample.size_um * 1e3, 2 * sample.depth_nm])
    places = rng.uniform(-0.5, 0.5, (count, 3)) * box
    if sample.kind == "cell":
        places = places[_in_cell(places, sample)]
    elif sample.kind == "points":
        places = np.vstack([[(*point, 0.0)[:3] for point in sample.points_nm], places])
    elif sample.kind in ("molecules", "bead"):  # one lies where a parked beam would be put
        places = np.vstack([np.zeros(3), places])
    places = np.repeat(places, sample.labels, axis=0)
    if sample.kind == "bead":
        way = rng.normal(size=places.shape)
        radius = sample.width_nm / 2 * rng.random((len(places), 1)) ** (1 / 3)
        places += radius * way / np.linalg.norm(way, axis=1, keepdims=True)
    return places


def _lines(sample: Sample) -> list[Array]:
    """Return straight filaments, as knots (y, x, z) that are `_KNOT_NM` apart."""
    middles = np.arange(len(sample.distances_nm)) - (len(sample.distances_nm) - 1) / 2
    pairs = sample.spacing_nm * middles[:, None] + np.outer(sample.distances_nm, [-0.5, 0.5])
    offsets = {"filament": [0.0], "line_pairs": list(pairs.ravel())}.get(sample.kind, [])
    half = max(1, round(sample.size_um * 500 / _KNOT_NM))
    sin, cos = np.sin(np.radians(sample.angle_deg)), np.cos(np.radians(sample.angle_deg))
    line = np.outer(np.arange(-half, half + 1) * _KNOT_NM, [sin, cos, 0])
    return [line + (-offset * cos, offset * sin, 0) for offset in offsets]


def _cell(sample: Sample, rng: np.random.Generator) -> list[Array]:
    """Grow worm-like filaments: most from a centrosome, some astray, some along a neighbour."""
    size = sample.size_um * 1e3
    along = np.arange(max(2, round(size / _KNOT_NM))) * _KNOT_NM
    curves: list[Array] = []
    while len(curves) < sample.filaments:
        role = rng.random()
        if role < 0.15 and curves:  # a bundle, which frays towards its end
            partner = curves[rng.integers(len(curves))]
            apart = 60 + 500 * (along[: len(partner)] / size) ** 2 + rng.uniform(0, 200)
            turn = rng.uniform(0, 2 * np.pi)
            curves.append(partner + np.outer(apart, [np.sin(turn), np.cos(turn), 0]))
            continue
        heading = rng.uniform(0, 2 * np.pi)
        if role < 0.65:
            start = -0.2 * size + 0.08 * size * rng.normal(size=2)
        else:
            start = rng.uniform(-0.5, 0.5, 2) * size
        bends = rng.normal(0, np.sqrt(2 * _KNOT_NM / _PERSISTENCE_NM), len(along) + 14)
        angle = heading + np.cumsum(np.convolve(bends, np.ones(15) / 15, "valid"))
        flat = start + _KNOT_NM * np.cumsum(np.c_[np.sin(angle), np.cos(angle)], axis=0)
        # Most lie near the cover glass, where the focus is, and a few arch high above it.
        arch = (1 + np.sin(along / 4000 + rng.uniform(0, 2 * np.pi))) / 2
        curve = np.c_[flat, sample.depth_nm * rng.random() ** 2 * arch]
        curve = curve[np.logical_and.accumulate(_in_cell(curve, sample))]
        if len(curve) > 1:
            curves.append(curve)
    return curves


def _in_cell(places: Array, sample: Sample) -> NDArray[np.bool_]:
    y, x = places[:, :2].T / (sample.size_um * 500)
    turn = np.arctan2(y, x)
    return np.hypot(y, x) < 0.86 + 0.09 * np.cos(3 * turn + 1) + 0.05 * np.cos(5 * turn)


def _label(curve: Array, sample: Sample, rng: np.random.Generator) -> Array:
    """Put emitters on a tube round a curve: at random if it is uneven, or else equally spaced."""
    knots = np.arange(len(curve))
    per_knot = sample.labels_per_um * _KNOT_NM / 1e3
    if sample.unevenness:
        slow = np.interp(knots[1:] / 4, knots, rng.normal(size=len(knots)))
        density = np.exp(sample.unevenness * slow)
        counts = rng.poisson(per_knot * density / density.mean())
        where = np.repeat(knots[:-1], counts) + rng.random(counts.sum())
    else:
        where = np.arange(0, knots[-1], 1 / per_knot)
    y, x, z = (np.interp(where, knots, column) for column in curve.T)
    dy, dx, _ = np.diff(curve, axis=0)[np.minimum(where.astype(int), len(curve) - 2)].T
    turn = rng.uniform(0, 2 * np.pi, len(where))
    side = sample.width_nm / 2 * np.cos(turn) / np.hypot(dy, dx)
    return np.c_[y + side * dx, x - side * dy, z + sample.width_nm / 2 * np.sin(turn)]
