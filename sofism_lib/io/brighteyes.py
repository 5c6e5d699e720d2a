"""BrightEyes-MCS HDF5 files: counts as (repetition, z, y, x, time bin, channel)."""

from functools import partial
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from .._support.errors import InputError
from ..scan import Block, Scan
from .assemble import check_channels, choose_layout, described, image_scan
from .binned import binned_blocks, check_shape, chosen, photons_per_dwell, slabs_of
from .events import Ints
from .files import File, FirstPass, open_hdf5
from .options import ReadOptions

_KIND = "BrightEyes-MCS"
_AXES = ("repetition", "z", "y", "x", "time", "channel")
# Later groups win. The newer schema keeps the older groups under raw/legacy.
_GROUPS = [
    *(
        top + name
        for top in ("", "raw/legacy/")
        for name in ("configurationGUI", "configurationFPGA")
    ),
    *("raw/metadata" + name for name in ("/acquisition/scan", "/acquisition/timing", "")),
]


class _Header(NamedTuple):
    dataset: str
    order: tuple[int, ...]  # where the file has each of _AXES
    shape: tuple[int, ...]  # y, x, time bin, channel
    bin_ps: int
    step_nm: tuple[float, float] | None


def read(files: list[File], options: ReadOptions, first_pass: FirstPass) -> Scan:
    """Read BrightEyes-MCS files as repeats of one scan."""
    name = files[0].name
    headers, repeats = zip(*map(_header, files), strict=True)
    header = headers[0]
    for file, other in zip(files, headers, strict=True):
        if other[2:] != header[2:]:
            raise InputError(f"{file} and {name} differ in size or timing. Name one scan's files.")
    ny, nx, bins, count = header.shape
    check_shape(name, sum(repeats), ny, nx, bins, count)
    channels = options.channels or range(count)
    check_channels(name, channels, range(count))
    notes: list[str] = []
    dwell_ps = bins * header.bin_ps
    if dwell_ps and options.dwell_ms and abs(options.dwell_ms * 1e9 / dwell_ps - 1) > 1e-3:
        notes.append(f"The file's own dwell of {dwell_ps / 1e9:g} ms was used, not the given one.")
    if options.serpentine:
        notes.append("BrightEyes-MCS stores lines already straightened; --serpentine was ignored.")

    images = np.zeros((ny * nx, len(channels))) if bins == 1 else None
    blocks: list[Block] = []
    for file, own, stored in zip(files, headers, repeats, strict=True):
        slabs = partial(_slab, file, own, tuple(channels))
        for number in range(stored):
            totals = np.empty(ny * nx, np.int64)
            for run in slabs_of(ny * nx, bins * count):
                counts = slabs(number, run)()
                totals[run] = photons_per_dwell(file.name, counts)
                if images is not None:
                    images[run] += counts[:, 0]
            if (reached := _reached(totals)) < totals.size:
                notes.append(
                    f"{file.name}: repetition {number + 1} stops early, after {reached:,} of "
                    f"{totals.size:,} pixels."
                )
            if reached and images is None:
                repeat = int(blocks[-1].repeat[0]) + 1 if blocks else 0
                sizes = bins, count, header.bin_ps
                blocks += binned_blocks(slabs, totals[:reached], number, repeat, *sizes)
    source = f"{_KIND} HDF5"
    if images is not None:
        stack, options = images.T.reshape(-1, ny, nx), options.replace(serpentine=False)
        return image_scan(name, stack, channels, header.step_nm, options, source, notes)
    if not blocks:
        raise InputError(f"{name}: it holds no photons. Check that the detector was on.")
    used = {"pixels": (ny, nx), "serpentine": False, "dwell_ms": dwell_ps / 1e9}
    return Scan(
        (ny, nx),
        int(blocks[-1].repeat[0]) + 1,
        dwell_ps,
        choose_layout(name, channels, options.layout, None),
        tuple(blocks),
        stepped=False,
        native_bin_ps=header.bin_ps,
        source=source,
        notes=tuple(notes),
        **described(options, header.step_nm, **used),
    )


def _reached(totals: Ints) -> int:
    """Count the pixels that were scanned. A stopped scan leaves zeros, where no dwell was dark."""
    lit = np.flatnonzero(totals)
    if not lit.size:
        return 0
    reached = int(lit[-1]) + 1
    abrupt = lit.size > 0.98 * reached and totals[lit[-3:]].min() >= 5
    return reached if abrupt and totals.size - reached > 2 else totals.size


