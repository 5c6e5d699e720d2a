"""Choose from the data where to scan and where to take cross-sections.

The thresholds here were found by trial. They choose places, and enter no measured number.
"""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from .._support.labels import in_order, steps
from ..measure import feature_mask
from .sections import Floats, Section, corner, depth, usual_size

_FULL_AT_MEANS = 2  # light past this many times the mean fills a window no further

_ALONG = np.linspace(-1, 1, 25)  # where a candidate is sampled, in half lengths
_ASIDE = np.linspace(-0.5, 0.5, 5)  # and in widths
_MIDDLE = _ALONG.size // 2
_MOST_SECTIONS = 50_000  # bounds the time and memory of a search in a large image
# A single filament may lie just under Otsu's threshold; far under it there is only noise.
_FAINTEST_OF_OTSU = 0.7
_WIDEST_MARGIN = 1 / 8  # of the field, so that a small one keeps some room

_HALF = 0.5
_HIGHEST_FLANK = 0.48  # of the peak: just under half, so that CLSM has a FWHM
_BROADEST = 1.15  # times the narrowest; a broader feature may be two
_CLOSEST_WIDTHS = 1.25  # sections that overlapped would share their noise

_PAIR_DIRECTIONS = 12
_PAIR_REACH = 7  # samples to either side of the middle, in which both features lie
_LOWEST_MIDDLE = 0.75  # of the peak, so that the pair is the section's brightest part
_SHARPENING_SAMPLES = 3  # the blur of an unsharp mask


def choose_region(coarse: xr.DataArray, size: ArrayLike) -> Floats:
    """Return the centre (y, x) of the window that is most evenly filled with light.

    That is where many thin filaments run. A bright bundle would outshine them, and counts against.

    Parameters
    ----------
    coarse : xarray.DataArray (y, x)
        An overview of the sample, in photons.
    size : (y, x)
        The window's height and width. They and the centre are in the coordinates' unit.
    """
    coarse = in_order(coarse, "y", "x")
    step = steps(coarse)
    window = np.round(np.divide(size, step)).astype(int).clip(min=1)

    light = ndimage.gaussian_filter(coarse.values.astype(float), 1)
    capped = np.minimum(light, _FULL_AT_MEANS * light.mean())
    filled = ndimage.uniform_filter(capped, window, mode="constant")
    brightest = ndimage.maximum_filter(light, window + 2) + light.mean()
    score = ndimage.gaussian_filter(filled / brightest, 1)
    best = np.unravel_index(score.argmax(), score.shape)
    return corner(coarse, 0) + best * step


def lone_sections(images: xr.Dataset, count: int) -> list[Section]:
    """Return sections that each cross one narrow feature, the narrowest first.

    Only CLSM and ISM are looked at, so the noise of SOFISM cannot flatter its width.

    Parameters
    ----------
    images : xarray.Dataset
        `clsm` and `ism` (y, x), in photons.
    count : int
        The most sections to return.
    """
    images = in_order(images, "y", "x")
    sections, (ism, clsm) = _candidates(images["ism"], images["clsm"])
    left, right = clsm[:, :_MIDDLE].min(1), clsm[:, _MIDDLE:].min(1)
    falls_off = np.maximum(left, right) < _HIGHEST_FLANK * clsm[:, _MIDDLE]
    alone = falls_off & (ism.argmax(1) == _MIDDLE)

    # The area above half of the peak is a smooth stand-in for the FWHM.
    shape = ism[alone] / ism[alone, _MIDDLE, None]
    breadth = np.full(alone.size, np.inf)
    breadth[alone] = (shape - _HALF).clip(min=0).sum(1)
    narrow = np.count_nonzero(breadth < _BROADEST * breadth.min())

    chosen: list[Section] = []
    for n in np.argsort(breadth)[:narrow]:
        if all(_apart(sections[n], other) for other in chosen):
            chosen.append(sections[n])
    return chosen[:count]


def _apart(one: Section, other: Section) -> bool:
    between_middles = (one.start + one.end - other.start - other.end) / 2
    return np.hypot(*between_middles) >= _CLOSEST_WIDTHS * one.width


