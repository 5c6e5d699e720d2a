"""PicoQuant PTU files, T2 and T3. ptufile parses the header and the records."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
import ptufile
from numpy.typing import NDArray

from .._kernels.jit import kernel
from .._support.errors import InputError
from .._support.workers import ordered_map
from ..scan import Scan
from .assemble import array_among, assemble
from .events import (
    CHUNK_RECORDS,
    LINE_STOP,
    MARKER,
    ROLES,
    TICK,
    UNKNOWN,
    Bytes,
    Decoder,
    Events,
    Recording,
    index,
)
from .files import File, FirstPass, damage_reported, quiet
from .options import ReadOptions

_MARKER_TAGS = {"line": "LineStart", "line_stop": "LineStop", "frame": "Frame"}
_PICOHARP = (ptufile.PtuRecordType.PicoHarpT2, ptufile.PtuRecordType.PicoHarpT3)
# In every record type, a photon at time 0. Decoded last, it tells the sum of the overflows.
_PROBE = (1 << 28).to_bytes(4, "little")


def read(files: list[File], options: ReadOptions, first_pass: FirstPass) -> Scan:
    """Read PTU files as repeats of one scan, or as one point measurement."""
    stored = [_stored(file, options) for file in files]
    for file, values in zip(files, stored, strict=True):
        if differ := [key for key in stored[0] | values if values.get(key) != stored[0].get(key)]:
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
def _header(file: File) -> ptufile.PtuFile:
    with file.open() as handle, damage_reported(file, "PTU"), quiet("ptufile"):
        with ptufile.PtuFile(handle) as header:
            handle.seek(header.record_offset - 48)
            if handle.read(10) != b"Header_End":
                raise ValueError("its header has no end")
        mode = header.record_type >> 8 & 0xFF
        if header.tags["Measurement_Mode"] != mode:
            raise ValueError("its mode and its record type disagree")
        if not (1e-14 < header.global_resolution < 1 and 0 <= header.tcspc_resolution < 1e-3):
            raise ValueError("its time resolution is impossible")
    return header


def _stored(file: File, options: ReadOptions) -> dict[str, Any]:
    """Return the reading options that the header holds."""
    header = _header(file)
    image = {key[7:]: value for key, value in header.tags.items() if key.startswith("ImgHdr_")}
    with damage_reported(file, "PTU"):
        stack = image.get("PixZ", 1) > 1 or image.get("Dimensions", 3) > 3
        if header.measurement_ndim == 1 and not (stack and header.measurement_submode == 3):
            return {}
        pattern = header.tags.get("ReqHdr_ScanningPattern")
        unsupported = {
            "a sinusoidal scan": header.is_sinusoidal,
            "a z-stack": stack,
            "a scan along z": image.get("ScanDirection") in (1, 2),
            "a scan whose frames alternate in direction": pattern == 1,
        }
        for what in filter(unsupported.get, unsupported):
            raise InputError(f"{file}: {what} is not supported. Record one plane, at even speed.")
        stored: dict[str, Any] = {"serpentine": header.is_bidirectional}
        for role, tag in _MARKER_TAGS.items():
            if image.get(tag, 0) > 0:
                stored[f"{role}_marker"] = image[tag]
        if "PixX" in image and ("PixY" in image or header.measurement_ndim == 2):
            stored["pixels"] = (image["PixY"] if header.measurement_ndim == 3 else 1, image["PixX"])
        if image.get("PixResol", 0) > 0:
            stored["step_nm"] = float(f"{image['PixResol'] * 1e3:.7g}")
        if image.get("TimePerPixel", 0) > 0:
            stored["dwell_ms"] = image["TimePerPixel"]
    if not ("line_marker" in stored or options.line_marker or options.pixel_marker):
        raise InputError(f"{file}: its header names no marker for the lines. Give --line-marker.")
    return {key: value for key, value in stored.items() if getattr(options, key) is None}


def _roles(file: File, options: ReadOptions) -> Bytes:
    """Return the event's code for each mask of the four marker inputs."""
    roles = np.full(16, MARKER, np.uint8)
    for role, bit in ROLES.items():
        for number in getattr(options, f"{role}_marker") or ():
            if not 1 <= number <= 4:
                raise InputError(f"{file}: {role}_marker is {number}. Give a marker from 1 to 4.")
            roles[np.arange(16) & 1 << (number - 1) > 0] |= bit
    return roles


def _index(file: File, roles: Bytes, first_pass: FirstPass) -> Recording:
    header = _header(file)
    present = (file.size - header.record_offset) // 4
    stated = header.tags.get("TTResult_NumberOfRecords")
    stated = stated if isinstance(stated, int) and stated > 0 else present

    def chunks() -> Iterator[tuple[Decoder, Events]]:
        ticks = 0
        for first in range(0, min(stated, present), CHUNK_RECORDS):
            size = 4 * min(CHUNK_RECORDS, min(stated, present) - first)
            offset = header.record_offset + 4 * first
            decoder = partial(_fetch, file, offset, size, ticks, roles)
            events, ticks = _decode(file, first_pass.read(file, offset, size), ticks, roles)
            yield decoder, events

    recording = index(file.name, chunks())
    if stated != present:
        recording.notes.append(
            f"{file.name}: its header states {stated:,} records and it holds {present:,}; "
            f"{min(stated, present):,} were read."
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
    header = _header(file)
    raw = np.frombuffer(data + _PROBE, "<u4")
    records = header.decode_records(raw)
    delay = records["dtime"] if header.is_t3 else np.zeros(2 * raw.size, np.int16)[::2]
    time_ps, code = _convert(
        raw[:-1],
        (records["time"], delay, records["channel"], records["marker"]),
        float(ticks),
        (header.global_resolution * 1e12, header.tcspc_resolution * 1e12),
        roles,
        header.record_type not in _PICOHARP,
    )
    return Events(time_ps, code), ticks + int(records["time"][-1])


@kernel
def _convert(
    raw: NDArray[np.uint32],
    fields: tuple[Any, Any, Any, Any],
    ticks: float,
    units_ps: tuple[float, float],
    roles: Bytes,
    has_special_bit: bool,
) -> tuple[NDArray[np.int64], Bytes]:
    time, delay, channel, marker = fields
    time_ps, code = np.empty(raw.size, np.int64), np.empty(raw.size, np.uint8)
    for at in range(raw.size):
        exact = (ticks + np.int64(time[at])) * units_ps[0] + max(delay[at], 0) * units_ps[1]
        time_ps[at] = np.int64(min(exact + 0.5, 4e18))
        special = np.int64(raw[at] >> 25) - 64 if has_special_bit else -1
        if special == 0 or special == 63:  # ptufile gives a T2 sync as a photon of channel 0
            code[at] = TICK
        elif special > 15:
            code[at] = UNKNOWN
        elif channel[at] >= 0:
            code[at] = channel[at]
        else:
            code[at] = roles[marker[at] & 15] if marker[at] else TICK
    return time_ps, code
