"""Choose from the data where to scan and where to take cross-sections."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import InputError
from ..labels import length_unit, steps
from ..measure import cross_section, feature_mask, undershoot

_LENGTH_NM, _WIDTH_NM, _USUAL_STEP_NM = 1200, 200, 50
_ALONG = np.linspace(-1, 1, 25)
_MIDDLE = _ALONG.size // 2
_MOST_CENTRES = 1500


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
        return cross_section(image, *self)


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


def _candidates(ism: xr.DataArray, *others: xr.DataArray) -> Iterator[tuple[Any, ...]]:
    """Yield, for each direction, the sections through the features and each image's profiles."""
    (length, width), step = _size(ism), steps(ism)
    centres = np.argwhere(feature_mask(ism).values)
    centres = centres[:: -(-len(centres) // _MOST_CENTRES)] * step
    # Reassignment lacks data at the field's edge.
    last = (np.array(ism.shape) - 1) * step
    margin = np.minimum(width, last / 8)
    for angle in np.radians(np.arange(0, 180, 10)):
        along = np.array([np.sin(angle), np.cos(angle)])
        half, aside = along * length / 2, np.outer(np.linspace(-0.5, 0.5, 5), along[::-1] * [1, -1])
        inside = centres[(abs(centres - last / 2) + abs(half) + margin <= last / 2).all(1)]
        points = inside[:, None, None] + _ALONG[:, None, None] * half + aside * width
        pixels = np.moveaxis(points / step, -1, 0)
        profiles = (
            ndimage.map_coordinates(image.values, pixels, float, 1, "nearest").mean(-1)
            for image in (ism, *others)
        )
        yield [Section(centre - half, centre + half, width) for centre in inside], *profiles


def _gathered(ism: xr.DataArray, *others: xr.DataArray) -> list[Any]:
    sections, *profiles = zip(*_candidates(ism, *others), strict=True)
    if not any(sections):
        raise InputError("No cross-section fits around this image's features. Give its two ends.")
    return [sum(sections, []), *map(np.concatenate, profiles)]


def _depth(profiles: NDArray[Any]) -> NDArray[Any]:
    """Return how far each sample lies below the lower of the highest points to its two sides."""
    left = np.maximum.accumulate(profiles, -1)
    return np.minimum(left, np.maximum.accumulate(profiles[..., ::-1], -1)[..., ::-1]) - profiles


def lone_sections(images: xr.Dataset, count: int) -> list[Section]:
    """Return up to `count` sections that each cross one narrow feature, the narrowest first.

    Only CLSM and ISM are looked at, so the noise of SOFISM cannot flatter its width.
    """
    sections, ism, clsm = _gathered(images["ism"], images["clsm"])
    centred = ism.argmax(1) == _MIDDLE
    alone = centred & (clsm[:, [0, -1]].max(1) < 0.45 * clsm[:, _MIDDLE])
    breadth = np.where(alone, ism.sum(1) / np.maximum(ism.max(1), 1e-300), np.inf)
    chosen: list[Section] = []
    for n in np.argsort(breadth)[: (breadth < 1.2 * breadth.min()).sum()]:
        # Sections that overlapped would share their noise.
        apart = (np.hypot(*(sections[n][0] + sections[n][1] - a - b)) / 2 for a, b, _ in chosen)
        if all(distance >= 1.25 * sections[n].width for distance in apart):
            chosen.append(sections[n])
    return chosen[:count]


def pair_section(images: xr.Dataset, ends: Any = None) -> Section:
    """Return the section with the deepest dip in SOFISM among those with none in ISM.

    Only the even stretches of time are looked at, which leaves the odd ones to `dips`. Given
    `ends`, [y0, x0, y1, x1], replace the choice.
    """
    if ends is not None:
        return Section.between(ends, images["ism"])
    half = images["sofism_stretches"][::2].sum("stretch")
    smooth = half.copy(data=ndimage.gaussian_filter(half.values, 0.7))
    sections, ism, sofism = _gathered(images["ism"], smooth)
    near = slice(_MIDDLE - 6, _MIDDLE + 7)
    merged = _depth(ism[:, near]).max(1) <= 0
    across = ism[:, [0, -1]].max(1) < 0.7 * ism[:, _MIDDLE]  # and not along a filament
    depth = _depth(sofism[:, near])[:, 6] / (np.abs(sofism).max(1) + 1e-300)
    return sections[np.lexsort([depth, across, merged])[-1]]


def dips(images: xr.Dataset, section: Section, truth: xr.Dataset | None = None) -> dict[str, Any]:
    """Return each image's dip in % of the lower peak, with its error, truth and undershoot.

    The peaks and the valley are placed on the even stretches of time, and measured on the odd
    ones: noise that drew the choice cannot confirm it. Merged features have a dip below zero.
    """
    guide = section.of(images["sofism_stretches"][::2].sum("stretch")).values
    guide, edge = ndimage.gaussian_filter1d(guide, 3), guide.size // 4
    inner = guide[edge : guide.size - edge]
    valley = 1 + _depth(inner)[1:-1].argmax()
    places = edge + np.array([inner[:valley].argmax(), valley, valley + inner[valley:].argmax()])

    def dip(heights: NDArray[Any]) -> Any:
        lower = heights[..., ::2].min(-1)
        return 100 * (1 - heights[..., 1] / np.where(lower > 0, lower, np.nan))

    found = {}
    for name in ("ism", "sofism", "sofism_fr"):
        if f"{name}_stretches" in images:
            parts = np.array([section.of(part)[places] for part in images[f"{name}_stretches"]])
            # The jackknife gives the error of all stretches; half of them have √2 times that.
            error = dip(parts.sum(0) - parts).std() * np.sqrt(2 * (len(parts) - 1))
            known = dip(section.of(truth[name]).values[places]) if truth else None
            ringing = undershoot(section.of(images[name]))
            found[name] = dip(parts[1::2].sum(0)), error, known, ringing
    return found
