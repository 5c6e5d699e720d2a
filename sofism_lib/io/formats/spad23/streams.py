"""Read the records of one or more files chunk by chunk."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...._kernels.read_spad23 import EPOCH, RECORD_BYTES, parse, safe_cut
from ...._support.errors import InputError
from ...events import CHUNK_RECORDS, UNKNOWN, Bytes, Decoder, Events, Recording, index
from ...files import PIECE_BYTES, File, FirstPass
from .framing import Body, whole_lines
from .records import decode

# A chunk may hold a few stray records: this many, and for unknown ids also one in so many.
_MOST_STRAYS = 20
_RECORDS_PER_UNKNOWN = 20
_QUOTED_BYTES = 60


class Stream(NamedTuple):
    """Files that are read as one run of bytes."""

    bodies: tuple[Body, ...]
    codes: Bytes
    period_ps: float

    @property
    def size(self) -> int:
        return sum(_length(body) for body in self.bodies)

    def pieces(self, offset: int, size: int) -> Iterator[tuple[Body, int, int]]:
        """Yield each body that a stretch touches, with the start and stop in its file."""
        for body in self.bodies:
            length = _length(body)
            if offset < length and offset + size > 0:
                yield body, body.start + max(offset, 0), body.start + min(offset + size, length)
            offset -= length

    def read(self, offset: int, size: int, read: Callable[..., bytes] = File.read) -> bytes:
        pieces = []
        for body, start, stop in self.pieces(offset, size):
            pieces.append(read(body.file, start, min(stop, body.stop) - start))
            if stop > body.stop:
                pieces.append(b"\n")
        return b"".join(pieces)


def _length(body: Body) -> int:
    """Return a body's bytes in a stream, where text gets a last line end."""
    return body.size + 1 if body.text else body.size


def index_streams(streams: list[Stream], first_pass: FirstPass) -> Recording:
    """Index streams that run side by side as one recording."""
    chunks = chain.from_iterable(_chunks(stream, first_pass) for stream in streams)
    return index(streams[0].bodies[0].file.name, chunks, EPOCH * streams[0].period_ps)


def _chunks(stream: Stream, first_pass: FirstPass) -> Iterator[tuple[Decoder, Events]]:
    body, offset, total = stream.bodies[0], 0, stream.size
    counter = np.zeros(3, np.int64)
    # A block needs a chunk of every element's file, so those are kept small.
    most = CHUNK_RECORDS if body.per_element else CHUNK_RECORDS * RECORD_BYTES
    while offset < total:
        data = stream.read(offset, most, first_pass.read)
        last = offset + most >= total
        size = len(data)
        if body.text and not last:
            size = whole_lines(data) or size
        records = np.frombuffer(data, np.uint8, size)
        if body.text:
            records, starts, bad = parse(records, body.element)
            if bad >= 0:
                raise _bad_line(stream, offset + bad)
        count = safe_cut(records, stream.codes)
        if not last and count < records.size // RECORD_BYTES:
            records = records[: RECORD_BYTES * count]
            size = int(starts[count]) if body.text else records.size
        decoder = partial(_fetch, stream, offset, size, tuple(counter.tolist()))
        events = decode(records, stream.codes, stream.period_ps, counter)
        if _is_damaged(records, events, body.text):
            place, start, _ = next(stream.pieces(offset, 1))
            raise InputError(
                f"{place.file}: many records from byte {start:,} to {start + size:,} are blank or "
                "have unknown ids. Check --ids; if that is right, the file is damaged."
            )
        yield decoder, events
        offset += size


def _is_damaged(records: Bytes, events: Events, text: bool) -> bool:
    """Tell whether a chunk has more blank or unknown records than strays explain."""
    # Zeros are counted in words of 8 bytes, which is faster. Four records are three words.
    whole = records.size - records.size % (4 * RECORD_BYTES)
    words = records[:whole].view(np.uint64)
    blank = 0 if text else words.size - np.count_nonzero(words)
    unknown = np.count_nonzero(events.code == UNKNOWN)
    allowed = events.code.size // _RECORDS_PER_UNKNOWN
    return bool(max(blank, unknown - allowed) > _MOST_STRAYS)


def _bad_line(stream: Stream, offset: int) -> InputError:
    body, start, _ = next(stream.pieces(offset, 1))
    step = PIECE_BYTES
    before = (body.file.read(at, min(step, start - at)) for at in range(0, start, step))
    number = 1 + sum(data.count(b"\n") for data in before)
    lines = body.file.read(start, _QUOTED_BYTES).splitlines() or [b""]
    line = lines[0].decode("ascii", "replace")
    form = "fine,coarse" if body.per_element else "id,coarse,fine"
    return InputError(f"{body.file}: line {number} is {line!r}, not {form}. Mend or delete it.")


def _fetch(stream: Stream, offset: int, size: int, counter: tuple[int, ...]) -> Events:
    records = np.frombuffer(stream.read(offset, size), np.uint8)
    if stream.bodies[0].text:
        records = parse(records, stream.bodies[0].element)[0]
    return decode(records, stream.codes, stream.period_ps, np.array(counter, np.int64))