def _header(file: File) -> tuple[_Header, int]:
    """Return a file's header and its number of repetitions."""
    with open_hdf5(file, _KIND) as root:
        dataset = root["raw/spad" if "raw/spad" in root else "data"]
        found = {k: v for group in _GROUPS if group in root for k, v in root[group].attrs.items()}
        if any(_is_on(found.get(key)) for key in ("DFD_Activate", "dfd_active", "dfd_activate")):
            raise InputError(
                f"{file}: it was recorded in DFD mode, so its time axis is a histogram over the "
                "laser's cycle, which holds no blinking. Record with DFD off."
            )
        points = found.get("#circular_points", 1) * found.get("#circular_rep", 1)
        if dataset.ndim == 8 or (_is_on(found.get("circular_active")) and points != 1):
            raise InputError(f"{file}: a circular scan is not supported. Record a raster scan.")
        order = _axis_order(file, dataset)
        repeats, planes, *shape = (dataset.shape[axis] for axis in order)
        if planes != 1:
            raise InputError(f"{file}: a z-stack is not supported. Record or export one plane.")
        bin_us = float(found.get("time_resolution_us", found.get("time_resolution", 0)))
        if shape[2] > 1 and not 0 < bin_us < 1e9:
            raise InputError(f"{file}: it states no time resolution. Use from_binned in Python.")
        y_nm, x_nm = _step_nm(found, "y", shape[0]), _step_nm(found, "x", shape[1])
        step_nm = (y_nm or x_nm, x_nm) if x_nm else None
        bin_ps = round(bin_us * 1e6) if shape[2] > 1 else 0
        return _Header(dataset.name, order, tuple(shape), bin_ps, step_nm), repeats


def _is_on(value: Any) -> bool:
    text = value.decode() if isinstance(value, bytes) else str(value)
    return text.lower() in ("true", "1", "1.0")


def _axis_order(file: File, dataset: h5py.Dataset) -> tuple[int, ...]:
    given = dataset.attrs.get("axis_order", ",".join(_AXES))
    listed = [given] if isinstance(given, str | bytes) else given
    text = ",".join(word.decode() if isinstance(word, bytes) else word for word in listed)
    names = [word.strip().lower() for word in text.split(",")]
    keys = ["channel" if "channel" in name else name.split("_")[0] for name in names]
    if sorted(keys) != sorted(_AXES) or dataset.ndim != len(_AXES):
        raise InputError(
            f"{file}: its counts have {dataset.ndim} axes, which are not {', '.join(_AXES)}. "
            "Use from_binned in Python."
        )
    return tuple(keys.index(axis) for axis in _AXES)


def _step_nm(found: dict[str, Any], axis: str, count: int) -> float:
    """Return the pixel size as the makers' own reader gives it, or 0."""
    span_um = float(found.get(f"range_{axis}_um", found.get(f"range_{axis}", 0)))
    step_um = float(found.get(f"pixel_size_{axis}_um", span_um / (count - 1) if count > 1 else 0))
    return float(f"{step_um * 1e3:.9g}") if 0 < step_um < 1e6 else 0.0


def _slab(file: File, header: _Header, channels: tuple[int, ...], repeat: int, run: slice) -> Any:
    return partial(_fetch, file, header, channels, repeat, run)


def _fetch(
    file: File, header: _Header, channels: tuple[int, ...], repeat: int, run: slice
) -> NDArray[Any]:
    """Read a run of pixels as up to three boxes: a line's end, whole lines and a line's start."""
    nx, first, boxes = header.shape[1], run.start, []
    with open_hdf5(file, _KIND) as root:
        while first < run.stop:
            y, x = divmod(first, nx)
            width = min(nx - x, run.stop - first)
            height = (run.stop - first) // nx if width == nx else 1
            box = [slice(repeat, repeat + 1), slice(1), slice(y, y + height), slice(x, x + width)]
            box += [slice(None)] * 2
            counts = root[header.dataset][tuple(box[axis] for axis in np.argsort(header.order))]
            boxes.append(counts.transpose(header.order).reshape(-1, *header.shape[2:]))
            first += width * height
    return chosen(np.concatenate(boxes), channels)
