"""Scalar diffraction by an evenly lit, round pupil, with defocus and spherical aberration."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from .beams import Array, Beams

# These lengths are in wavelengths over the numerical aperture.
_SPACING = 0.01  # of a tabulated profile; straight lines join it to 3e-4 of the peak
_FARTHEST = 100  # no light is followed further from the axis
_THIRD_DARK_RING = 1.62
_SPREAD_PER_WAVE = 6  # how much further spherical aberration throws light that still counts
_STEEPEST_RAY = 2  # sideways for each step in depth; steeper rays give under 0.1 % of an image
_PUPIL_RINGS = 256  # enough for the phase at the farthest radius, or 10 µm from the focus
_DISC_RINGS, _DISC_SPOKES = 4, 8  # an element is small against the spot, so few points average it
_PEAK_STEPS = 2001  # in which an image's peak is sought, from the axis to where its element looks


@dataclass(frozen=True, eq=False)
class Diffraction(Beams):
    """Diffracted beams. The widths of `Beams` are those of Gaussians that come close to them."""

    aperture: float
    index: float
    excitation_nm: float
    emission_nm: float
    spherical_nm: float  # the root mean square of the wavefront's error
    element_nm: float  # an element's diameter, as seen in the sample

    def lit(self, r_nm: ArrayLike, z_nm: float) -> Array:
        """Return the excitation at this distance from the axis, against that in the focus."""
        return self._intensity(self.excitation_nm, r_nm, z_nm) / self._in_focus[0]

    def seen(self, r_nm: ArrayLike, z_nm: float) -> Array:
        """Return an element's share of an emitter this far from where it looks."""
        return self._on_element(r_nm, z_nm) / self._in_focus[1]

    def reach(self, z_nm: ArrayLike) -> Array:
        """Return how far from the axis an emitter is lit."""
        in_focus = _THIRD_DARK_RING * self.excitation_nm + _SPREAD_PER_WAVE * abs(self.spherical_nm)
        slope = min(np.tan(np.arcsin(self.aperture / self.index)), _STEEPEST_RAY)
        return in_focus / self.aperture + slope * np.abs(z_nm)

    @property
    def shifts(self) -> Array:
        """Where each element's image peaks against the centre's, as (detector, 2)."""
        return 0.0 - self.elements * self._peak_shares[:, None]

    @cached_property
    def _peak_shares(self) -> Array:
        shares = np.linspace(0, 1, _PEAK_STEPS)
        distances = np.hypot(*self.elements.T)[:, None]
        along = self.lit(distances * shares, 0) * self.seen(distances * (1 - shares), 0)
        return shares[along.argmax(axis=1)]

    @cached_property
    def _in_focus(self) -> tuple[float, float]:
        """The excitation in the focus, and the whole array's share of an emitter there."""
        caught = self._on_element(np.hypot(*self.elements.T), 0).sum()
        return float(self._intensity(self.excitation_nm, 0, 0)), float(caught)

    def _on_element(self, r_nm: ArrayLike, z_nm: float) -> Array:
        """Return the emitted light, averaged over a disc that lies `r_nm` from its axis."""
        radii = self._radii(self.emission_nm, r_nm)
        areas, weights = _equal_areas(_DISC_RINGS)
        spokes = np.exp(1j * np.pi * (np.arange(_DISC_SPOKES) + 0.5) / _DISC_SPOKES)
        half_disc = self.element_nm / 2 * np.outer(spokes, np.sqrt(areas))
        light = self._intensity(self.emission_nm, np.abs(radii[:, None, None] + half_disc), z_nm)
        return np.interp(np.asarray(r_nm, float), radii, light.mean(axis=1) @ weights, right=0)

    def _intensity(self, wavelength_nm: float, r_nm: ArrayLike, z_nm: float) -> Array:
        """Add up the waves from each ring of the pupil. Without aberration the peak is 1."""
        from scipy.special import j0

        radii = self._radii(wavelength_nm, r_nm)
        areas, weights = _equal_areas(_PUPIL_RINGS)
        path_nm = z_nm * np.sqrt(self.index**2 - self.aperture**2 * areas)
        path_nm += self.spherical_nm * np.sqrt(5) * (6 * areas**2 - 6 * areas + 1)
        per_nm = 2 * np.pi / wavelength_nm
        rings = j0(per_nm * self.aperture * np.outer(radii, np.sqrt(areas)))
        field = rings @ (weights * np.exp(1j * per_nm * path_nm))
        return np.interp(np.asarray(r_nm, float), radii, np.abs(field) ** 2, right=0)

    def _radii(self, wavelength_nm: float, r_nm: ArrayLike) -> Array:
        """Return the radii at which to work out a profile that is wanted at `r_nm`."""
        unit_nm = wavelength_nm / self.aperture
        last = min(np.asarray(r_nm).max() / unit_nm, _FARTHEST)
        return unit_nm * np.arange(0, last + 2 * _SPACING, _SPACING)


@cache
def _equal_areas(count: int) -> tuple[Array, Array]:
    """Return the squared radii and the weights of Gauss's rule for a mean over a unit disc."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
