"""A swept scan's lines as dwells, for the paper's way."""

from dataclasses import replace

import numpy as np

from ..scan import Block, Scan


def as_dwells(scan: Scan) -> Scan:
    """Return the scan with each of its lines divided evenly into dwells."""
    return replace(scan, blocks=tuple(_divided(block, scan.shape[1]) for block in scan.blocks))


def _divided(block: Block, nx: int) -> Block:
    if block.length_ps is None:
        return block
    along = np.arange(nx)
    direction = np.where(block.pixel % nx, -1, 1)
    pixel = block.pixel[:, None] + direction[:, None] * along
    offset_ps = np.rint(np.outer(block.length_ps, along) / nx).astype(np.int64)
    start_ps = block.start_ps[:, None] + offset_ps
    return Block(block.repeat.repeat(nx), pixel.ravel(), start_ps.ravel(), block.load)
