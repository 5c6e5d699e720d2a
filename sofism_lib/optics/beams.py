"""Gaussian beams, and what each element of an array sees of an emitter through them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
_PROFILE_POINTS = 400  # over two standard deviations, so a straight line joins them well


class Beams(NamedTuple):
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

    def images(self, y_nm: ArrayLike, x_nm: ArrayLike, z_nm: ArrayLike) -> Array:
        """Return each element's rate (..., detector) with the beam at (y, x) from an emitter."""
        off_y = np.asarray(y_nm)[..., None] - self.shifts[:, 0]
        off_x = np.asarray(x_nm)[..., None] - self.shifts[:, 1]
        squared = off_y**2 + off_x**2
        width = self.ism * self.widening(z_nm)[..., None]
        return self.peaks(z_nm) * np.exp(-squared / (2 * width**2))

    def clsm_fwhm(self, summed: Sequence[int]) -> float:
        """Return the full width along x of a point's image, on the sum of these elements."""
        x = np.linspace(0, 2 * self.excitation, _PROFILE_POINTS)
        profile = self.images(0, x, 0)[:, list(summed)].sum(axis=1)
        return 2 * float(np.interp(-profile[0] / 2, -profile, x))


def overlaps(light: Beams, z_nm: Array, i: NDArray[np.intp], j: NDArray[np.intp]) -> Array:
    """Return the height (z, pair) of the product of the unit images of elements `i` and `j`."""
    squared = ((light.shifts[i] - light.shifts[j]) ** 2).sum(axis=1)
    wide = light.widening(z_nm)[:, None]
    return np.exp(-squared / (2 * light.ism * wide) ** 2)
