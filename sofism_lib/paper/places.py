"""Choose from the data where to scan and where to take cross-sections."""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage

from .._support.errors import InputError
from .._support.labels import length_unit, steps
from ..measure import cross_section, feature_mask, undershoot

_LENGTH_NM, _WIDTH_NM, _USUAL_STEP_NM = 1200, 200, 50
_ALONG = np.linspace(-1, 1, 25)
_MIDDLE = _ALONG.size // 2
_MOST_SECTIONS = 50_000


class Section(NamedTuple):
    """A line from `start` to `end`, each (y, x), and the `width` to average over."""

    start: NDArray[np.float64]
    end: NDArray[np.float64]
    width: float

    @classmethod
    def between(cls, ends: Any, image: xr.DataArray) -> Self:
        """Return the section [y0, x0, y1, x1] of an image."""
        last = np.tile([image["y"].values[-1], image["x"].values[-1]], 2)
        place = np.asarray(ends, float)
        if (
            place.shape != (4,)
            or (place != place.clip(0, last)).any()
            or not any(place[:2] - place[2:])
        ):
            raise InputError(
                f"The cross-section {ends} is no line in the image. Give [y0, x0, y1, x1], with y "
                f"from 0 to {last[0]:g} and x from 0 to {last[1]:g} {length_unit(image)}."
            )
        return cls(place[:2], place[2:], _size(image)[1])

    def of(self, image: xr.DataArray) -> xr.DataArray:
        """Return an image's profile (distance,) along this line."""
        return cross_section(image, *self).dropna("distance")  # a narrow field cuts it short


def choose_region(coarse: xr.DataArray, size: Any) -> NDArray[np.float64]:
    """Return the centre (y, x) of the window of `size` that is most evenly filled with light.

    That is where many thin filaments run. A bright bundle would outshine them, and counts against.
    """
    light = ndimage.gaussian_filter(coarse.values.astype(float), 1)
    window = np.maximum(np.round(size / steps(coarse)).astype(int), 1)
    filled = ndimage.uniform_filter(np.minimum(light, 2 * light.mean()), window, mode="constant")
    brightest = ndimage.maximum_filter(light, window + 2) + light.mean()
    score = ndimage.gaussian_filter(filled / brightest, 1)
    return np.unravel_index(score.argmax(), score.shape) * steps(coarse)


def _size(image: xr.DataArray) -> tuple[float, float]:
    """Return a section's length and width, shrunk to fit a small field."""
    unit_nm = 1 if length_unit(image) == "nm" else _USUAL_STEP_NM
    field = (steps(image) * (np.array(image.shape) - 1)).max()
    length = min(_LENGTH_NM / unit_nm, 0.7 * field)
    return length, length * _WIDTH_NM / _LENGTH_NM