def pair_section(images: xr.Dataset, ends: ArrayLike | None = None) -> Section:
    """Return the section where ISM comes nearest to parting two features, and yet shows no dip.

    Only ISM is looked at, since a search through a noisy SOFISM image would always find a dip.

    Parameters
    ----------
    images : xarray.Dataset
        `ism` (y, x), in photons.
    ends : [y0, x0, y1, x1], optional
        A line to take instead, in the coordinates' unit.
    """
    image = in_order(images["ism"], "y", "x")
    if ends is not None:
        return Section.between(ends, image)
    sections, (ism,) = _candidates(image, directions=_PAIR_DIRECTIONS)
    peak = ism.max(1, keepdims=True)
    ism = ism / np.where(peak > 0, peak, 1)

    near = slice(_MIDDLE - _PAIR_REACH, _MIDDLE + _PAIR_REACH + 1)
    merged = depth(ism[:, near]).max(1) <= 0
    dark_ends = np.maximum(ism[:, 0], ism[:, -1]) < _HALF
    stands_alone = dark_ends & (ism[:, _MIDDLE] > _LOWEST_MIDDLE)
    blurred = ndimage.gaussian_filter1d(ism, _SHARPENING_SAMPLES, mode="nearest")
    sharpened = 2 * ism - blurred
    hidden_dip = depth(sharpened[:, near])[:, _PAIR_REACH]
    ranking = np.lexsort([hidden_dip, stands_alone, merged])  # the last key counts most
    return sections[ranking[-1]]


def _candidates(
    ism: xr.DataArray, *others: xr.DataArray, directions: int = 1
) -> tuple[list[Section], list[Floats]]:
    """Return sections through the features of `ism`, and each image's profiles on them.

    At each place the first of the `directions` is square across the feature.
    """
    length, width = usual_size(ism)
    step = steps(ism)
    pixels = _feature_pixels(ism)
    stride = math.ceil(len(pixels) * directions / _MOST_SECTIONS)
    pixels = pixels[::stride]

    turns = np.pi * np.arange(directions)[:, None] / directions
    angle = (_angle_across(ism, pixels, width) + turns).ravel()
    across = np.stack([np.sin(angle), np.cos(angle)], 1)
    centre = np.tile(pixels * step, (directions, 1))  # from the first pixel
    half = across * length / 2

    keep = _inside(ism, centre, half, width)
    centre, half, across = centre[keep], half[keep], across[keep]
    sideways = across[:, ::-1] * [width, -width]
    lines = centre + _ALONG[:, None, None] * half
    strips = lines + _ASIDE[:, None, None, None] * sideways
    points = np.transpose(strips / step)  # (axis, section, along, aside)
    profiles = [
        ndimage.map_coordinates(image.values, points, float, order=1, mode="nearest").mean(-1)
        for image in (ism, *others)
    ]

    centre = centre + corner(ism, 0)
    pairs = zip(centre - half, centre + half, strict=True)
    return [Section(start, end, width) for start, end in pairs], profiles


def _feature_pixels(ism: xr.DataArray) -> NDArray[np.intp]:
    """Return the row and column (pixel, 2) of each pixel that lies on a feature."""
    otsu = ism.values[feature_mask(ism).values].min()
    least = max(np.median(ism), _FAINTEST_OF_OTSU * otsu)
    return np.argwhere(ism.values >= least)


def _angle_across(ism: xr.DataArray, pixels: NDArray[np.intp], blur: float) -> Floats:
    """Return the direction in which the blurred image curves down most: across a filament."""
    step = steps(ism)

    def curvature(*order: int) -> Floats:
        per_pixel = ndimage.gaussian_filter(ism.values, blur / step, order, float, "nearest")
        return per_pixel[tuple(pixels.T)] / (step**order).prod()

    yy, yx, xx = curvature(2, 0), curvature(1, 1), curvature(0, 2)
    return np.arctan2(-2 * yx, yy - xx) / 2


def _inside(ism: xr.DataArray, centre: Floats, half: Floats, width: float) -> NDArray[np.bool_]:
    """Tell which sections keep off the edge, where reassignment lacks data. If none does, all."""
    field = (np.array(ism.shape) - 1) * steps(ism)
    margin = np.minimum(width / 2, _WIDEST_MARGIN * field)
    reach = abs(centre - field / 2) + abs(half) + margin
    inside = (reach <= field / 2).all(1)
    return inside if inside.any() else np.ones_like(inside)
