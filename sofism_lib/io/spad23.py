"""Pi Imaging SPAD23 time tags: binary, text, numbered parts, and one text file per element."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import InputError
from .._support.records import read_text
from .._support.workers import ordered_map
from ..scan import Scan
from .assemble import active_channels, assemble, check_channels, choose_layout
from .events import (
    CHUNK_RECORDS,
    MARKER,
    PIXEL,
    TICK,
    UNKNOWN,
    Bytes,
    Decoder,
    Events,
    Ints,
    Recording,
    index,
)
from .files import File, FirstPass
from .options import ReadOptions
from .spad23_framing import SAMPLE_BYTES, Body, find_body, find_ids, whole_lines
from .spad23_records import SCHEMES, START_IDS, WRAP, decode, fields, parse, safe_cut


class _Stream(NamedTuple):
    """Files that are read as one run of bytes."""

    bodies: tuple[Body, ...]
    codes: Bytes
    period_ps: float

    @property
    def size(self) -> int:
        return sum(body.stop - body.start + body.text for body in self.bodies)

    def pieces(self, offset: int, size: int) -> Iterator[tuple[Body, int, int]]:
        """Yield each body that a stretch touches, with the start and stop in its file."""
        for body in self.bodies:
            length = body.stop - body.start + body.text  # text gets a last line end
            if offset < length and offset + size > 0:
                yield body, body.start + max(offset, 0), body.start + min(offset + size, length)
            offset -= length

    def read(self, offset: int, size: int, read: Callable[..., bytes] = File.read) -> bytes:
        return b"".join(
            read(body.file, start, min(stop, body.stop) - start) + b"\n" * (stop > body.stop)
            for body, start, stop in self.pieces(offset, size)
        )


def read(files: list[File], options: ReadOptions, first_pass: FirstPass) -> Scan:
    """Read SPAD23 files as repeats or parts of one scan, or as one point measurement."""
    bodies = [body for file in files if (body := find_body(file) or find_body(file, options.ids))]
    fullest = max(bodies, key=lambda body: body.stop - body.start)
    notes = [f"{b.file.name}: {b.note}" for b in bodies if b.note and b.element < 23]
    if fullest.element >= 0:
        ids = "older"
        options = options.over(*_scan_parameters(fullest.file))
    else:
        ids = options.ids or find_ids(fullest)
    codes = SCHEMES[ids]
    fine_ps = _fine_range(fullest, codes)
    if options.clock_mhz is None:
        raise InputError(
            f"{fullest.file}: a SPAD23 file does not store its clock. Give --clock-mhz, or "
            "clock_mhz in a scan.toml beside it."
            + (f" Its fine times suggest {1e6 / fine_ps:.2g} MHz." if fine_ps else "")
        )
    period_ps = 1e6 / options.clock_mhz
    if fullest.element >= 0:
        groups = _by_element(bodies, codes, period_ps, notes)
    else:
        runs = _runs(bodies, ids, options.parts, notes)
        groups = [[_Stream(run, codes, period_ps)] for run in runs]
    survey = partial(_index, first_pass=first_pass)
    recordings = list(ordered_map(survey, groups, "reading", local=True))
    if fine_ps and not 0.55 < fine_ps / period_ps < 1.1:
        notes.append(_doubt_clock(recordings[0], fine_ps, period_ps, options))

    name, present = fullest.file.name, range(25 if ids == "newer25" else 23)
    channels = list(options.channels or present)
    check_channels(name, channels, present)
    if len(channels) == 25 and not options.layout:
        channels = channels[:23] if active_channels(recordings)[-1] < 23 else channels
        taken = "0-22 were taken for the array" if len(channels) == 23 else "no layout was assumed"
        notes.append(f"The map of these 25 channels is unknown, and {taken}; see --channels.")
    kind = options.layout or ("hexagonal" if len(channels) == 23 else "none")
    layout = choose_layout(name, channels, kind, None)
    form = "text for each element" if fullest.element >= 0 else "text" if fullest.text else "binary"
    options = options.replace(ids=ids)
    return assemble(recordings, channels, layout, options, f"SPAD23 {form}", notes)


def _fine_range(body: Body, codes: Bytes) -> float:
    """Return how far the photons' fine times reach, or 0 if there are too few to tell."""
    ids, _, fine = fields(body.sample())
    fine = fine[codes[ids] < MARKER]
    return float(np.quantile(fine, 0.995)) / 0.995 if fine.size >= 20 else 0.0


