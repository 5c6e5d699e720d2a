"""BrightEyes-MCS HDF5 files: counts as (repetition, z, y, x, time bin, channel)."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._support.errors import InputError
from ...scan import Block, Scan
from ..assemble import described, image_scan
from ..binned import binned_blocks, check_shape, chosen, photons_per_dwell, slabs_of
from ..channels import check_channels, choose_layout
from ..events import Ints
from ..files import HDF5_SIGNATURE, File, FirstPass, open_hdf5
from ..options import ReadOptions
from . import Format, Kind

if TYPE_CHECKING:
    import h5py

_KIND = "BrightEyes-MCS"
_NAME = f"{_KIND} HDF5"
_AXES = ("repetition", "z", "y", "x", "time", "channel")
# Later groups win. The newer schema keeps the older groups under raw/legacy.
_GROUPS = (
    "configurationGUI",
    "configurationFPGA",
    "raw/legacy/configurationGUI",
    "raw/legacy/configurationFPGA",
    "raw/metadata/acquisition/scan",
    "raw/metadata/acquisition/timing",
    "raw/metadata",
)
_CIRCULAR_AXES = 8  # a circular scan adds two axes
_SAME_DWELL = 1e-3  # dwells that differ by a smaller share differ only by rounding
_LONGEST_BIN_US, _LONGEST_STEP_UM = 1e9, 1e6  # past these, an attribute holds no real value
# Zeros at the end mean a stopped scan, not a dark sample, only if nearly all dwells before them
# are lit, the last few are bright, and the zeros are too many to be chance.
_LIT_SHARE = 0.98
_LAST_DWELLS, _BRIGHT_PHOTONS = 3, 5
_CHANCE_ZEROS = 2


class _Header(NamedTuple):
    dataset: str
    order: tuple[int, ...]  # where the file has each of _AXES
    shape: tuple[int, ...]  # y, x, time bin, channel
    bin_ps: int
    step_nm: tuple[float, float] | None

    @property
    def geometry(self) -> tuple[object, ...]:
        """What the files of one scan share."""
        return self.shape, self.bin_ps, self.step_nm


def recognise(file: File, options: ReadOptions) -> Kind | None:
    """Know the format by its counts. A dataset that is just called "data" needs a second sign."""
    with open_hdf5(file, "HDF5") as root:
        found = "raw/spad" in root
        if not found and "data" in root:
            theirs = "configurationGUI" in root or "data_format_version" in root.attrs
            found = theirs or "dwell_seconds" in root["data"].attrs
    return Kind(_NAME, read) if found else None


def read(files: list[File], options: ReadOptions, first_pass: FirstPass) -> Scan:
    """Read BrightEyes-MCS files as repeats of one scan."""
    name = files[0].name
    headers, repeats = zip(*map(_header, files), strict=True)
    header = headers[0]
    for file, other in zip(files, headers, strict=True):
        if other.geometry != header.geometry:
            raise InputError(f"{file} and {name} differ in size or timing. Name one scan's files.")
    ny, nx, bins, count = header.shape
    check_shape(name, sum(repeats), ny, nx, bins, count)
    channels = options.channels or range(count)
    check_channels(name, channels, range(count))
    notes: list[str] = []
    dwell_ps = bins * header.bin_ps
    if dwell_ps and options.dwell_ms and abs(options.dwell_ms * 1e9 / dwell_ps - 1) > _SAME_DWELL:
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
    if images is not None:
        stack, options = images.T.reshape(-1, ny, nx), options.replace(serpentine=False)
        return image_scan(name, stack, channels, header.step_nm, options, _NAME, notes)
    if not blocks:
        raise InputError(f"{name}: it holds no photons. Check that the detector was on.")
    used = {"pixels": (ny, nx), "serpentine": False, "dwell_ms": dwell_ps / 1e9}
    return Scan(
        (ny, nx),
        int(blocks[-1].repeat[0]) + 1,
        dwell_ps,
        choose_layout(name, channels, options.layout, []),
        tuple(blocks),
        stepped=False,
        native_bin_ps=header.bin_ps,
        source=_NAME,
        notes=tuple(notes),
        **described(options, header.step_nm, **used),
    )


def _reached(totals: Ints) -> int:
    """Count the pixels that were scanned. A stopped scan leaves zeros, where no dwell was dark."""
    lit = np.flatnonzero(totals)
    if not lit.size:
        return 0
    reached = int(lit[-1]) + 1
    all_lit = lit.size > _LIT_SHARE * reached
    ends_bright = totals[lit[-_LAST_DWELLS:]].min() >= _BRIGHT_PHOTONS
    stopped = all_lit and ends_bright and totals.size - reached > _CHANCE_ZEROS
    return reached if stopped else totals.size


def _header(file: File) -> tuple[_Header, int]:
    """Return a file's header and its number of repetitions."""
    with open_hdf5(file, _KIND) as root:
        dataset = root["raw/spad" if "raw/spad" in root else "data"]
        found: dict[str, Any] = {}
        for group in _GROUPS:
            if group in root:
                found.update(root[group].attrs)
        if any(_is_on(found.get(key)) for key in ("DFD_Activate", "dfd_active", "dfd_activate")):
            raise InputError(
                f"{file}: it was recorded in DFD mode, so its time axis is a histogram over the "
                "laser's cycle, which holds no blinking. Record with DFD off."
            )
        points = found.get("#circular_points", 1) * found.get("#circular_rep", 1)
        if dataset.ndim == _CIRCULAR_AXES or (_is_on(found.get("circular_active")) and points != 1):
            raise InputError(f"{file}: a circular scan is not supported. Record a raster scan.")
        order = _axis_order(file, dataset)
        repeats, planes, ny, nx, bins, channels = (dataset.shape[axis] for axis in order)
        if planes != 1:
            raise InputError(f"{file}: a z-stack is not supported. Record or export one plane.")
        bin_us = float(found.get("time_resolution_us", found.get("time_resolution", 0)))
        if bins > 1 and not 0 < bin_us < _LONGEST_BIN_US:
            raise InputError(f"{file}: it states no time resolution. Use from_binned in Python.")
        y_nm, x_nm = _step_nm(found, "y", ny), _step_nm(found, "x", nx)
        step_nm = (y_nm or x_nm, x_nm) if x_nm else None
        bin_ps = round(bin_us * 1e6) if bins > 1 else 0
        return _Header(dataset.name, order, (ny, nx, bins, channels), bin_ps, step_nm), repeats


def _is_on(value: object) -> bool:
    text = value.decode() if isinstance(value, bytes) else str(value)
    return text.lower() in ("true", "1", "1.0")


def _axis_order(file: File, dataset: "h5py.Dataset") -> tuple[int, ...]:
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
    spread_um = span_um / (count - 1) if count > 1 else 0
    step_um = float(found.get(f"pixel_size_{axis}_um", spread_um))
    return float(f"{step_um * 1e3:.9g}") if 0 < step_um < _LONGEST_STEP_UM else 0.0


def _slab(
    file: File, header: _Header, channels: tuple[int, ...], repeat: int, run: slice
) -> Callable[[], NDArray[Any]]:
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
            rows, columns = slice(y, y + height), slice(x, x + width)
            box = slice(repeat, repeat + 1), slice(1), rows, columns, slice(None), slice(None)
            as_stored = tuple(box[axis] for axis in np.argsort(header.order))
            counts = root[header.dataset][as_stored]
            boxes.append(counts.transpose(header.order).reshape(-1, *header.shape[2:]))
            first += width * height
    return chosen(np.concatenate(boxes), channels)


FORMAT = Format(_NAME, (HDF5_SIGNATURE,), recognise)
