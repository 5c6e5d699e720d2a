"""Find the records in a SPAD23 file, between a banner and a last word, and tell their ids."""

import re
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .events import MARKER, UNKNOWN, Bytes
from .files import File
from .spad23_records import EPOCH, SCHEMES, WRAP, fields, parse

SAMPLE_BYTES = 6 << 15
_NUMBER = rb'"?\d+(?:\.0*)?"?'
_RECORD = re.compile(
    rb'(?<![^\r\n\xbf])[ \t"]*-?%b(?:[,; \t]+%b){1,2}[,; \t"]*(?![^\r\n])' % (_NUMBER, _NUMBER)
)
_PRINTABLE = bytes(range(32, 127)) + b"\t\r\n"


class Body(NamedTuple):
    """The stretch of a file that holds records."""

    file: File
    start: int
    stop: int
    text: bool
    element: int = -1  # of a pixNN.txt file
    note: str = ""

    def sample(self, offset: int = 0, size: int = SAMPLE_BYTES) -> Bytes:
        """Return the records in some bytes from `offset`, which is a multiple of 6."""
        begin = self.start + offset
        data = self.file.read(begin, max(0, min(size, self.stop - begin)))
        if not self.text:
            return np.frombuffer(data, np.uint8)
        first = re.search(rb"[\r\n]|$", data).end() if offset else 0  # type: ignore[union-attr]
        last = len(data) if begin + size >= self.stop else whole_lines(data)
        return parse(np.frombuffer(data[first:last], np.uint8), self.element)[0]


def whole_lines(data: bytes) -> int:
    """Return where the last finished line ends."""
    return max(data.rfind(b"\n"), data.rfind(b"\r")) + 1


def find_body(file: File, ids: str | None = None) -> Body | None:
    """Return where the records are, or None if this is no SPAD23 file."""
    head = file.read(0, 4096)
    offset = max(0, file.size - 4096)
    tail = file.read(offset, 4096)
    if first := _RECORD.search(head):
        lines = head[first.start() :].split()
        if 4 * len(_RECORD.findall(head)) >= min(len(lines), 100) and b"\0" not in head:
            return _text_body(file, first.start(), offset, tail, ids)
    if not head.translate(None, _PRINTABLE + bytes(range(128, 256))):
        return None
    banner = len(head) - len(head.lstrip(_PRINTABLE))
    # The first record's bytes may pass for the banner's last letters.
    starts = range(banner, banner - 4, -1) if banner >= 8 else [0]
    bodies = [_binary_body(file, start, offset, tail) for start in starts]
    misfits = [min(misfit(body.sample(size=6 << 12), ids).values()) for body in bodies]
    return bodies[np.argmin(misfits)] if min(misfits) < 0.3 else None


def _binary_body(file: File, start: int, offset: int, tail: bytes) -> Body:
    stop, note = file.size, ""
    if word := re.search(rb"(DONE|ERROR)\s{0,4}\Z", tail):
        stop = offset + word.start()
        if word[1] == b"ERROR":
            message = tail[len(tail.rstrip(_PRINTABLE)) :]
            # A record's last two bytes may pass for letters; the one before them cannot.
            stop = min(stop, file.size - len(message) + 2)
            stop -= (stop - start) % 6
            note = _error_note(tail[max(0, stop - offset) :])
    if (stop - start) % 6:
        note = "it ends in half a record, which was dropped."
    return Body(file, start, max(start, stop - (stop - start) % 6), False, note=note)


def _error_note(message: bytes) -> str:
    words = " ".join(message.decode("ascii", "ignore").split())
    return f"it ends in the message {words[-120:]!r}."


def _text_body(file: File, start: int, offset: int, tail: bytes, ids: str | None) -> Body | None:
    named = re.fullmatch(r"pix(\d\d)(\.\w+)?", file.path.name, re.IGNORECASE)
    element = int(named[1]) if named else -1
    ending = re.sub(rb"DONE\s*\Z", b"\n", tail)
    records = list(_RECORD.finditer(ending))
    if not records:  # reading will name the first bad line
        return Body(file, start, file.size, True, element)
    last, rest = records[-1], ending[records[-1].end() :]
    body = Body(file, start, offset + last.end(), True, element)
    if re.search(rb"[A-Za-z]", rest):
        body = body._replace(note=_error_note(rest))
    elif rest.strip(b' \t\r\n,;"\x1a'):
        body = body._replace(note="it ends in half a record, which was dropped.")
    if named:
        return body
    misfits = misfit(body.sample(), ids)
    if (
        not rest
        and len(records) > 1
        and _cut_short(records, SCHEMES[min(misfits, key=misfits.__getitem__)])
    ):
        note = "it ends in half a record, which was dropped."
        body = body._replace(stop=offset + last.start(), note=note)
    return body if min(misfits.values()) < 0.3 else None


def _cut_short(lines: list[re.Match[bytes]], codes: Bytes) -> bool:
    """Tell whether a last line with no line end has lost a field or digits of its coarse time."""
    rows = [[int(n) for n in re.findall(rb"(?<![.\d])\d{1,9}", line[0])] for line in lines[-50:]]
    *earlier, last = rows
    photon = codes[min(last[0], 255)] < MARKER
    lacks_fine = photon and any(len(row) == 3 and codes[min(row[0], 255)] < MARKER for row in rows)
    return len(last) == 2 and bool(lacks_fine or 0 < 5 * last[1] < earlier[-1][1])


def misfit(records: Bytes, only: str | None = None) -> dict[str, float]:
    """Return the share of records that speak against each id scheme."""
    ids, coarse, _ = fields(records)
    shares = {}
    for name in [only] if only else SCHEMES:
        code = SCHEMES[name][ids]
        wrap, timed = code == WRAP, code < WRAP
        ticks = (np.cumsum(wrap) * EPOCH + coarse)[timed]
        against = np.sum(code == UNKNOWN) + np.sum(np.diff(ticks) < -EPOCH // 2)
        against += np.sum(wrap & (coarse > 0) & (coarse < EPOCH - 1)) / 4
        plausible = np.any(code < MARKER) and coarse.any() or wrap.any() and timed.any()
        shares[name] = against / ids.size if ids.size and (plausible or wrap.all()) else 1.0
    return shares


def find_ids(body: Body) -> str:
    """Tell the id scheme from the first records."""
    for size in (SAMPLE_BYTES // 4, 16 * SAMPLE_BYTES):
        records = body.sample(size=size)
        shares = misfit(records)
        best, second = sorted(shares, key=shares.__getitem__)[:2]
        if (shares[second] - shares[best]) * records.size / 6 > 3:
            return best
    ids = records[::6]
    if shares[best] == shares[second] and np.any(SCHEMES[best][ids] != SCHEMES[second][ids]):
        raise InputError(f"{body.file}: its ids could be '{best}' or '{second}'. Give --ids.")
    return best