def _doubt_clock(recording: Recording, fine_ps: float, period: float, options: ReadOptions) -> str:
    """Return a warning that the fine times do not span one period, or raise it if it is sure."""
    doubt = (
        f"{recording.name}: its fine times suggest a clock of {1e6 / fine_ps:.2g} MHz, not "
        f"{options.clock_mhz:g}"
    )
    if fine_ps > period:
        raise InputError(f"{doubt}: they run past one period. Check --clock-mhz.")
    gaps = np.diff(recording.markers(PIXEL))
    if options.dwell_ms and gaps.size:
        stretch = np.median(gaps) / (options.dwell_ms * 1e9)
        if stretch > min(4, 0.9 * period / fine_ps):
            raise InputError(f"{doubt}, and so does the markers' spacing. Check --clock-mhz.")
    return f"{doubt}. Check --clock-mhz."


def _wrap_indices(body: Body, codes: Bytes, backwards: bool) -> Ints:
    """Return the running indices of the first or last few wraps."""
    offsets = range(0, body.stop - body.start, SAMPLE_BYTES)
    for offset in (offsets[::-1] if backwards else offsets)[:64]:
        records = body.sample(offset, SAMPLE_BYTES + 60).reshape(-1, 6)
        if (wraps := records[codes[records[:, 0]] == WRAP]).size:
            return fields(wraps)[2]
    return np.zeros(0, np.int64)


def _runs(
    bodies: list[Body], ids: str, parts: bool | None, notes: list[str]
) -> list[tuple[Body, ...]]:
    """Group files into recordings. In the parts of one, the wraps' index carries on."""
    if parts is not None or len(bodies) == 1:
        return [tuple(bodies)] if parts else [(body,) for body in bodies]
    runs: list[list[Body]] = []
    last = None
    for body in bodies:
        first = _wrap_indices(body, SCHEMES[ids], False)[:1].tolist()
        opens = not runs or START_IDS[ids] in body.sample(size=60)[:6:6]
        numbered = re.fullmatch(r"data\d{3,}", body.file.path.stem)
        if opens or (first and last and first[0] < last):
            carries_on = False
        elif first and last is not None and first[0] == last + 1:
            carries_on = True
            if not numbered:
                notes.append("Files whose clock carries on were joined as parts; see --no-parts.")
        elif first and last is not None and last < first[0] < last + 10_000:
            raise InputError(
                f"{body.file}: its clock carries on from {runs[-1][-1].file.name}, but after a "
                "gap. Add the missing part, or give --no-parts if each file is a repeat."
            )
        elif numbered and first and last is not None:
            raise InputError(
                f"{body.file}: it could be a further part of one recording or a repeat of its own. "
                "Give --parts or --no-parts."
            )
        else:
            carries_on = bool(numbered)
        if not carries_on:
            runs.append([])
            last = None
        runs[-1].append(body)
        last = int(_wrap_indices(body, SCHEMES[ids], True)[-1]) if first else last
    return [tuple(run) for run in runs]


def _by_element(
    bodies: list[Body], codes: Bytes, period_ps: float, notes: list[str]
) -> list[list[_Stream]]:
    """Make each folder of pixNN.txt files a recording. All repeat the markers; one is asked."""
    photons_only = np.where((codes >= MARKER) & (codes != WRAP), TICK, codes).astype(np.uint8)
    groups = []
    for folder, group in groupby(bodies, lambda body: body.file.path.parent):
        found = [body for body in group if body.element < 23]
        if not found:
            raise InputError(
                f"{folder}: only pix00.txt to pix22.txt hold photons. Name the folder."
            )
        if missing := sorted(set(range(23)) - {body.element for body in found}):
            notes.append(f"There is no pixNN.txt file for elements {missing}.")
        tables = [codes] + [photons_only] * (len(found) - 1)
        groups.append([_Stream((b,), t, period_ps) for b, t in zip(found, tables, strict=True)])
    return groups


