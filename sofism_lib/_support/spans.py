"""A run of rows, columns or repeats, as people type it: "10-29" has both its ends."""

import re

from .errors import InputError

Span = str | slice | range

_TYPED = re.compile(r"([0-9]{1,9})-([0-9]{0,9})")
_HOW = 'give the first and the last, counted from 0, such as "10-29", "3-3" or "10-" for the rest'


def as_typed(span: object) -> str:
    """Return a span as text. A slice or a range leaves out its end, as always in Python."""
    if isinstance(span, slice | range) and span.step in (None, 1):
        span = f"{span.start or 0}-{'' if span.stop is None else span.stop - 1}"
    found = _TYPED.fullmatch(span.replace(" ", "")) if isinstance(span, str) else None
    if not found or int(found[2] or found[1]) < int(found[1]):
        raise ValueError(_HOW)
    return found[0]


def within(span: Span | None, size: int, what: str, source: str) -> range:
    """Return the places that a span names among `size` of `what`; all of them for None."""
    if span is None:
        return range(size)
    try:
        typed = as_typed(span)
    except (ValueError, TypeError):
        raise InputError(f"{what} = {span!r} is not allowed: {_HOW}.") from None
    first, _, last = typed.partition("-")
    if int(last or first) >= size:
        raise InputError(
            f"{source}: its {what} are 0-{size - 1}. Give a part of that, not {typed}."
        )
    return range(int(first), int(last) + 1 if last else size)
