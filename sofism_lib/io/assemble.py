"""Make a `Scan` from indexed recordings, and choose its detectors."""

from collections.abc import Sequence
from math import isqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.errors import InputError
from .._support.limits import check_limit
from ..optics.layout import Layout, hexagonal_23, square
from ..scan import Scan
from .events import MARKER, TICK, Recording
from .grid import is_scan, point_grid, scan_grid
from .options import ReadOptions


def active_channels(recordings: list[Recording]) -> list[int]:
    """List the channels that have photons."""
    return np.flatnonzero(np.sum([each.counts[:MARKER] for each in recordings], axis=0)).tolist()


def array_among(recordings: list[Recording], options: ReadOptions) -> tuple[list[int], Layout]:
    """Return the detector's channels and layout, in files that may hold other detectors too."""
    name = recordings[0].name
    channels = _find_array(name, active_channels(recordings), options)
    kind = options.layout or ("hexagonal" if len(channels) == 23 else "none")
    return channels, choose_layout(name, channels, kind, None)


def _find_array(name: str, active: list[int], options: ReadOptions) -> list[int]:
    """Return the channels of a 23-element array, or else all that have photons."""
    if options.channels or options.layout in ("square", "none"):
        return list(options.channels or active)
    lit = [sum(first <= c < first + 23 for c in active) for first in range(active[-1] + 1)]
    if max(lit) < 20:  # more than a few dead elements
        return active
    firsts = [first for first, count in enumerate(lit) if count == max(lit)]
    if len(firsts) > 1:
        choices = " or ".join(f"{first}-{first + 22}" for first in firsts[:4])
        raise InputError(
            f"{name}: {len(active)} channels from {active[0]} to {active[-1]} have photons, so a "
            f"23-element array could be on {choices}. Give its --channels, or --layout none."
        )
    return list(range(firsts[0], firsts[0] + 23))


def choose_layout(
    name: str, channels: Sequence[int], kind: str | None, notes: list[str] | None
) -> Layout:
    """Return the layout of some channels. If `kind` is None, guess it and say so in `notes`."""
    count, side = len(channels), isqrt(len(channels))
    check_limit("detectors", count, name, "Choose some with --channels.")
    if len(set(channels)) < count:
        raise InputError(f"{name}: a channel is named twice. Give each in --channels once.")
    guessed = kind is None
    kind = kind or {23: "hexagonal", 25: "square", 49: "square"}.get(count, "none")
    if kind == "none":
        return Layout("layout unknown", tuple(channels))
    if count != (23 if kind == "hexagonal" else side * side) or (
        kind == "square" and side % 2 == 0
    ):
        raise InputError(
            f"{name}: {count} detectors make no {kind} array with a central element. "
            "Give --channels, or --layout none."
        )
    layout = hexagonal_23() if kind == "hexagonal" else square(side)
    if guessed and notes is not None:
        notes.append(f"The {count} detectors were taken for a {layout.name} array; see --layout.")
    return layout


def check_channels(name: str, channels: Sequence[int], present: Sequence[int]) -> None:
    """Refuse channels that the data cannot have."""
    if absent := sorted(set(channels) - set(present)):
        raise InputError(
            f"{name}: there is no channel {absent[0]}; they run from {min(present)} to "
            f"{max(present)}. Check --channels."
        )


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
    if (others := sorted(set(active) - set(channels))) and not options.channels:
        notes.append(f"Channels {others} are not part of the array, and were left out.")
    table = np.full(256, TICK, np.uint8)
    table[list(channels)] = np.arange(len(channels))

    scans = [recording for recording in recordings if is_scan(recording)]
    points = [recording for recording in recordings if not is_scan(recording)]
    if points and (scans or options.pixels not in (None, (1, 1))):
        cure = (
            "Name only the files of one scan." if scans else "Check the markers' cables and roles."
        )
        raise InputError(f"{points[0].name}: it has no pixel or line markers to scan by. {cure}")
    grid = (scan_grid if scans else point_grid)(recordings, options, notes)
    blocks = [
        block
        for recording, repeat, pixel, start_ps in grid.dwells
        for block in recording.blocks(table, repeat, pixel, start_ps, grid.dwell_ps)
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
