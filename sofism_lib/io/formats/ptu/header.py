"""What a PTU header states about the scan and the detectors."""

import re
import struct
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._support.errors import InputError
from ....optics.layout import HEXAGONAL_ELEMENTS
from ...channels import active_channels
from ...events import FRAME, LINE, LINE_STOP, Recording
from ...files import File, damage_reported, quiet
from ...markers.lines import spacing
from ...markers.runs import usual_height
from ...markers.swept import line_length
from ...options import ReadOptions

if TYPE_CHECKING:
    import ptufile

_MARKER_TAGS = {"line": "LineStart", "line_stop": "LineStop", "frame": "Frame"}
_TAG_BYTES = 48
# Values of the header's tags.
_LINE_SUBMODE, _IMAGE_SUBMODE = 2, 3
_POINT_DIMENSIONS, _LINE_DIMENSIONS, _PLANE_DIMENSIONS = 1, 2, 3  # the delay is one
_DIRECTIONS_ALONG_Z = (1, 2)
_BIDIRECTIONAL_PATTERN = 1
_PIXELS_IF_UNSTATED = 256  # of a line measurement; a common choice
# No time tagger lies outside these, so a header that does is damaged.
_FINEST_TICK_S, _COARSEST_TICK_S, _COARSEST_DELAY_S = 1e-14, 1, 1e-3


@lru_cache(maxsize=32)
def read_header(file: File) -> "ptufile.PtuFile":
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


def stored_options(file: File, options: ReadOptions) -> dict[str, Any]:
    """Return the reading options that the header holds."""
    header = read_header(file)
    tags = header.tags
    image = {key.removeprefix("ImgHdr_"): tags[key] for key in tags if key.startswith("ImgHdr_")}
    with damage_reported(file, "PTU"):
        dimensions = image.get("Dimensions", _PLANE_DIMENSIONS)
        stack = image.get("PixZ", 1) > 1 or dimensions > _PLANE_DIMENSIONS
        stack_of_images = stack and header.measurement_submode == _IMAGE_SUBMODE
        is_line = _is_line(header)
        if header.measurement_ndim == 1 and not (stack_of_images or is_line):
            return {}
        unsupported = {
            "a sinusoidal scan": header.is_sinusoidal,
            "a z-stack": stack,
            "a scan along z": image.get("ScanDirection") in _DIRECTIONS_ALONG_Z,
        }
        for what in filter(unsupported.get, unsupported):
            raise InputError(f"{file}: {what} is not supported. Record one plane, at even speed.")
        both_ways = tags.get("$ReqHdr_ScanningPattern") == _BIDIRECTIONAL_PATTERN
        stored: dict[str, Any] = {"serpentine": header.is_bidirectional or both_ways}
        for role, tag in _MARKER_TAGS.items():
            if image.get(tag, 0) > 0:
                stored[f"{role}_marker"] = image[tag]
        shape = 1 if is_line else image.get("PixY"), image.get("PixX")
        if shape == (1, 1) and not (is_line or options.pixels):  # the beam is parked
            return {}
        if all(shape):
            stored["pixels"] = shape
        if image.get("PixResol", 0) > 0:
            stored["step_nm"] = float(f"{image['PixResol'] * 1e3:.7g}")
        if image.get("TimePerPixel", 0) > 0:
            stored["dwell_ms"] = image["TimePerPixel"]
    if not ("line_marker" in stored or options.line_marker or options.pixel_marker):
        raise InputError(f"{file}: its header names no marker for the lines. Give --line-marker.")
    return {key: value for key, value in stored.items() if getattr(options, key) is None}


def _is_line(header: "ptufile.PtuFile") -> bool:
    """Tell a line measurement, by either of the two tags that may say so."""
    dimensions = header.tags.get("ImgHdr_Dimensions")
    if header.tags["Measurement_SubMode"] == _IMAGE_SUBMODE:
        return bool(dimensions == _LINE_DIMENSIONS)
    return header.tags["Measurement_SubMode"] == _LINE_SUBMODE and dimensions != _POINT_DIMENSIONS


def unstated_shape(
    file: File, recording: Recording, dwell_ms: float | None, notes: list[str]
) -> tuple[int, Any] | None:
    """Return the lines and pixels that the markers show, where the header lacks one of them."""
    header, begins = read_header(file), recording.markers(LINE)
    if not begins.size:
        return None
    if _is_line(header):
        length_ps = line_length(begins, recording.markers(LINE_STOP)) or spacing(np.diff(begins))
        if dwell_ms:
            return 1, max(1, round(length_ps / (dwell_ms * 1e9)))
        notes.append(
            f"{file.name}: it states no pixel time, so its line was cut into "
            f"{_PIXELS_IF_UNSTATED} pixels; see --pixels."
        )
        return 1, _PIXELS_IF_UNSTATED
    if not header.tags.get("ImgHdr_PixX"):
        return None
    edges = np.unique([0, *np.searchsorted(begins, recording.markers(FRAME)), begins.size])
    return usual_height([np.diff(edges).tolist()], None), header.tags["ImgHdr_PixX"]


def stated_array(file: File, recordings: list[Recording], options: ReadOptions) -> list[int]:
    """Return the channels on which a Luminosa's header puts the array, if it has photons."""
    if options.channels or options.layout not in (None, "hexagonal"):
        return []
    text = file.read(0, read_header(file).record_offset)
    firsts = _by_index(text, b"DetectorTCSPCChan")
    arrays = [
        range(firsts[detector] - 1, firsts[detector] - 1 + count)  # the header counts from 1
        for detector, count in _by_index(text, b"DetectorNumTCSPCChan").items()
        if count == HEXAGONAL_ELEMENTS and firsts.get(detector, 0) > 0
    ]
    active = set(active_channels(recordings))
    live = [array for array in arrays if active.intersection(array)]
    return list(live[0]) if len(live) == 1 else []


def _by_index(header: bytes, name: bytes) -> dict[int, int]:
    """Return an integer tag's values by their index, which ptufile does not keep."""
    starts = [found.start() for found in re.finditer(name + b"\0", header[:-_TAG_BYTES])]
    return dict(struct.unpack_from("<32xi4xq", header, start) for start in starts)
