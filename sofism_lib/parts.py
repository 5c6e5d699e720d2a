"""Cut a scan down to a region and a range of repeats. No photon is read for that."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ._support.errors import InputError
from ._support.spans import Span, within

if TYPE_CHECKING:
    from .scan import Block, Scan

_SHORTEST_LINE = 2  # pixels; a line's direction is told by the end at which it begins


def part_of(scan: Scan, rows: Span | None, columns: Span | None, repeats: Span | None) -> Scan:
    """Do what `Scan.part` describes."""
    asked = {"rows": rows, "columns": columns, "repeats": repeats}
    sizes = dict(zip(asked, (*scan.shape, scan.repeats), strict=True))
    kept = {what: within(span, sizes[what], what, scan.name) for what, span in asked.items()}
    # A part of a part is still described by its place in the whole.
    cuts = {
        what: scan.cuts.get(what, range(sizes[what]))[span.start : span.stop]
        for what, span in kept.items()
        if len(span) < sizes[what]
    }
    if not cuts:
        return scan
    y, x = kept["rows"], kept["columns"]
    part = replace(scan, shape=(len(y), len(x)), cuts={**scan.cuts, **cuts})
    if scan.images is not None:
        return replace(part, images=scan.images[:, y.start : y.stop, x.start : x.stop])
    if len(x) < min(_SHORTEST_LINE, scan.shape[1]):
        raise InputError(f"{scan.name}: one column makes no line. Keep two or more.")

    blocks = [_cut(block, scan.shape[1], y, x, kept["repeats"]) for block in scan.blocks]
    if not (blocks := [block for block in blocks if block.pixel.size]):
        raise InputError(
            f"{scan.name}: nothing was recorded in {part.extent}. Choose another part."
        )
    return part._of_blocks(blocks)


def _cut(block: Block, nx: int, rows: range, columns: range, repeats: range) -> Block:
    """Return what a block holds of the part, on the part's own grid."""
    row, column = np.divmod(block.pixel, nx)
    keep = (rows.start <= row) & (row < rows.stop)
    keep &= (repeats.start <= block.repeat) & (block.repeat < repeats.stop)
    start_ps, length_ps = block.start_ps, block.length_ps
    if length_ps is None:
        keep &= (columns.start <= column) & (column < columns.stop)
    else:  # each line is shortened; one that runs backwards meets the last column first
        backward, pixel_ps = column > 0, length_ps / nx
        column = np.where(backward, columns[-1], columns[0])
        skipped = np.where(backward, nx - columns.stop, columns.start)
        start_ps = start_ps + np.rint(skipped * pixel_ps).astype(np.int64)
        length_ps = np.rint(len(columns) * pixel_ps[keep]).astype(np.int64)
    pixel = (row - rows.start) * len(columns) + column - columns.start
    dwells = {"repeat": block.repeat[keep], "pixel": pixel[keep], "start_ps": start_ps[keep]}
    return replace(block, **dwells, length_ps=length_ps)
