"""Photon-HDF5 files: point measurements, and scans whose markers' roles are known."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..._kernels.read_events import FARTHEST_PS
from ..._support.errors import InputError
from ...scan import Scan
from ..assemble import assemble
from ..channels import array_among
from ..events import CHUNK_RECORDS, MARKER, ROLES, UNKNOWN, Bytes, Decoder, Events, index
from ..files import HDF5_SIGNATURE, File, FirstPass, open_hdf5
from ..markers.grid import END_MARKERS
from ..options import ReadOptions
from . import Format, Kind

if TYPE_CHECKING:
    import h5py

_KIND = "Photon-HDF5"
_IDS = 1 << 16
_COARSEST_TICK_PS, _COARSEST_DELAY_PS = 1e12, 1e9  # no time tagger is this slow
_CHUNK = 2 * CHUNK_RECORDS  # opening the file costs as much as reading thousands of photons


def recognise(file: File, options: ReadOptions) -> Kind | None:
    """Know the format by its group of photons."""
    with open_hdf5(file, "HDF5") as root:
        has_photons = "photon_data" in root or "photon_data0" in root
    return Kind(_KIND, read) if has_photons else None


def read(files: list[File], options: ReadOptions, first_pass: FirstPass) -> Scan:
    """Read Photon-HDF5 files as repeats of one scan, or as one point measurement."""
    # The HDF5 library serves one thread at a time, so more would not help.
    recordings = [index(file.name, _chunks(file, options)) for file in files]
    for recording in recordings:
        unexplained = recording.marker_ps.size > END_MARKERS and not recording.marker_roles.any()
        if unexplained and options.segment_ms is None:
            raise InputError(
                f"{recording.name}: it has markers, but does not say what they mean. Give their "
                "ids with --pixel-marker, --line-marker, --line-stop-marker and --frame-marker, "
                "or give --segment-ms to read it as a point measurement."
            )
    return assemble(recordings, *array_among(recordings, options), options, _KIND, [])


def _chunks(file: File, options: ReadOptions) -> Iterator[tuple[Decoder, Events]]:
    with open_hdf5(file, _KIND) as root:
        if "photon_data1" in root:
            raise InputError(f"{file}: a multi-spot file is not supported. Export one spot.")
        group = root["photon_data" if "photon_data" in root else "photon_data0"]
        (count,) = group["timestamps"].shape
        for name in {"timestamps", "detectors", "nanotimes"} & set(group):
            data = group[name]
            if data.shape != (count,) or data.dtype.kind not in "iu":
                raise ValueError(f"{name} is not one integer for each photon")
            if count and not data.id.get_storage_size():
                raise ValueError(f"{name} was never written")
        tick_ps = _number(group["timestamps_specs/timestamps_unit"]) * 1e12
        delay = "nanotimes_specs/tcspc_unit"
        has_delays = "nanotimes" in group and delay in group
        delay_ps = _number(group[delay]) * 1e12 if has_delays else 0.0
        if not (0 < tick_ps < _COARSEST_TICK_PS and 0 <= delay_ps < _COARSEST_DELAY_PS):
            raise ValueError("its time unit is impossible")
        codes, place = _codes(file, root, group, options), group.name
    for first in range(0, count, _CHUNK):
        part = slice(first, first + _CHUNK)
        decoder = partial(_decode, file, place, part, (tick_ps, delay_ps), codes)
        yield decoder, decoder()


def _number(dataset: "h5py.Dataset") -> float:
    return float(np.ravel(dataset[()])[0])


def _codes(file: File, root: "h5py.File", group: "h5py.Group", options: ReadOptions) -> Bytes:
    """Return the event's code for each id. The last entry stands for all higher ids."""
    specs = group.get("measurement_specs/detectors_specs", {})
    ids = {name: np.ravel(specs[name][()]).tolist() for name in specs}
    named = {role: list(getattr(options, f"{role}_marker") or ()) for role in ROLES}
    if not any(named.values()) and "setup/space_time_markers" in root:
        for number, role in enumerate(np.ravel(root["setup/space_time_markers"][()]), 1):
            named.get(role.decode(), []).extend(ids.get(f"space_time_marker{number}", ()))
    kinds = ("non_photon_id", "space_time_marker")
    markers = [each for name in ids if name.startswith(kinds) for each in ids[name]]
    markers += [each for listed in named.values() for each in listed]
    if not all(0 <= each < _IDS for each in markers):
        raise InputError(f"{file}: markers' ids must be from 0 to {_IDS - 1}. Check them.")
    codes = np.full(max([MARKER, *markers]) + 2, UNKNOWN, np.uint8)
    codes[:MARKER] = np.arange(MARKER)
    codes[markers] = MARKER
    for role, listed in named.items():
        codes[listed] |= ROLES[role]
    return codes


def _decode(
    file: File, place: str, part: slice, units_ps: tuple[float, float], codes: Bytes
) -> Events:
    tick_ps, delay_ps = units_ps
    with open_hdf5(file, _KIND) as root:
        group = root[place]
        exact = group["timestamps"][part] * tick_ps
        ids = group["detectors"][part] if "detectors" in group else np.zeros(exact.size, np.uint8)
        delays = group["nanotimes"][part] if delay_ps else None
    code = np.where(ids < 0, UNKNOWN, codes.take(ids.astype(np.int64), mode="clip"))
    if delays is not None:
        exact += np.where(code < MARKER, delays * delay_ps, 0)
    time_ps = np.rint(exact.clip(-FARTHEST_PS, FARTHEST_PS))
    return Events(time_ps.astype(np.int64), code.astype(np.uint8))


FORMAT = Format(_KIND, (HDF5_SIGNATURE,), recognise)
