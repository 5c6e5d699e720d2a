"""A scan as dwells or as lines, whichever its analysis needs; and its lines' photons in bins."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import sweep
from .._kernels import swept as kernels
from .._kernels.binning import DROPPED
from .._kernels.swept import Frames
from .._support.errors import InputError
from .._support.workers import ordered_map
from ..plan import Plan, Timing
from ..scan import LINE_MARGIN, Block, Photons, Scan
from .binning import gate

Array = NDArray[Any]
Marks = NDArray[np.bool_]


def laid_out(scan: Scan, plan: Plan) -> Scan:
    """Return the scan in the blocks that the plan works on, with its lag undone."""
    if plan.beam != "swept" and not plan.lag_us:
        return as_dwells(scan)
    lines, most_us = as_lines(scan), LINE_MARGIN * scan.shape[1] * sweep.pixel_us(scan)
    if plan.lag_us:
        # A line that was cut short still comes with the photons of the whole line.
        if abs(plan.lag_us) > most_us and "columns" not in scan.cuts:
            raise InputError(
                f"{scan.name}: lag_us = {plan.lag_us:g} is more than an eighth of a line "
                f"({most_us:g} µs). Check its unit, or leave it to be measured."
            )
        lag_ps = round(plan.lag_us * 1e6)
        late = [replace(block, start_ps=block.start_ps + lag_ps) for block in lines.blocks]
        lines = replace(lines, blocks=tuple(late))
    return lines if plan.beam == "swept" else as_dwells(lines)


def as_dwells(scan: Scan) -> Scan:
    """Return the scan with each of its lines divided evenly into dwells."""
    if not sweep.has_lines(scan):
        return scan
    return replace(scan, blocks=tuple(_divided(block, scan.shape[1]) for block in scan.blocks))


def _divided(block: Block, nx: int) -> Block:
    along = np.arange(nx)
    direction = np.where(block.pixel % nx, -1, 1)
    pixel: Array = block.pixel[:, None] + np.outer(direction, along)
    offset_ps = np.rint(np.outer(_lengths(block), along) / nx).astype(np.int64)
    start_ps = block.start_ps[:, None] + offset_ps
    return Block(block.repeat.repeat(nx), pixel.ravel(), start_ps.ravel(), block.load)


def _lengths(block: Block) -> NDArray[np.int64]:
    assert block.length_ps is not None
    return block.length_ps


def as_lines(scan: Scan) -> Scan:
    """Return the scan with each whole row of its dwells joined into a line."""
    if sweep.has_lines(scan):
        return scan
    repeats = groupby(scan.blocks, lambda block: block.repeat[0])
    joined = [_joined(list(blocks), scan) for _, blocks in repeats]
    if not (blocks := tuple(block for block in joined if block.pixel.size)):
        raise InputError(f"{scan.name}: it has no whole line to sweep along. Try --beam stepped.")
    return replace(scan, blocks=blocks, dwell_ps=round(sweep.pixel_us(scan) * 1e6))


def _joined(blocks: list[Block], scan: Scan) -> Block:
    nx = scan.shape[1]
    pixel = np.concatenate([block.pixel for block in blocks])
    start_ps = np.concatenate([block.start_ps for block in blocks])
    _, first, dwells = np.unique(pixel // nx, return_index=True, return_counts=True)
    first = np.sort(first[dwells == nx])
    length_ps = np.full(first.size, scan.dwell_ps)
    if nx > 1:
        length_ps = (start_ps[first + nx - 1] - start_ps[first]) * nx // (nx - 1)
    repeat = np.full(first.size, blocks[0].repeat[0])
    return Block(repeat, pixel[first], start_ps[first], partial(_load_all, blocks), length_ps)


def _load_all(blocks: list[Block]) -> Photons:
    """Return the photons of blocks that follow each other, and overlap by their margins."""
    borders = [-(2**62), *(block.start_ps[0] for block in blocks[1:]), 2**62]
    parts = []
    for n, block in enumerate(blocks):
        time_ps, detector = block.load()
        own = slice(*np.searchsorted(time_ps, borders[n : n + 2]))
        parts.append((time_ps[own], detector[own]))
    return Photons(*map(np.concatenate, zip(*parts, strict=True)))


def line_starts(scan: Scan) -> tuple[Array, Marks, Marks]:
    """Return, as (repeat, row): each line's start in ps, whether it exists, and if it ran back."""
    start_ps = np.zeros((scan.repeats, scan.shape[0]), np.int64)
    present, backward = np.zeros((2, *start_ps.shape), bool)
    for block in scan.blocks:
        row, column = np.divmod(block.pixel, scan.shape[1])
        start_ps[block.repeat, row] = block.start_ps
        present[block.repeat, row] = True
        backward[block.repeat, row] = column > 0
    return start_ps, present, backward


