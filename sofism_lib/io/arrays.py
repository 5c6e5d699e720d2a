"""Scans from arrays in memory, for instruments that have no reader here."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..scan import Scan
from .assemble import assemble, choose_layout
from .events import CHUNK_RECORDS, MARKER, NEVER, ROLES, Decoder, Events, Ints, index
from .options import ReadOptions


def from_events(
    time_ps: ArrayLike,
    detector: ArrayLike,
    *,
    pixel_ps: ArrayLike = (),
    line_ps: ArrayLike = (),
    line_stop_ps: ArrayLike = (),
    frame_ps: ArrayLike = (),
    **options: Any,
) -> Scan:
    """Make a scan from time tags. Without markers it is a point measurement.

    Parameters
    ----------
    time_ps, detector : array (photon,)
        Each photon's time in picoseconds and its detector's number, in any order.
    pixel_ps, line_ps, line_stop_ps, frame_ps : array, optional
        Times of the markers that start a pixel, start a line, end a line and change the frame.
    **options
        Fields of `ReadOptions`, such as ``dwell_ms``, ``step_nm``, ``pixels`` and ``layout``.
    """
    name, chosen = "from_events", ReadOptions(**options)
    times, detectors = _whole("time_ps", time_ps, exact=False), _whole("detector", detector)
    if times.size != detectors.size or not times.size:
        raise InputError(
            f"{name}: there are {times.size} times and {detectors.size} detector numbers. "
            "Give one of each for every photon."
        )
    ids = list(chosen.channels or np.unique(detectors).tolist())
    if not chosen.channels and 20 <= len(ids) < 23 and ids[0] >= 0 and ids[-1] < 23:
        ids = list(range(23))  # an array with dead elements
    notes: list[str] = []
    layout = choose_layout(name, ids, chosen.layout, notes)
    wanted = np.isin(detectors, ids)
    order = np.argsort(ids)
    codes = [order[np.searchsorted(ids, detectors[wanted], sorter=order)].astype(np.uint8)]
    all_times = [times[wanted]]
    markers = {"pixel": pixel_ps, "line": line_ps, "line_stop": line_stop_ps, "frame": frame_ps}
    for role, values in markers.items():
        all_times.append(_whole(f"{role}_ps", values, exact=False))
        codes.append(np.full(all_times[-1].size, MARKER + ROLES[role], np.uint8))
    times = np.concatenate(all_times)
    order = np.argsort(times, kind="stable")
    recording = index(name, _chunks(Events(times[order], np.concatenate(codes)[order])))
    return assemble([recording], range(len(ids)), layout, chosen, "arrays", notes)


def _whole(name: str, values: ArrayLike, exact: bool = True) -> Ints:
    """Return a list of numbers as integers; times may be rounded."""
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or not np.all(np.abs(array) < NEVER // 2):
        raise InputError(f"from_events: {name} must be a flat array of finite numbers, below 2e18.")
    if array.dtype.kind == "f":
        if exact and np.any(array % 1):
            raise InputError(f"from_events: {name} has fractions. Give whole numbers.")
        if array.size > 1 and np.any(array % 1) and np.ptp(array) < 1e6:
            raise InputError(
                f"from_events: {name} spans under 1 µs. Give picoseconds, not seconds."
            )
        array = np.rint(array)
    return array.astype(np.int64, copy=False)


def _chunks(events: Events) -> Iterator[tuple[Decoder, Events]]:
    for first in range(0, events.code.size, CHUNK_RECORDS):
        decoder = partial(Events, *(part[first : first + CHUNK_RECORDS] for part in events))
        yield decoder, decoder()
