"""PicoQuant PTU files, T2 and T3. ptufile parses the header and the records."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...._kernels.read_ptu import convert
from ...._support.errors import InputError
from ...._support.workers import ordered_map
from ....scan import Scan
from ...assemble import assemble
from ...channels import array_among, tagged_layout
from ...events import (
    CHUNK_RECORDS,
    LINE_STOP,
    MARKER,
    ROLES,
    Bytes,
    Decoder,
    Events,
    Recording,
    index,
)
from ...files import File, FirstPass
from ...options import ReadOptions
from .. import Format, Kind
from .checks import count_late, faults
from .header import read_header, stated_array, stored_options, unstated_shape

_MARKER_INPUTS = 4
_RECORD_BYTES = 4
# In every record type, a photon at time 0. Decoded last, it tells the sum of the overflows.
_PROBE = (1 << 28).to_bytes(4, "little")


def recognise(file: File, options: ReadOptions) -> Kind:
    """Take every file with the signature."""
    return Kind("PTU", read)


def read(files: list[File], options: ReadOptions, first_pass: FirstPass) -> Scan:
    """Read PTU files as repeats of one scan, or as one point measurement."""
    stored = [stored_options(file, options) for file in files]
    for file, values in zip(files, stored, strict=True):
        keys = stored[0] | values
        if differ := [key for key in keys if values.get(key) != stored[0].get(key)]:
            raise InputError(
                f"{file} and {files[0].name} differ in {', '.join(sorted(differ))}. "
                "Name only the files of one scan."
            )
    nominal_ms = stored[0].pop("dwell_ms", None)
    options = options.over(stored[0], files[0].path)
    roles = _roles(files[0], options)
    survey = partial(_index, roles=roles, first_pass=first_pass)
    recordings = list(ordered_map(survey, files, "reading", local=True))
    notes: list[str] = []
    if options.line_marker and not (options.pixels or options.pixel_marker):
        shape = unstated_shape(files[0], recordings[0], options.dwell_ms or nominal_ms, notes)
        options = options.over({"pixels": shape}, files[0].path)
    if stored[0].get("serpentine") and not read_header(files[0]).tags.get("ImgHdr_BiDirect", True):
        notes.append(
            f"{files[0].name}: its scanning pattern is bidirectional, but ImgHdr_BiDirect is off. "
            "It was read as bidirectional; see --no-serpentine."
        )
    # Where markers end the lines, they time the pixels better than the header does.
    if nominal_ms and (options.pixel_marker or not recordings[0].markers(LINE_STOP).size):
        options = options.over({"dwell_ms": nominal_ms}, files[0].path)
    source = f"PicoQuant PTU, {'T3' if read_header(files[0]).is_t3 else 'T2'}"
    if channels := stated_array(files[0], recordings, options):
        layout = tagged_layout(files[0].name, channels, options)
    else:
        channels, layout = array_among(recordings, options)
    return assemble(recordings, channels, layout, options, source, notes)


def _roles(file: File, options: ReadOptions) -> Bytes:
    """Return the event's code for each mask of the four marker inputs."""
    masks = np.arange(1 << _MARKER_INPUTS)
    roles = np.full(masks.size, MARKER, np.uint8)
    for role, bit in ROLES.items():
        for number in getattr(options, f"{role}_marker") or ():
            if not 1 <= number <= _MARKER_INPUTS:
                raise InputError(f"{file}: {role}_marker is {number}. Give a marker from 1 to 4.")
            own_mask = 1 << (number - 1)
            roles[(masks & own_mask) > 0] |= bit
    return roles


def _index(file: File, roles: Bytes, first_pass: FirstPass) -> Recording:
    header = read_header(file)
    present = (file.size - header.record_offset) // _RECORD_BYTES
    stated = header.tags.get("TTResult_NumberOfRecords")
    stated = stated if isinstance(stated, int) and stated > 0 else present
    count = min(stated, present)
    late = 0  # photons whose delay is longer than the sync period

    def chunks() -> Iterator[tuple[Decoder, Events]]:
        nonlocal late
        ticks = 0
        for first in range(0, count, CHUNK_RECORDS):
            size = _RECORD_BYTES * min(CHUNK_RECORDS, count - first)
            offset = header.record_offset + _RECORD_BYTES * first
            decoder = partial(_fetch, file, offset, size, ticks, roles)
            events, ticks, delay = _decode(file, first_pass.read(file, offset, size), ticks, roles)
            late += count_late(header, delay)
            yield decoder, events

    recording = index(file.name, chunks())
    if stated != present:
        recording.notes.append(
            f"{file.name}: its header states {stated:,} records and it holds {present:,}; "
            f"{count:,} were read."
        )
    recording.notes += [f"{file.name}: {fault}" for fault in faults(header, recording, late)]
    return recording


def _fetch(file: File, offset: int, size: int, ticks: int, roles: Bytes) -> Events:
    return _decode(file, file.read(offset, size), ticks, roles)[0]


def _decode(
    file: File, data: bytes, ticks: int, roles: Bytes
) -> tuple[Events, int, NDArray[np.int16]]:
    """Decode records after `ticks` of overflows. Return them, the ticks after, and the delays."""
    from ptufile import PtuRecordType

    header = read_header(file)
    raw = np.frombuffer(data + _PROBE, "<u4")
    records = header.decode_records(raw)
    # T2 has no delay. Its zeros are strided like a field, so that one compiled kernel serves both.
    delay = records["dtime"] if header.is_t3 else np.zeros(2 * raw.size, np.int16)[::2]
    time_ps, code = convert(
        raw[:-1],
        (records["time"], delay, records["channel"], records["marker"]),
        float(ticks),
        (header.global_resolution * 1e12, header.tcspc_resolution * 1e12),
        roles,
        header.record_type not in (PtuRecordType.PicoHarpT2, PtuRecordType.PicoHarpT3),
    )
    return Events(time_ps, code), ticks + int(records["time"][-1]), delay


FORMAT = Format("PTU", (b"PQTTTR\0\0",), recognise)
