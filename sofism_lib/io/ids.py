"""Detectors' ids as Photon-HDF5 and arrays give them: any integers, or (x, y) pairs."""

from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.errors import InputError
from .._support.limits import check_limit
from ..optics.layout import Arrangement, Layout
from .channels import check_channels, choose_layout
from .events import Ints
from .options import ReadOptions

_PLACES = 1 << 20  # for each number of an id, so that three of them fit in 64 bits
MOST_PARTS = 3  # a module's number may come with x and y
_HEXAGONAL_ROWS = [5, 4, 5, 4, 5]
_SQUARE_SIDES = (3, 5, 7)
_FILLED_SHARE = 0.8  # a square with a few dead elements is still a square


class Detectors(NamedTuple):
    """The detectors that were chosen among the ids."""

    keys: list[int]  # see `keys_of`; in the order of the layout
    channels: tuple[int, ...]  # what users call them
    layout: Layout


def keys_of(name: str, ids: NDArray[np.integer]) -> Ints:
    """Return one integer for each id. Those of pairs rise row by row."""
    if ids.ndim == 1 or ids.shape[1] == 1:
        return ids.ravel().astype(np.int64, copy=False)
    parts = ids.astype(np.int64).T[::-1] + _PLACES // 2
    if np.any((parts < 0) | (parts >= _PLACES)):
        raise InputError(f"{name}: a detector's (x, y) is past ±{_PLACES // 2:,}. Check the ids.")
    return np.asarray(np.ravel_multi_index(tuple(parts), (_PLACES,) * len(parts)), np.int64)


def places_among(known: Sequence[int], keys: Ints) -> Ints:
    """Return where each key is among the `known`, or -1."""
    import pandas as pd  # its hash table is several times faster than a binary search

    return pd.Index(known, dtype=np.int64).get_indexer(keys)


def numbered(
    name: str, keys: Sequence[int], parts: int, options: ReadOptions, notes: list[str]
) -> Detectors:
    """Give numbers from 0, row by row, to detectors whose ids have several parts."""
    check_limit("detectors", len(keys), name, "Check the ids.")
    ids = np.array(np.unravel_index(sorted(keys), (_PLACES,) * parts))[::-1].T - _PLACES // 2
    ids, arrangement = _as_array(ids) if parts == 2 else (ids, "none")
    channels = options.channels or tuple(range(len(ids)))
    check_channels(name, channels, range(len(ids)))
    if options.channels:
        arrangement = "none"
    layout = choose_layout(name, channels, options.layout or arrangement, notes)
    first, last = tuple(ids[0].tolist()), tuple(ids[-1].tolist())
    notes.append(f"The detectors were numbered row by row: {first} is 0, {last} is {len(ids) - 1}.")
    return Detectors(keys_of(name, ids[list(channels)]).tolist(), channels, layout)


def _as_array(pairs: Ints) -> tuple[Ints, Arrangement]:
    """Tell what array some (x, y) pairs make, and add its dark elements to them."""
    if list(Counter(pairs[:, 1]).values()) == _HEXAGONAL_ROWS:
        return pairs, "hexagonal"
    columns, rows = np.unique(pairs[:, 0]), np.unique(pairs[:, 1])
    is_square = columns.size == rows.size and rows.size in _SQUARE_SIDES
    if is_square and len(pairs) >= _FILLED_SHARE * rows.size**2:
        return np.array([(x, y) for y, x in product(rows, columns)]), "square"
    return pairs, "none"
