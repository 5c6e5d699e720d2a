"""Lay the dwells of recordings on a grid, or cut a point measurement into segments."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError
from .._support.limits import check_limit
from .events import FRAME, LINE, MARKER, PIXEL, TICK, Ints, Recording
from .lines import ABSENT, CURE, Lines, find_rhythm, stepped_lines
from .options import SEGMENT_MS, ReadOptions
from .swept import swept_lines

_LOSS = "data were lost (the FIFO overflowed, or records are missing)"


class Dwells(NamedTuple):
    """The usable dwells of one repeat, or a recording's segments."""

    recording: Recording
    repeat: Ints
    pixel: Ints
    start_ps: Ints


class Grid(NamedTuple):
    shape: tuple[int, int]
    repeats: int
    dwell_ps: int
    stepped: bool
    dwells: list[Dwells]


def is_scan(recording: Recording) -> bool:
    """Tell a scan from a point measurement, which may have a marker at its start and end."""
    pixels, lines = recording.markers(PIXEL).size, recording.markers(LINE).size
    return pixels > 2 or lines > 2 or np.unique(recording.marker_ps).size > 1 and lines > 0


def point_grid(recordings: list[Recording], options: ReadOptions, notes: list[str]) -> Grid:
    """Cut recordings into whole segments, from time 0."""
    length = round((options.segment_ms or SEGMENT_MS) * 1e9)
    dwells, repeats = [], 0
    for recording in recordings:
        name, begin, end = recording.name, int(recording.spans[:, 0].min()), recording.end_ps
        # The first and last photons lie a few mean gaps inside the recording's true ends.
        slack = 20 * (end - begin) // int(recording.counts[:MARKER].sum())
        first = 0 if 0 <= begin < max(slack, length // 100) else -(-begin // length)
        count = (end + min(slack // 2, length // 1000)) // length - first
        check_limit("repeats", repeats + count, name, "Give a longer --segment-ms.")
        start_ps = (first + np.arange(max(count, 0))) * length
        lost = recording.loses(start_ps, start_ps + length)
        if first:
            notes.append(f"{name}: it starts at {begin / 1e12:g} s; segments start after that.")
        if recording.marker_ps.size:
            notes.append(f"{name}: {recording.marker_ps.size} markers make no scan; ignored.")
        if recording.lost_ps.size:
            notes.append(f"{name}: {_LOSS}; segments left out: {lost.sum()}.")
        if count < 1:
            notes.append(f"{name}: it is shorter than one segment, and was left out.")
        start_ps = start_ps[~lost]
        repeat = repeats + np.arange(start_ps.size)
        dwells.append(Dwells(recording, repeat, np.zeros_like(repeat), start_ps))
        repeats += repeat.size
    if not repeats:
        raise InputError(
            f"{name}: its {(end - begin) / 1e9:.4g} ms hold no whole segment of {length / 1e9:g} "
            "ms without lost data. Give a shorter --segment-ms."
        )
    return Grid((1, 1), repeats, length, False, dwells)


def scan_grid(recordings: list[Recording], options: ReadOptions, notes: list[str]) -> Grid:
    """Find every repeat's dwells from the markers."""
    fullest = max(recordings, key=lambda recording: recording.marker_ps.size)
    ny, nx = options.pixels or (None, None)
    dwell_ps = round(options.dwell_ms * 1e9) if options.dwell_ms else None
    if ny and nx:
        check_limit("pixels", ny * nx, fullest.name, "Check the header and --pixels.")
    stepped = fullest.markers(PIXEL).size > fullest.markers(LINE).size / 2
    if stepped:
        rhythm = find_rhythm(fullest, nx, notes)
        for other in recordings:
            if other is not fullest and other.markers(LINE).size > 2 and other.markers(PIXEL).size:
                _check_alike(other.name, find_rhythm(other, nx, [])[:2], fullest.name, rhythm[:2])
        found = [stepped_lines(recording, rhythm) for recording in recordings]
    elif options.pixels:
        found = [swept_lines(recording, options.pixels, dwell_ps) for recording in recordings]
    else:
        raise InputError(
            f"{fullest.name}: it has line markers but no pixel markers. Give --pixels."
        )
    model = found[recordings.index(fullest)]
    nx = model.start_ps.shape[1]
    for recording, lines in zip(recordings, found, strict=True):
        _check_alike(recording.name, (nx, lines.pitch_ps), fullest.name, (nx, model.pitch_ps))
    dwell_ps = _dwell(fullest.name, model, dwell_ps, stepped, notes)
    groups = [_between_frame_markers(*pair) for pair in zip(recordings, found, strict=True)]
    ny = ny or _height(groups)
    check_limit("pixels", ny * nx, fullest.name, CURE)

    dwells: list[Dwells] = []
    for recording, lines, sizes in zip(recordings, found, groups, strict=True):
        name = recording.name
        notes += [f"{name}: {what}: {count}." for what, count in lines.repairs.items() if count]
        _drop_unfinished(recording, lines.start_ps, dwell_ps)
        lost_dwells = 0
        for frame in _frames(recording, lines, sizes, ny, notes):
            row, column = np.nonzero(frame != ABSENT)
            start_ps = frame[row, column]
            good = ~recording.loses(start_ps, start_ps + dwell_ps)
            if options.serpentine:
                column = np.where(row % 2, nx - 1 - column, column)
            pixel = row * nx + column
            reached = int(row[-1]) * nx + int(np.flatnonzero(frame[row[-1]] != ABSENT)[-1]) + 1
            lost_dwells += reached - int(good.sum())
            if reached < ny * nx:
                notes.append(
                    f"{name}: repeat {len(dwells) + 1} stops early, after {reached:,} of "
                    f"{ny * nx:,} pixels."
                )
            if good.any():
                order = np.flatnonzero(good)[np.argsort(start_ps[good], kind="stable")]
                repeat = np.full(order.size, len(dwells))
                dwells.append(Dwells(recording, repeat, pixel[order], start_ps[order]))
        if recording.lost_ps.size or lost_dwells:
            cause = _LOSS if recording.lost_ps.size else "a run of markers is missing"
            notes.append(f"{name}: {cause}; dwells left out: {lost_dwells}.")
        check_limit("dwells", len(dwells) * ny * nx, name, CURE)
    if not dwells:
        raise InputError(f"{fullest.name}: its markers leave no whole dwell. {CURE}")
    return Grid((ny, nx), len(dwells), dwell_ps, stepped, dwells)


def _check_alike(name: str, own: tuple[int, float], other: str, its: tuple[int, float]) -> None:
    if own[0] != its[0] or abs(own[1] / its[1] - 1) > 0.15:
        raise InputError(
            f"{name} has lines of {own[0]} pixels, {own[1] / 1e9:.4g} ms apart, but {other} has "
            f"{its[0]}, {its[1] / 1e9:.4g} ms apart. Name only the files of one scan."
        )


def _dwell(name: str, lines: Lines, given_ps: int | None, stepped: bool, notes: list[str]) -> int:
    """Return the dwell, once it is checked against the spacing of the markers."""
    pitch_ms = lines.pitch_ps / 1e9
    if given_ps is None:
        if lines.pitch_ps < 1000:
            raise InputError(f"{name}: its pixels are less than 1 ns apart. {CURE}")
        if stepped:
            notes.append(
                f"No dwell was given, so the markers' spacing of {pitch_ms:.6g} ms was taken. If "
                "that includes the move to the next pixel, give --dwell-ms."
            )
        # Markers are timed to a tick, which must not cost a round dwell its last bin.
        nominal = float(f"{lines.pitch_ps:.3g}")
        return round(nominal if abs(nominal / lines.pitch_ps - 1) < 5e-5 else lines.pitch_ps)
    spacing = f"the dwell is {given_ps / 1e9:g} ms, but pixels are {pitch_ms:.6g} ms apart"
    if given_ps > 1.05 * lines.pitch_ps:
        raise InputError(f"{name}: {spacing}. Check --dwell-ms, and --clock-mhz if it applies.")
    if given_ps < lines.pitch_ps / 3:
        notes.append(f"{name}: {spacing}, so most photons go unused. Check the dwell and clock.")
    return given_ps


def _between_frame_markers(recording: Recording, lines: Lines) -> list[int]:
    """Count the lines before the first frame marker, and after each."""
    marks = recording.markers(FRAME) - lines.pitch_ps / 2
    edges = np.searchsorted(lines.begin_ps, marks)
    return np.diff([0, *edges, lines.begin_ps.size]).tolist()


def _height(groups: list[list[int]]) -> int:
    """Return the number of lines in a frame that explains the most runs of lines."""
    runs = [[size for size in sizes if size] for sizes in groups]

    def explained(ny: int) -> tuple[float, int]:
        whole = sum(1 if size == ny else 0.5 * (size % ny == 0) for run in runs for size in run)
        return whole + sum(0.9 * (run[-1] < ny) for run in runs if run), ny

    return max({size for run in runs for size in run}, key=explained, default=1)


def _frames(
    recording: Recording, lines: Lines, sizes: list[int], ny: int, notes: list[str]
) -> Iterator[Ints]:
    """Yield each frame's lines. Frame markers may be lost, doubled or not used at all."""
    name, marked, first = recording.name, len(sizes) > 1, 0
    sizes = list(sizes)
    for at, size in enumerate(sizes):
        more = any(sizes[at + 1 : at + 4])
        if 0 < size < ny and more and size + sizes[at + 1] <= ny:
            notes += [f"{name}: ignored a frame marker in mid-frame."] * bool(sizes[at + 1])
            if at or sizes[at + 1]:
                sizes[at + 1] += size
                continue
        run, first = lines.start_ps[first : first + size], first + size
        extra = size % ny
        if at == 0 and more and extra:
            notes.append(f"{name}: it starts in mid-frame; lines left out: {extra}.")
            run = run[extra:]
        elif marked and size > ny and extra and (more or extra <= 2):
            if extra > max(2, ny // 10):
                raise InputError(f"{name}: a frame has {size} lines, not {ny}. {CURE}")
            notes.append(f"{name}: a frame has {size} lines, not {ny}; the last were left out.")
            run = run[:-extra]
        if marked and len(run) > ny and at:
            notes.append(f"{name}: a frame marker is missing; frames were counted by their lines.")
        for top in range(0, len(run), ny):
            if (run[top : top + ny] != ABSENT).any():
                yield run[top : top + ny]


def _drop_unfinished(recording: Recording, start_ps: Ints, dwell_ps: int) -> None:
    """Strike out the dwells in which the recording ended."""
    end = recording.end_ps
    unfinished = (start_ps != ABSENT) & (start_ps + dwell_ps > end)
    if unfinished.sum() == 1 and unfinished[-1, -1]:
        # The last record of a finished line comes before its end, too: long before, in the dark.
        # So its last dwell counts as cut off only if the photons stop abruptly.
        begin = int(start_ps[-1, -1])
        silence = begin + dwell_ps - end
        table = np.where(np.arange(256) < MARKER, 0, TICK).astype(np.uint8)
        seen = recording.loader(table, begin, end)().time_ps.size
        if seen < 10 or seen * silence < 25 * (end - begin) or silence < dwell_ps / 4:
            return
    start_ps[unfinished] = ABSENT
