"""Fit a sample in focus, and layers of haze, to counts and correlations. Lengths are in pixels.

Light from the focus falls on the array's centre, and haze on all elements alike. So each ring of
elements sees its own mix of the layers, and that tells them apart:

    counts of a ring = Σ over each layer's spots of (the ring's share of the spot) × (spot ⊗ layer)
    correlation      = PSF² ⊗ the layer in focus

Correlation goes as an emitter's peak rate squared, so next to none comes from out of focus.

Each step is Richardson and Lucy's, with the correlations as one more term of the likelihood. It
multiplies the layers, so they never turn negative.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]

# Each layer draws a point as Gaussian spots: {its width over the PSF's: its share of the light}.
# Out of focus, a point keeps a sharp core in its skirt. Far out, it is only haze.
Spots = dict[int, float]
LAYERS: list[Spots] = [{1: 1.0}, {1: 0.4, 2: 0.6}, {1: 0.15, 4: 0.85}, {3: 1.0}]
_POINTS_IN_FOCUS, _POINTS_IN_HAZE = 3.0, 1.5  # in a σ; a finer grid gains nothing
_FINEST_PX = 0.5
_MARGIN_SIGMAS = 2.5  # emitters this far outside the field still shine into it
_REACH_SIGMAS = 4.5  # a Gaussian has fallen to 4e-5 there
_DENSE_PX = 200  # up to this size, whole matrices multiply faster than sparse ones
_FLOOR = 1e-3  # of the mean counts: added to data and model, so that darkness divides
_LARGEST_FACTOR = 2.0  # by which a step, or its momentum, changes a point
_MOST_MOMENTUM = 0.93  # with more, late steps overshoot
_LEAST = 1e-9  # of the mean counts; smaller numbers would turn denormal, and slow


class Half(NamedTuple):
    """One of two independent halves of the data, scaled up to the whole."""

    counts: Array  # (ring, y, x), reassigned
    seen: Array  # (ring, y, x): the weight of each, from 0 to 1


class Correlations(NamedTuple):
    """One half's SOFISM image, in the unit of the counts that would give it from the focus."""

    image: Array  # (y, x)
    weight: Array  # (y, x): 1 / variance of the whole


class Blur:
    """A Gaussian blur from a layer's own grid onto the image's pixels."""

    def __init__(self, grid: list[Array], shape: tuple[int, ...], sigma: Array) -> None:
        self.down, self.across = map(_gaussian_matrix, grid, shape, sigma)
        self.up, self.back = self.down.T, self.across.T

    def __call__(self, layer: Array) -> Array:
        return np.asarray(self.down @ (self.across @ layer.T).T)

    def transposed(self, image: Array) -> Array:
        """Return how much each point of the layer has to do with an image."""
        return np.asarray((self.back @ (self.up @ image).T).T)


def _gaussian_matrix(points: Array, pixels: int, sigma: float) -> Any:
    distance = (np.arange(pixels)[:, None] - points) / sigma
    matrix = np.exp(-(distance**2) / 2) * (abs(distance) < _REACH_SIGMAS)
    matrix = (matrix / matrix.sum(1, keepdims=True)).astype(np.float32)
    return matrix if pixels <= _DENSE_PX else sparse.csr_array(matrix)


def _grid(pixels: int, sigma: float, points_in_a_sigma: float) -> Array:
    spacing = max(sigma / points_in_a_sigma, _FINEST_PX)
    middle = (pixels - 1) / 2
    each_way = np.ceil((middle + _MARGIN_SIGMAS * sigma) / spacing)
    return np.asarray(middle + spacing * np.arange(-each_way, each_way + 1))


class Model:
    """How layers become images, given the ISM PSF's `sigma` (y, x).

    `shares` holds, for a spot of each width, the share (ring,) of its light that each ring gets.
    """

    def __init__(
        self, shape: tuple[int, ...], sigma: Array, shares: dict[int, Array], layers: list[Spots]
    ) -> None:
        self.shape, self.grids = shape, []
        self.blurs: list[tuple[int, Blur]] = []  # for each spot, with its layer's number
        mixing = []
        for number, spots in enumerate(layers):
            points = _POINTS_IN_HAZE if number else _POINTS_IN_FOCUS
            finest = sigma * min(spots)
            grid = [_grid(pixels, s, points) for pixels, s in zip(shape, finest, strict=True)]
            self.grids.append(grid)
            for width, light in spots.items():
                self.blurs.append((number, Blur(grid, shape, sigma * width)))
                mixing.append(light * shares[width])
        self.mixing = np.array(mixing, np.float32)  # (spot, ring)
        self.ism = self.blurs[0][1]
        self.sofism = Blur(self.grids[0], shape, sigma / np.sqrt(2))

    def counts(self, layers: list[Array]) -> Array:
        """Return the counts (ring, y, x) that the layers give."""
        blurred = [blur(layers[number]) for number, blur in self.blurs]
        return np.tensordot(self.mixing.T, blurred, 1)

    def from_counts(self, rings: Array) -> list[Array]:
        """Return the transpose of `counts`."""
        layers: list[Any] = [0] * len(self.grids)
        mixed = np.tensordot(self.mixing, rings, 1)
        for (number, blur), image in zip(self.blurs, mixed, strict=True):
            layers[number] += blur.transposed(image)
        return layers


class Fit:
    """The layers that one half of the data gives, step by step from an even start."""

    def __init__(self, model: Model, half: Half) -> None:
        self.model, self.half, self.steps = model, half, 0
        level = float(half.counts.sum(0).clip(0).mean())
        self.floor, self.least = _FLOOR * level / len(half.counts), _LEAST * level
        start = level / len(model.grids)
        self.layers = [np.full((y.size, x.size), start, np.float32) for y, x in model.grids]
        self.ahead: list[Array] = self.layers  # where the momentum leads
        self.expected = np.zeros_like(half.counts)
        self.seen = model.from_counts(half.seen)
        self.correlations: Correlations | None = None

    def add(self, correlations: Correlations) -> None:
        """Fit these too, from the next step on."""
        self.correlations = correlations
        self.correlated = self.model.sofism.transposed(correlations.weight * correlations.image)

    def step(self) -> None:
        """Multiply each point by what the data show there over what the layers give."""
        model, half = self.model, self.half
        self.expected = model.counts(self.ahead) + self.floor
        shown = model.from_counts(half.seen * (half.counts + self.floor) / self.expected)
        given = list(self.seen)
        if self.correlations:
            weighted = self.correlations.weight * model.sofism(self.ahead[0])
            shown[0] += self.correlated
            given[0] = given[0] + model.sofism.transposed(weighted)

        before, momentum = self.layers, min(self.steps / (self.steps + 3), _MOST_MOMENTUM)
        # A point that no pixel sees stays as it is.
        factors = [(a + _LEAST) / (b + _LEAST) for a, b in zip(shown, given, strict=True)]
        self.layers = [
            np.maximum(layer * _bounded(factor), self.least)
            for layer, factor in zip(self.ahead, factors, strict=True)
        ]
        self.ahead = [
            now * _bounded(now / then) ** momentum
            for now, then in zip(self.layers, before, strict=True)
        ]
        self.steps += 1

    def misfit(self, other: Half) -> float:
        """Return Poisson's -log likelihood of another half's counts, up to a constant."""
        counts = other.counts + self.floor
        return float(
            np.sum(other.seen * (self.expected - counts * np.log(self.expected)), dtype=float)
        )


def _bounded(factor: Array) -> Array:
    return np.asarray(factor.clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR))
