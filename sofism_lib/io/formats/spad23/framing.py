"""Find the records in a SPAD23 file, between a banner and a last word, and tell their ids.

The comment at a threshold says what it tells apart. Its exact value is a choice.
"""

import re
from typing import NamedTuple

import numpy as np

from ...._kernels.read_spad23 import EPOCH, RECORD_BYTES, WRAP, parse
from ...._support.errors import InputError
from ...events import MARKER, UNKNOWN, Bytes, Ints
from ...files import File
from .records import SCHEMES, fields

SAMPLE_BYTES = RECORD_BYTES << 15
_END_BYTES = 4096  # room for a banner, or for a last message
_ALIGNING_BYTES = RECORD_BYTES << 8  # enough records to show a start that is off by a byte
_SHORTEST_BANNER = 8  # fewer printable bytes may be records
_TEXT_SHARE, _TEXT_WORDS = 1 / 4, 100  # text has this many records for each of its first words
_FEWEST_RECORDS = 3  # fewer could be any bytes
_MOST_MISFITS = 0.3  # a share of the records; other bytes have mostly unknown ids
_FORWARD_SHARE = 0.7  # of early times that come before the late ones; chance gives a half
_ODD_WRAP_WEIGHT = 1 / 4  # a wrap in mid-epoch is weaker evidence than an unknown id
_CLEAR_LEAD_RECORDS = 1.5  # one stray record must not decide between two schemes
_LINES_COMPARED = 50  # before the last one, to learn what a whole line is like
_LOST_DIGIT_RATIO = 5  # a coarse time that lost a digit is about ten times below the one before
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

    @property
    def per_element(self) -> bool:
        return self.element >= 0

    @property
    def size(self) -> int:
        return self.stop - self.start

    def sample(self, offset: int = 0, size: int = SAMPLE_BYTES) -> Bytes:
        """Return the records in some bytes from `offset`, which is a multiple of a record's."""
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
    head = file.read(0, _END_BYTES)
    offset = max(0, file.size - _END_BYTES)
    tail = file.read(offset, _END_BYTES)
    if first := _RECORD.search(head):
        words = head[first.start() :].split()
        enough = len(_RECORD.findall(head)) >= _TEXT_SHARE * min(len(words), _TEXT_WORDS)
        if enough and b"\0" not in head:
            return _text_body(file, first.start(), offset, tail, ids)
    if not head.translate(None, _PRINTABLE + bytes(range(128, 256))):
        return None
    banner = len(head) - len(head.lstrip(_PRINTABLE))
    # The first record's bytes may pass for the banner's last letters.
    starts = range(banner, banner - 4, -1) if banner >= _SHORTEST_BANNER else [0]
    bodies = [_binary_body(file, start, offset, tail) for start in starts]
    body = min(bodies, key=lambda body: _best_scheme(body.sample(size=_ALIGNING_BYTES), ids)[1])
    return body if _is_plausible(body.sample(), ids) else None


def _best_scheme(records: Bytes, ids: str | None) -> tuple[str, float]:
    """Return the id scheme that fits best, and the share of records against it."""
    shares = misfit(records, ids)
    best = min(shares, key=shares.__getitem__)
    return best, shares[best]


def _is_plausible(records: Bytes, ids: str | None) -> bool:
    """Tell records from other bytes: their ids are known, and their time runs forward."""
    best, against = _best_scheme(records, ids)
    if against > _MOST_MISFITS or records.size < _FEWEST_RECORDS * RECORD_BYTES:
        return False
    ticks = _ticks(records, best)
    early, late = np.split(ticks, [ticks.size // 2])
    if ids or not early.size:
        return True
    return bool(np.mean(early < np.median(late)) > _FORWARD_SHARE)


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
            stop -= (stop - start) % RECORD_BYTES
            note = _error_note(tail[max(0, stop - offset) :])
    if (stop - start) % RECORD_BYTES:
        note = _HALF
        stop -= (stop - start) % RECORD_BYTES
    return Body(file, start, max(start, stop), False, note=note)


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
    scheme, _ = _best_scheme(sample, ids)
    if not rest and _cut_short(records, SCHEMES[scheme]):
        return body._replace(stop=offset + last.start(), note=_HALF)
    return body


def _cut_short(lines: list[re.Match[bytes]], codes: Bytes) -> bool:
    """Tell whether a last line with no line end has lost a field or digits of its coarse time."""
    numbers = [re.findall(rb"(?<![.\d])\d{1,9}", line[0]) for line in lines[-_LINES_COMPARED:]]
    rows = [[int(number) for number in row] for row in numbers]

    def is_photon(row: list[int]) -> bool:
        return codes[min(row[0], codes.size - 1)] < MARKER

    last, before = rows[-1], rows[-2:][0]
    if len(last) != 2:
        return False
    photons_have_fine = any(len(row) == 3 and is_photon(row) for row in rows)
    lacks_fine = is_photon(last) and photons_have_fine
    return bool(lacks_fine or 0 < _LOST_DIGIT_RATIO * last[1] < before[1])


def misfit(records: Bytes, only: str | None = None) -> dict[str, float]:
    """Return the share of records that speak against each id scheme."""
    ids, coarse, fine = fields(records)
    blank = np.sum((ids | coarse | fine) == 0)
    names = [only] if only else list(SCHEMES)
    # A wrap that a scheme misses shows as a step back in time. Disorder shows in every scheme.
    steps = {name: np.sum(np.diff(_ticks(records, name)) < -EPOCH // 2) for name in names}
    mid_epoch = (coarse > 0) & (coarse < EPOCH - 1)
    shares = {}
    for name in names:
        code = SCHEMES[name][ids]
        against = blank + np.sum(code == UNKNOWN) + steps[name] / (1 + min(steps.values()))
        against += _ODD_WRAP_WEIGHT * np.sum((code == WRAP) & mid_epoch)
        shares[name] = against / ids.size if ids.size else 1.0
    return shares


def find_ids(body: Body) -> str:
    """Tell the id scheme from the first records."""
    for size in (SAMPLE_BYTES // 4, 2 * SAMPLE_BYTES, 16 * SAMPLE_BYTES):
        records = body.sample(size=size)
        shares = misfit(records)
        best, second = sorted(shares, key=shares.__getitem__)[:2]
        lead = (shares[second] - shares[best]) * records.size / RECORD_BYTES
        if lead > _CLEAR_LEAD_RECORDS:
            return best
    ids = records[::RECORD_BYTES]
    it_matters = np.any(SCHEMES[best][ids] != SCHEMES[second][ids])
    if it_matters and shares[best] == shares[second]:
        raise InputError(f"{body.file}: its ids could be '{best}' or '{second}'. Give --ids.")
    return best
