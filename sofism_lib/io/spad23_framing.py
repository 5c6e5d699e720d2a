"""Find the records in a SPAD23 file, between a banner and a last word, and tell their ids."""

import re
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError
from .events import MARKER, UNKNOWN, Bytes, Ints
from .files import File
from .spad23_records import EPOCH, SCHEMES, WRAP, fields, parse

SAMPLE_BYTES = 6 << 15
_NUMBER = rb'"?\d+(?:\.0*)?"?'
_RECORD = re.compile(
    rb'(?<![^\r\n\xbf])[ \t"]*-?%b(?:[,; \t]+%b){1,2}[,; \t"]*(?![^\r\n])' % (_NUMBER, _NUMBER)
)
_HALF = "it ends in half a record, which was dropped."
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
    body = min(bodies, key=lambda body: min(misfit(body.sample(size=6 << 8), ids).values()))
    return body if _is_plausible(body.sample(), ids) else None


def _is_plausible(records: Bytes, ids: str | None) -> bool:
    """Tell records from other bytes: their ids are known, and their time runs forward."""
    shares = misfit(records, ids)
    best = min(shares, key=shares.__getitem__)
    if shares[best] > 0.3 or records.size < 3 * 6:
        return False
    ticks = _ticks(records, best)
    early, late = ticks[: ticks.size // 2], ticks[ticks.size // 2 :]
    return bool(ids or ticks.size < 2 or np.mean(early < np.median(late)) > 0.7)


def _ticks(records: Bytes, scheme: str) -> Ints:
    """Return the coarse times of the photons and markers, with the wraps added."""
    ids, coarse, _ = fields(records)
    code = SCHEMES[scheme][ids]
    return (np.cumsum(code == WRAP) * EPOCH + coarse)[code < WRAP]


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
        note = _HALF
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
        body = body._replace(note=_HALF)
    if named:
        return body
    sample = body.sample()
    if not _is_plausible(sample, ids):
        return None
    shares = misfit(sample, ids)
    if not rest and _cut_short(records, SCHEMES[min(shares, key=shares.__getitem__)]):
        return body._replace(stop=offset + last.start(), note=_HALF)
    return body


def _cut_short(lines: list[re.Match[bytes]], codes: Bytes) -> bool:
    """Tell whether a last line with no line end has lost a field or digits of its coarse time."""
    rows = [[int(n) for n in re.findall(rb"(?<![.\d])\d{1,9}", line[0])] for line in lines[-50:]]
    last = rows[-1]
    photon = codes[min(last[0], 255)] < MARKER
    lacks_fine = photon and any(len(row) == 3 and codes[min(row[0], 255)] < MARKER for row in rows)
    return len(last) == 2 and bool(lacks_fine or 0 < 5 * last[1] < rows[-2:][0][1])


def misfit(records: Bytes, only: str | None = None) -> dict[str, float]:
    """Return the share of records that speak against each id scheme."""
    ids, coarse, fine = fields(records)
    blank = np.sum(ids | coarse | fine == 0)
    names = [only] if only else list(SCHEMES)
    # A wrap that a scheme misses shows as a step back in time. Disorder shows in every scheme.
    steps = {name: np.sum(np.diff(_ticks(records, name)) < -EPOCH // 2) for name in names}
    shares = {}
    for name in names:
        code = SCHEMES[name][ids]
        against = blank + np.sum(code == UNKNOWN) + steps[name] / (1 + min(steps.values()))
        against += np.sum((code == WRAP) & (coarse > 0) & (coarse < EPOCH - 1)) / 4
        shares[name] = against / ids.size if ids.size else 1.0
    return shares


def find_ids(body: Body) -> str:
    """Tell the id scheme from the first records."""
    for size in (SAMPLE_BYTES // 4, 2 * SAMPLE_BYTES, 16 * SAMPLE_BYTES):
        records = body.sample(size=size)
        shares = misfit(records)
        best, second = sorted(shares, key=shares.__getitem__)[:2]
        if (shares[second] - shares[best]) * records.size / 6 > 1.5:
            return best
    ids = records[::6]
    if shares[best] == shares[second] and np.any(SCHEMES[best][ids] != SCHEMES[second][ids]):
        raise InputError(f"{body.file}: its ids could be '{best}' or '{second}'. Give --ids.")
    return best
