"""Take parts of long sequences."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")


def evenly(items: Sequence[Item], most: int) -> list[Item]:
    """Return the middle item of each of `most` equal parts, or all items if they are fewer."""
    middles = {(2 * part + 1) * len(items) // (2 * most) for part in range(most)}
    return [item for place, item in enumerate(items) if place in middles]


def batches(size: int, most: int) -> Iterator[slice]:
    """Cut ``range(size)`` into slices of at most `most`."""
    return (slice(begin, min(begin + most, size)) for begin in range(0, size, most))
