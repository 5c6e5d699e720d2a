"""Make a `Scan` from indexed recordings or from images."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.errors import InputError
from ..optics.layout import Layout
from ..scan import Scan
from .channels import active_channels, check_channels, choose_layout
from .events import MARKER, Recording, detector_table
from .markers.grid import is_scan, scan_grid
from .markers.point import point_grid
from .options import ReadOptions


def described(
    options: ReadOptions, step_nm: tuple[float, float] | None, **used: Any
) -> dict[str, Any]:
    """Return the fields of a `Scan` that follow from the options, given those finally `used`."""
    return {
        "step_nm": (options.step_nm, options.step_nm) if options.step_nm else step_nm,
        "simulated": bool(options.simulated),
        "read_with": options.given() | used,
    }


def image_scan(
    name: str,
    images: NDArray[np.float64],
    ids: Sequence[int],
    step_nm: tuple[float, float] | None,
    options: ReadOptions,
    source: str,
    notes: list[str],
) -> Scan:
    """Return the scan of (detector, y, x) images with no time axis."""
    if not np.isfinite(images).all() or not images.any():
        raise InputError(f"{name}: its images are blank or hold NaN. Give the raw counts.")
    channels = options.channels or ids
    check_channels(name, channels, ids)
    layout = choose_layout(name, channels, options.layout, notes)
    images = images[[ids.index(channel) for channel in channels]]
    if options.serpentine:
        images[:, 1::2] = images[:, 1::2, ::-1]
    shape = images.shape[1], images.shape[2]
    fields = described(options, step_nm, pixels=shape, serpentine=bool(options.serpentine))
    return Scan(
        shape,
        1,
        0,
        layout,
        stepped=False,
        images=images,
        source=source,
        notes=tuple(notes),
        **fields,
    )


def assemble(
    recordings: list[Recording],
    channels: Sequence[int],
    layout: Layout,
    options: ReadOptions,
    source: str,
    notes: list[str],
) -> Scan:
    """Return the scan or point measurement whose detectors are the events' `channels`."""
    name, active = recordings[0].name, active_channels(recordings)
    check_channels(name, channels, range(MARKER))
    if not set(channels) & set(active):
        raise InputError(f"{name}: only channels {active} have photons. Check --channels.")
    notes = [note for recording in recordings for note in recording.notes] + notes
    others = sorted(set(active) - set(channels))
    if others and not options.channels:
        notes.append(f"Channels {others} are not part of the array, and were left out.")
    table = detector_table(channels)

    parked = options.pixels == (1, 1)  # whatever markers the scanner still sends
    scans = [recording for recording in recordings if is_scan(recording) and not parked]
    points = [recording for recording in recordings if recording not in scans]
    if points and (scans or (options.pixels and not parked)):
        cure = (
            "Name only the files of one scan." if scans else "Check the markers' cables and roles."
        )
        raise InputError(f"{points[0].name}: it has no pixel or line markers to scan by. {cure}")
    grid = (scan_grid if scans else point_grid)(recordings, options, notes)
    swept = bool(scans) and not grid.stepped
    blocks = [
        block
        for recording, visits in grid.visits
        for block in recording.blocks(table, visits, swept)
    ]
    length_ms = grid.dwell_ps / 1e9
    used: dict[str, Any] = {"segment_ms": length_ms}
    if scans:
        used = {"dwell_ms": length_ms, "pixels": grid.shape, "serpentine": bool(options.serpentine)}
    return Scan(
        grid.shape,
        grid.repeats,
        grid.dwell_ps,
        layout,
        tuple(blocks),
        stepped=grid.stepped,
        is_point=not scans,
        source=source,
        notes=tuple(dict.fromkeys(notes)),
        **described(options, None, channels=tuple(channels), **used),
    )
