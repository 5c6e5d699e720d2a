"""PicoQuant PTU files, T2 and T3. ptufile parses the header and the records."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._kernels.read_ptu import convert
from ..._support.errors import InputError
from ..._support.workers import ordered_map
from ...scan import Scan
from ..assemble import assemble
from ..channels import array_among
from ..events import (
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
from ..files import File, FirstPass, damage_reported, quiet
from ..options import ReadOptions
from . import Format, Kind

if TYPE_CHECKING:
    import ptufile

_MARKER_TAGS = {"line": "LineStart", "line_stop": "LineStop", "frame": "Frame"}
_MARKER_INPUTS = 4
_RECORD_BYTES = 4
_TAG_BYTES = 48
# Values of the header's tags.
_IMAGE_SUBMODE = 3
_PLANE_DIMENSIONS = 3  # y, x and delay
_DIRECTIONS_ALONG_Z = (1, 2)
_ALTERNATING_PATTERN = 1
# No time tagger lies outside these, so a header that does is damaged.
_FINEST_TICK_S, _COARSEST_TICK_S, _COARSEST_DELAY_S = 1e-14, 1, 1e-3
# In every record type, a photon at time 0. Decoded last, it tells the sum of the overflows.
_PROBE = (1 << 28).to_bytes(4, "little")


def recognise(file: File, options: ReadOptions) -> Kind:
    """Take every file with the signature."""
    return Kind("PTU", read)


def read(files: list[File], options: ReadOptions, first_pass: FirstPass) -> Scan:
    """Read PTU files as repeats of one scan, or as one point measurement."""
    stored = [_stored(file, options) for file in files]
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
    # Where markers end the lines, they time the pixels better than the header does.
    if nominal_ms and (options.pixel_marker or not recordings[0].markers(LINE_STOP).size):
        options = options.over({"dwell_ms": nominal_ms}, files[0].path)
    source = f"PicoQuant PTU, {'T3' if _header(files[0]).is_t3 else 'T2'}"
    return assemble(recordings, *array_among(recordings, options), options, source, [])


@lru_cache(maxsize=32)
def _header(file: File) -> "ptufile.PtuFile":
    import ptufile

    with file.open() as handle, damage_reported(file, "PTU"), quiet("ptufile"):
        with ptufile.PtuFile(handle) as header:
            handle.seek(header.record_offset - _TAG_BYTES)
            if handle.read(10) != b"Header_End":
                raise ValueError("its header has no end")
        mode = header.record_type >> 8 & 0xFF
        if header.tags["Measurement_Mode"] != mode:
            raise ValueError("its mode and its record type disagree")
        tick_is_sound = _FINEST_TICK_S < header.global_resolution < _COARSEST_TICK_S
        if not (tick_is_sound and 0 <= header.tcspc_resolution < _COARSEST_DELAY_S):
            raise ValueError("its time resolution is impossible")
    return header


def _stored(file: File, options: ReadOptions) -> dict[str, Any]:
    """Return the reading options that the header holds."""
    header = _header(file)
    tags = header.tags
    image = {key.removeprefix("ImgHdr_"): tags[key] for key in tags if key.startswith("ImgHdr_")}
    with damage_reported(file, "PTU"):
        dimensions = image.get("Dimensions", _PLANE_DIMENSIONS)
        stack = image.get("PixZ", 1) > 1 or dimensions > _PLANE_DIMENSIONS
        stack_of_images = stack and header.measurement_submode == _IMAGE_SUBMODE
        if header.measurement_ndim == 1 and not stack_of_images:
            return {}
        pattern = header.tags.get("ReqHdr_ScanningPattern")
        unsupported = {
            "a sinusoidal scan": header.is_sinusoidal,
            "a z-stack": stack,
            "a scan along z": image.get("ScanDirection") in _DIRECTIONS_ALONG_Z,
            "a scan whose frames alternate in direction": pattern == _ALTERNATING_PATTERN,
        }
        for what in filter(unsupported.get, unsupported):
            raise InputError(f"{file}: {what} is not supported. Record one plane, at even speed.")
        stored: dict[str, Any] = {"serpentine": header.is_bidirectional}
        for role, tag in _MARKER_TAGS.items():
            if image.get(tag, 0) > 0:
                stored[f"{role}_marker"] = image[tag]
        is_line = header.measurement_ndim == _PLANE_DIMENSIONS - 1
        if "PixX" in image and ("PixY" in image or is_line):
            is_plane = header.measurement_ndim == _PLANE_DIMENSIONS
            stored["pixels"] = (image["PixY"] if is_plane else 1, image["PixX"])
        if image.get("PixResol", 0) > 0:
            stored["step_nm"] = float(f"{image['PixResol'] * 1e3:.7g}")
        if image.get("TimePerPixel", 0) > 0:
            stored["dwell_ms"] = image["TimePerPixel"]
    if not ("line_marker" in stored or options.line_marker or options.pixel_marker):
        raise InputError(f"{file}: its header names no marker for the lines. Give --line-marker.")
    return {key: value for key, value in stored.items() if getattr(options, key) is None}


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
    import ptufile

    header = _header(file)
    present = (file.size - header.record_offset) // _RECORD_BYTES
    stated = header.tags.get("TTResult_NumberOfRecords")
    stated = stated if isinstance(stated, int) and stated > 0 else present
    count = min(stated, present)

    def chunks() -> Iterator[tuple[Decoder, Events]]:
        ticks = 0
        for first in range(0, count, CHUNK_RECORDS):
            size = _RECORD_BYTES * min(CHUNK_RECORDS, count - first)
            offset = header.record_offset + _RECORD_BYTES * first
            decoder = partial(_fetch, file, offset, size, ticks, roles)
            events, ticks = _decode(file, first_pass.read(file, offset, size), ticks, roles)
            yield decoder, events

    recording = index(file.name, chunks())
    if stated != present:
        recording.notes.append(
            f"{file.name}: its header states {stated:,} records and it holds {present:,}; "
            f"{count:,} were read."
        )
    flags = header.tags.get("TTResult_MDescWarningFlags")
    if header.tags.get("TTResult_StopReason") == ptufile.PtuStopReason.FIFO_OVERRUN:
        recording.notes.append(f"{file.name}: the recording stopped when the FIFO overflowed.")
    if isinstance(flags, int) and flags & ptufile.PtuMeasurementWarnings.EVENTS_DROPPED:
        recording.notes.append(f"{file.name}: counts were dropped, and gaps look like blinking.")
    return recording


def _fetch(file: File, offset: int, size: int, ticks: int, roles: Bytes) -> Events:
    return _decode(file, file.read(offset, size), ticks, roles)[0]


def _decode(file: File, data: bytes, ticks: int, roles: Bytes) -> tuple[Events, int]:
    """Decode records that follow `ticks` of overflows. Return them, and the ticks after them."""
    from ptufile import PtuRecordType

    header = _header(file)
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
    return Events(time_ps, code), ticks + int(records["time"][-1])


FORMAT = Format("PTU", (b"PQTTTR\0\0",), recognise)