def frames_of(scan: Scan, timing: Timing, used: Marks, label: str) -> Iterator[tuple[int, Frames]]:
    """Yield each repeat's number and its photons, gated and binned along the rows."""
    work = partial(_bin_block, timing, used, scan.shape)
    results = zip(scan.blocks, ordered_map(work, scan.blocks, label), strict=True)
    for number, parts in groupby(results, lambda result: result[0].repeat[0]):
        yield int(number), _one_frame([part for _, part in parts])


def binned_frame(
    blocks: list[Block], timing: Timing, used: Marks, shape: tuple[int, int]
) -> Frames:
    """Return the photons of one repeat's blocks, as `frames_of` does."""
    return _one_frame([_bin_block(timing, used, shape, block) for block in blocks])


def _one_frame(parts: list[Frames]) -> Frames:
    whole = stacked(parts)
    filled = whole.stop > whole.first  # each row is in one block only
    first, stop = (np.where(filled, ends, 0).sum(0, keepdims=True) for ends in whole[2:])
    return whole._replace(first=first, stop=stop)


def stacked(parts: Sequence[Frames]) -> Frames:
    """Join frames, in this order."""
    if len(parts) == 1:
        return parts[0]
    offset = np.cumsum([0, *(part.bin.size for part in parts[:-1])])[:, None]
    bins, detector, first, stop = map(np.concatenate, zip(*parts, strict=True))
    return Frames(bins, detector, first + offset, stop + offset)


def _bin_block(timing: Timing, used: Marks, shape: tuple[int, int], block: Block) -> Frames:
    photons, length_ps = block.load(), _lengths(block)
    end_ps = block.start_ps + length_ps
    spans = np.searchsorted(photons.time_ps, [block.start_ps, end_ps])
    column = np.full(DROPPED + 1, DROPPED, np.uint8)
    column[np.flatnonzero(used)] = np.arange(used.sum())
    # Each line is divided evenly between its own ends. One that runs back is counted from its end.
    row, backward = block.pixel // shape[1], block.pixel % shape[1] > 0
    origin_ps = np.where(backward, end_ps, block.start_ps)
    per_ps = np.where(backward, -1, 1) * timing.bins / np.maximum(length_ps, 1)
    detector = gate(photons, timing.gate_ps)
    bins, kept, ends = kernels.bin_lines(
        photons.time_ps, detector, spans, origin_ps, per_ps, column
    )
    first, stop = np.zeros((2, 1, shape[0]), np.int64)
    first[0, row], stop[0, row] = np.append(0, ends[:-1]), ends
    return Frames(bins, kept, first, stop)


def pixel_of_bins(timing: Timing, nx: int) -> NDArray[np.uint32]:
    """Return the pixel that each bin of a line belongs to."""
    return np.arange(nx, dtype=np.uint32).repeat(timing.bins // nx)


def count_lines(scan: Scan, timing: Timing) -> NDArray[np.int64]:
    """Return the photons in the lines as (detector, y, x), summed over repeats."""
    everyone = np.ones(len(scan.layout.ids), bool)
    counts = np.zeros((*scan.shape, everyone.size, 1), np.uint32)
    pixel_of = pixel_of_bins(timing, scan.shape[1])
    for _, frame in frames_of(scan, timing, everyone, "counting"):
        kernels.tally(frame, pixel_of, 0, counts)
    return np.ascontiguousarray(np.moveaxis(counts[..., 0], -1, 0), np.int64)
