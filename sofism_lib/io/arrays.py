"""Scans from arrays in memory, for instruments that have no reader here."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import InputError
from ..scan import Block, Scan
from .assemble import assemble, check_channels, choose_layout, described, image_scan
from .binned import binned_blocks, check_shape, chosen, photons_per_dwell, slabs_of
from .events import CHUNK_RECORDS, MARKER, NEVER, ROLES, Decoder, Events, Ints, index
from .options import NM, SEGMENT_MS, ReadOptions

if TYPE_CHECKING:
    import xarray as xr

_DIMS = ("repeat", "y", "x", "time", "detector")
_US = {"ps": 1e-6, "ns": 1e-3, "us": 1.0, "µs": 1.0, "μs": 1.0, "ms": 1e3, "s": 1e6}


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
    name, given = "from_events", ReadOptions(**options)
    times, detectors = _whole("time_ps", time_ps, exact=False), _whole("detector", detector)
    if times.size != detectors.size or not times.size:
        raise InputError(
            f"{name}: there are {times.size} times and {detectors.size} detector numbers. "
            "Give one of each for every photon."
        )
    ids = list(given.channels or np.unique(detectors).tolist())
    if not given.channels and 20 <= len(ids) < 23 and ids[0] >= 0 and ids[-1] < 23:
        ids = list(range(23))  # an array with dead elements
    notes: list[str] = []
    layout = choose_layout(name, ids, given.layout, notes)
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
    scan = assemble([recording], range(len(ids)), layout, given, "arrays", notes)
    return replace(scan, read_with={**scan.read_with, "channels": tuple(ids)})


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
        part = slice(first, first + CHUNK_RECORDS)
        decoder = partial(Events, events.time_ps[part], events.code[part])
        yield decoder, decoder()


def from_binned(counts: "xr.DataArray", *, bin_us: float | None = None, **options: Any) -> Scan:
    """Make a scan from photon counts that are already binned.

    Parameters
    ----------
    counts : DataArray (repeat, y, x, time, detector)
        In any order; `repeat` is optional. Without `y` and `x` it is a point measurement, and
        without `time` a stack of images. Coordinates with ``units`` give the bin and pixel size.
    bin_us : float, optional
        Width of a time bin. Default: from the `time` coordinate.
    **options
        Fields of `ReadOptions`, such as ``step_nm``, ``segment_ms`` and ``layout``.
    """
    name, given = "from_binned", ReadOptions(**options)
    dims = set(getattr(counts, "dims", ()))
    if dims - {"repeat"} not in ({*_DIMS[1:]}, {"time", "detector"}, {"y", "x", "detector"}):
        raise InputError(
            f"{name}: the dimensions are {sorted(map(str, dims))}. Give a DataArray over y, x, "
            "time and detector, with repeat if there are several; a point needs no y and x."
        )
    labels = np.asarray(counts["detector"])
    ids = labels.tolist() if labels.dtype.kind in "iu" else list(range(labels.size))
    y_nm, x_nm = (_spacing(counts, axis, NM) for axis in "yx")
    step_nm = (y_nm, x_nm) if y_nm and x_nm else None
    data = counts.expand_dims([dim for dim in _DIMS if dim not in dims]).transpose(*_DIMS).values
    if "time" not in dims:
        check_shape(name, *data.shape)
        images = np.moveaxis(data.sum(axis=(0, 3), dtype=float), -1, 0)
        return image_scan(name, images, ids, step_nm, given, "arrays", [])

    bin_us = _spacing(counts, "time", _US) if bin_us is None else bin_us
    if not (isinstance(bin_us, Real) and 1e-3 <= bin_us <= 1e9):
        raise InputError(f"{name}: give bin_us, of 0.001 or more, or a time coordinate with units.")
    bin_ps, is_point, notes = round(bin_us * 1e6), "y" not in dims, list[str]()
    channels = given.channels or ids
    check_channels(name, channels, ids)
    layout = choose_layout(name, channels, given.layout, notes)
    data = chosen(data, [ids.index(channel) for channel in channels])
    if is_point:  # lay the segments out as the pixels of one line
        bins = max(1, round((given.segment_ms or SEGMENT_MS) * 1e9 / bin_ps))
        if bins > data.shape[3]:
            raise InputError(
                f"{name}: the trace holds no whole segment. Give a shorter segment_ms."
            )
        data = data[..., : data.shape[3] // bins * bins, :].reshape(1, 1, -1, bins, len(channels))
    elif given.serpentine:
        data = data.copy()
        data[:, 1::2] = data[:, 1::2, ::-1]
    check_shape(name, *data.shape)
    repeats, ny, nx, bins, count = data.shape
    dwells = data.reshape(repeats, ny * nx, bins, count)

    def slabs(repeat: int, run: slice) -> Any:
        return partial(np.asarray, dwells[repeat, run])

    blocks: list[Block] = []
    for repeat in range(repeats):
        totals = [
            photons_per_dwell(name, dwells[repeat, run]) for run in slabs_of(ny * nx, bins * count)
        ]
        blocks += binned_blocks(slabs, np.concatenate(totals), repeat, repeat, bins, count, bin_ps)
    length_ms = bins * bin_ps / 1e9
    used = {"dwell_ms": length_ms, "pixels": (ny, nx), "serpentine": bool(given.serpentine)}
    if is_point:
        blocks = [replace(block, repeat=block.pixel, pixel=block.repeat) for block in blocks]
        repeats, nx, used = nx, 1, {"segment_ms": length_ms}
    return Scan(
        (ny, nx),
        repeats,
        bins * bin_ps,
        layout,
        tuple(blocks),
        stepped=False,
        is_point=is_point,
        native_bin_ps=bin_ps,
        notes=tuple(notes),
        **described(given, step_nm, **used),
    )


def _spacing(counts: "xr.DataArray", dim: str, units: dict[str, float]) -> float | None:
    """Return the step of a coordinate whose unit is known."""
    axis = counts.coords[dim] if dim in counts.coords and dim in counts.dims else None
    if axis is None or axis.size < 2 or axis.attrs.get("units") not in units:
        return None
    steps = np.diff(axis.values.astype(float))
    if not np.allclose(steps, steps.mean(), rtol=1e-3, atol=0) or (dim == "time" and steps[0] < 0):
        raise InputError(
            f"from_binned: the {dim} coordinate is not evenly spaced. Mend or drop it."
        )
    return float(f"{abs(steps.mean()) * units[axis.attrs['units']]:.9g}")