def _scan_parameters(file: File) -> tuple[dict[str, Any], Path]:
    """Return the options in the scanParameters.csv beside a file, and its path."""
    path = file.path.with_name("scanParameters.csv")
    rows = (
        [re.split("[,;\t]", line) for line in read_text(path).splitlines()]
        if path.is_file()
        else []
    )
    rows = [[cell.strip(' "') for cell in row] for row in rows if len(row) > 1]
    found = {row[0]: row[1] for row in rows}
    if rows and {"lf", "dt"} <= set(rows[0]):  # names across, not down
        found = dict(zip(rows[0], rows[-1], strict=False))
    stored: dict[str, Any] = {"clock_mhz": found.get("lf"), "dwell_ms": found.get("dt")}
    if "nx" in found and "ny" in found:
        stored["pixels"] = found["ny"], found["nx"]
    return stored, path


def _index(streams: list[_Stream], first_pass: FirstPass) -> Recording:
    chunks = chain.from_iterable(_chunks(stream, first_pass) for stream in streams)
    return index(streams[0].bodies[0].file.name, chunks)


def _chunks(stream: _Stream, first_pass: FirstPass) -> Iterator[tuple[Decoder, Events]]:
    body, offset, total = stream.bodies[0], 0, stream.size
    counter = np.zeros(3, np.int64)
    # A block needs a chunk of every element's file, so those are kept small.
    most = CHUNK_RECORDS * (6 if body.element < 0 else 1)
    while offset < total:
        data = stream.read(offset, most, first_pass.read)
        last = offset + most >= total
        size = len(data) if last or not body.text else whole_lines(data) or len(data)
        records = np.frombuffer(data, np.uint8, size)
        if body.text:
            records, starts, bad = parse(records, body.element)
            if bad >= 0:
                raise _bad_line(stream, offset + bad)
        if not last and (count := safe_cut(records, stream.codes)) < records.size // 6:
            records, size = records[: 6 * count], int(starts[count]) if body.text else 6 * count
        decoder = partial(_fetch, stream, offset, size, tuple(counter.tolist()))
        events = decode(records, stream.codes, stream.period_ps, counter)
        words = records[: records.size // 24 * 24].view(np.uint64)
        blank = 0 if body.text else words.size - np.count_nonzero(words)
        if max(blank, np.count_nonzero(events.code == UNKNOWN) - events.code.size // 20) > 20:
            place, start, _ = next(stream.pieces(offset, 1))
            raise InputError(
                f"{place.file}: many records from byte {start:,} to {start + size:,} are blank or "
                "have unknown ids. Check --ids; if that is right, the file is damaged."
            )
        yield decoder, events
        offset += size


def _bad_line(stream: _Stream, offset: int) -> InputError:
    body, start, _ = next(stream.pieces(offset, 1))
    step = 1 << 20
    before = (body.file.read(at, min(step, start - at)) for at in range(0, start, step))
    number = 1 + sum(data.count(b"\n") for data in before)
    line = (body.file.read(start, 60).splitlines() or [b""])[0].decode("ascii", "replace")
    form = "id,coarse,fine" if body.element < 0 else "fine,coarse"
    return InputError(f"{body.file}: line {number} is {line!r}, not {form}. Mend or delete it.")


def _fetch(stream: _Stream, offset: int, size: int, counter: tuple[int, ...]) -> Events:
    records = np.frombuffer(stream.read(offset, size), np.uint8)
    if stream.bodies[0].text:
        records = parse(records, stream.bodies[0].element)[0]
    return decode(records, stream.codes, stream.period_ps, np.array(counter, np.int64))