def _candidates(ism: xr.DataArray, *others: xr.DataArray, directions: int = 1) -> list[Any]:
    """Return sections through the features of `ism`, and each image's profiles on them.

    At each place the first of the `directions` is square across the feature.
    """
    (length, width), step = _size(ism), steps(ism)
    # A single filament may lie just under Otsu's threshold; far under it there is only noise.
    least = max(np.median(ism), 0.7 * ism.values[feature_mask(ism).values].min())
    pixels = np.argwhere(ism.values >= least)
    pixels = pixels[:: -(-len(pixels) * directions // _MOST_SECTIONS)]
    # Across a filament is the direction in which the blurred image curves down most.
    yy, yx, xx = (
        ndimage.gaussian_filter(ism.values, width / step, order, float, "nearest")[tuple(pixels.T)]
        / (step**order).prod()
        for order in ((2, 0), (1, 1), (0, 2))
    )
    angle = np.arctan2(-2 * yx, yy - xx) / 2 + np.pi * np.arange(directions)[:, None] / directions
    across = np.stack([np.sin(angle).ravel(), np.cos(angle).ravel()], 1)
    centre, half = np.tile(pixels * step, (directions, 1)), across * length / 2
    last = (np.array(ism.shape) - 1) * step
    # Reassignment lacks data at the field's edge.
    fits = (abs(centre - last / 2) + abs(half) + np.minimum(width / 2, last / 8) <= last / 2).all(1)
    fits |= not fits.any()
    centre, half, along = centre[fits], half[fits], across[fits, ::-1] * [width, -width]
    aside = np.linspace(-0.5, 0.5, 5)[:, None, None, None]
    points = np.transpose((centre + _ALONG[:, None, None] * half + aside * along) / step)
    profiles = (
        ndimage.map_coordinates(image.values, points, float, 1, "nearest").mean(-1)
        for image in (ism, *others)
    )
    return [[Section(a - b, a + b, width) for a, b in zip(centre, half, strict=True)], *profiles]


def _depth(profiles: NDArray[Any]) -> NDArray[Any]:
    """Return how far each sample lies below the lower of the highest points to its two sides."""
    left = np.maximum.accumulate(profiles, -1)
    return np.minimum(left, np.maximum.accumulate(profiles[..., ::-1], -1)[..., ::-1]) - profiles


def lone_sections(images: xr.Dataset, count: int) -> list[Section]:
    """Return up to `count` sections that each cross one narrow feature, the narrowest first.

    Only CLSM and ISM are looked at, so the noise of SOFISM cannot flatter its width.
    """
    sections, ism, clsm = _candidates(images["ism"], images["clsm"])
    flanks = np.maximum(clsm[:, :_MIDDLE].min(1), clsm[:, _MIDDLE:].min(1))
    alone = (ism.argmax(1) == _MIDDLE) & (flanks < 0.48 * clsm[:, _MIDDLE])
    breadth = np.full(alone.size, np.inf)
    breadth[alone] = np.clip(ism[alone] / ism[alone, _MIDDLE, None] - 0.5, 0, None).sum(1)
    chosen: list[Section] = []
    for n in np.argsort(breadth)[: (breadth < 1.15 * breadth.min()).sum()]:
        # Sections that overlapped would share their noise.
        apart = (np.hypot(*(sections[n].start + sections[n].end - a - b)) / 2 for a, b, _ in chosen)
        if all(distance >= 1.25 * sections[n].width for distance in apart):
            chosen.append(sections[n])
    return chosen[:count]


def pair_section(images: xr.Dataset, ends: Any = None) -> Section:
    """Return the section where ISM comes nearest to parting two features, and yet shows no dip.

    Only ISM is looked at, since a search through a noisy SOFISM image would always find a dip.
    Given `ends`, [y0, x0, y1, x1], replace the choice.
    """
    if ends is not None:
        return Section.between(ends, images["ism"])
    sections, ism = _candidates(images["ism"], directions=12)
    ism = ism / (ism.max(1, keepdims=True) + 1e-300)
    near = slice(_MIDDLE - 7, _MIDDLE + 8)
    merged = _depth(ism[:, near]).max(1) <= 0
    alike = (ism[:, _MIDDLE] > 0.75) & (ism[:, [0, -1]].max(1) < 0.5)
    sharpened = 2 * ism - ndimage.gaussian_filter1d(ism, 3, mode="nearest")
    return sections[np.lexsort([_depth(sharpened[:, near])[:, 7], alike, merged])[-1]]


def dips(images: xr.Dataset, section: Section, truth: xr.Dataset | None = None) -> dict[str, Any]:
    """Return each image's dip in % of the lower peak, with its error, truth and undershoot.

    The peaks are placed where ISM curves down most, and the valley where it does so least, so
    noise in SOFISM cannot choose them. Merged features have a dip below zero.
    """
    guide = section.of(images["ism"]).values
    edge = guide.size // 5
    bend = -ndimage.gaussian_filter1d(guide, guide.size / 32, order=2)[edge : guide.size - edge]
    valley = 1 + _depth(bend)[1:-1].argmax()
    places = edge + np.array([bend[:valley].argmax(), valley, valley + bend[valley:].argmax()])

    def dip(heights: NDArray[Any]) -> Any:
        lower = heights[..., ::2].min(-1)
        return 100 * (1 - heights[..., 1] / np.where(lower > 0, lower, np.nan))

    found = {}
    for name in (name for name in ("ism", "sofism", "sofism_fr") if name in images):
        parts = np.array([section.of(part)[places] for part in images[f"{name}_stretches"]])
        error = dip(parts.sum(0) - parts).std() * np.sqrt(len(parts) - 1)  # the jackknife
        known = dip(section.of(truth[name]).values[places]) if truth else None
        found[name] = dip(parts.sum(0)), error, known, undershoot(section.of(images[name]))
    return found
