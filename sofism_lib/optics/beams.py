"""Gaussian beams, and what each element of an array sees of an emitter through them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
# Beyond this many standard deviations of the excitation, 3e-4 of its peak, an emitter is left dark.
REACH = 4.0
_PROFILE_POINTS = 400  # over two standard deviations, so a straight line joins them well


@dataclass(frozen=True, eq=False)
class Beams:
    """The optics as seen in the sample, in nm. Widths are standard deviations in focus."""

    excitation: float
    detection: float  # with the blur of an element's own size
    elements: Array  # (detector, 2): where each element looks, against the beam
    rayleigh: float  # the defocus that widens both beams by √2
    nm_per_um: float  # nm in the sample for each µm on the array

    @property
    def ism(self) -> float:
        """Width of one element's image of an emitter."""
        return float((self.excitation**-2 + self.detection**-2) ** -0.5)

    @property
    def shifts(self) -> Array:
        """Where each element's image lies against the centre's, as (detector, 2)."""
        share = (self.ism / self.detection) ** 2
        return 0.0 - self.elements * share  # a plain minus would give the centre -0.0

    def widening(self, z_nm: ArrayLike) -> Array:
        """Return the factor by which defocus widens both beams."""
        return np.sqrt(1 + (np.asarray(z_nm) / self.rayleigh) ** 2)

    def peaks(self, z_nm: ArrayLike) -> Array:
        """Return the heights (..., detector) of an emitter's images.

        Their unit is the whole array's light from an emitter in the centre of the focus.
        """
        squared = (self.elements**2).sum(axis=1)
        wide = self.widening(z_nm)[..., None]
        variance = (self.excitation**2 + self.detection**2) * wide**2
        centred = np.exp(-squared / (2 * self.detection**2)).sum()
        return np.exp(-squared / (2 * variance)) / wide**4 / centred

    def reach(self, z_nm: ArrayLike) -> Array:
        """Return how far from the axis an emitter is lit."""
        return REACH * self.excitation * self.widening(z_nm)

    def lit(self, r_nm: ArrayLike, z_nm: float) -> Array:
        """Return the excitation at this distance from the axis, against that in the focus."""
        return self._gaussian(self.excitation, r_nm, z_nm)

    def seen(self, r_nm: ArrayLike, z_nm: float) -> Array:
        """Return an element's share of an emitter this far from where it looks."""
        whole_array = self._gaussian(self.detection, np.hypot(*self.elements.T), 0).sum()
        return self._gaussian(self.detection, r_nm, z_nm) / whole_array

    def _gaussian(self, width: float, r_nm: ArrayLike, z_nm: float) -> Array:
        wide = self.widening(z_nm)
        return np.exp(-((np.asarray(r_nm) / (width * wide)) ** 2) / 2) / wide**2

    def images(
        self, y_nm: ArrayLike, x_nm: ArrayLike, z_nm: float, which: ArrayLike | None = None
    ) -> Array:
        """Return the rates (..., detector) with the beam at (y, x) from an emitter.

        The last axis of `y_nm` and `x_nm` runs over the elements: all, or those in `which`.
        """
        y, x = np.asarray(y_nm), np.asarray(x_nm)
        looks_y, looks_x = (self.elements if which is None else self.elements[np.asarray(which)]).T
        from_element = np.sqrt((y + looks_y) ** 2 + (x + looks_x) ** 2)
        return self.lit(np.sqrt(y**2 + x**2), z_nm) * self.seen(from_element, z_nm)

    def clsm_fwhm(self, summed: Sequence[int]) -> float:
        """Return the full width along x of a point's image, on the sum of these elements."""
        x = np.linspace(0, 2 * self.excitation, _PROFILE_POINTS)
        return full_width(x, self.images(0, x[:, None], 0, list(summed)).sum(axis=1))


def full_width(x: Array, profile: Array) -> float:
    """Return the width at half maximum of an even profile, given from its middle outwards."""
    outer = np.maximum.accumulate(profile[::-1])[::-1]  # so that rings and dips do not mislead
    return 2 * float(np.interp(-outer[0] / 2, -outer, x))


def overlaps(light: Beams, z_nm: Array, i: NDArray[np.intp], j: NDArray[np.intp]) -> Array:
    """Return the height (z, pair) of the product of the unit images of elements `i` and `j`."""
    squared = ((light.shifts[i] - light.shifts[j]) ** 2).sum(axis=1)
    wide = light.widening(z_nm)[:, None]
    return np.exp(-squared / (2 * light.ism * wide) ** 2)
