"""Tables of the elements' images of an emitter, from which photons can be drawn for any optics."""

import numpy as np
from numpy.typing import ArrayLike

from .._kernels.emit_tabled import CELLS, RADII_PER_NODE, Table
from ..optics.beams import Beams
from .samples import Array

_NODES = 97  # along each side; interpolating between them widens a Gaussian image by 0.1 %
_DEPTH_STEP = 0.1  # in Rayleigh lengths near the focus, and as a share of the depth far from it


def depths_nm(light: Beams, z_nm: Array) -> Array:
    """Return the depths to tabulate for emitters at `z_nm`: their own, if those are few."""
    own = np.unique(z_nm) if z_nm.size else np.zeros(1)
    low, high = np.arcsinh(own[[0, -1]] / light.rayleigh) / _DEPTH_STEP
    steps = np.arange(np.floor(low), np.ceil(high) + 1)
    ladder = light.rayleigh * np.sinh(steps * _DEPTH_STEP)
    return own if len(own) <= len(ladder) else ladder


def spacing_nm(light: Beams, z_nm: ArrayLike) -> Array:
    """Return the distance between the table's nodes at these depths."""
    return light.reach(z_nm) / (_NODES // 2)


def nodes_nm(light: Beams, z_nm: float) -> Array:
    """Return the offsets, along y or x, at which an emitter's images are tabulated."""
    return (np.arange(_NODES) - _NODES // 2) * spacing_nm(light, z_nm)


def tabulate(light: Beams, depths: Array, gains_hz: Array, slack_nm: Array) -> Table:
    """Return the table, with caps that hold while the beam strays by `slack_nm` (y, x)."""
    reach, node_nm = light.reach(depths), spacing_nm(light, depths)
    cell_nm = 2 * (reach + node_nm + slack_nm.max()) / CELLS
    rates = np.empty((len(depths), _NODES, _NODES, len(gains_hz)), np.float32)
    caps = np.empty((len(depths), CELLS, CELLS))
    lit = np.empty((len(depths), _NODES * RADII_PER_NODE))
    for index, z_nm in enumerate(depths):
        nodes = nodes_nm(light, z_nm)
        cells = (np.arange(CELLS) - (CELLS - 1) / 2) * cell_nm[index]
        images = light.images(nodes[:, None, None], nodes[:, None], z_nm)
        rates[index] = np.cumsum(gains_hz * images, axis=2)
        lit[index] = light.lit(np.arange(lit.shape[1]) * node_nm[index] / RADII_PER_NODE, z_nm)
        within_y, within_x = slack_nm + cell_nm[index] / 2 + node_nm[index]
        distance = np.abs(cells[:, None] - nodes)
        by_row = _most(rates[index, :, :, -1], distance <= within_y)
        caps[index] = _most(by_row.T, distance <= within_x).T
    before = np.pad(caps.reshape(len(depths), -1).cumsum(axis=1), [(0, 0), (1, 0)])
    return Table(rates, node_nm, caps, cell_nm, before, lit)


def _most(values: np.ndarray, near: np.ndarray) -> Array:
    """Return for each cell the largest of those rows of `values` that are `near` (cell, row)."""
    return np.array([values[rows].max(axis=0, initial=0) for rows in near])
