"""A progress bar, for a terminal, a log file or a notebook."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

from .jupyter import Status, in_notebook

Item = TypeVar("Item")

_LONG_S = 1  # shorter work shows no bar
_REDRAW_S = 0.2
_WORDS = "{desc}: {percentage:.0f} %, {remaining} left"


class _UnderTheCell(tqdm):
    """Leaves the timing to tqdm, and draws with a `Status`."""

    def __init__(self, items: Sequence[Any], label: str) -> None:
        self._status = Status()
        # With `gui`, tqdm writes nothing by itself.
        super().__init__(
            items, label, delay=_LONG_S, mininterval=_REDRAW_S, bar_format=_WORDS, gui=True
        )

    def display(self, *_: object, **__: object) -> None:
        self._status.show(str(self), self.n / self.total)

    def close(self) -> None:
        self.disable = True
        self._status.clear()


def bar(items: Sequence[Item], label: str, asked: bool | None) -> Iterator[Item]:
    """Yield the items with a bar, if that was `asked` for or else if someone may be watching."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    watched = terminal or in_notebook()
    if not (watched if asked is None else asked):
        yield from items
    elif in_notebook():
        yield from _UnderTheCell(items, label)
    else:
        interval_s = 0.1 if terminal else 5  # a log file wants few updates
        yield from tqdm(items, label, delay=_LONG_S, leave=False, mininterval=interval_s)
