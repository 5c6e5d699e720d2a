"""Do the same work for several conditions, and say which of them each warning is about."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from .._support.errors import log

Found = TypeVar("Found")


def for_each(work: Callable[[Any], Found], conditions: Mapping[str, Any]) -> dict[str, Found]:
    """Return what `work` makes of each of the labelled `conditions`.

    Each warning is held back, and then given once, after the labels that it belongs to.
    """
    found: dict[str, Found] = {}
    warned: dict[str, list[str]] = {}

    def hold(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        warned.setdefault(record.getMessage(), []).append(label)
        return False

    log.addFilter(hold)
    try:
        for label, condition in conditions.items():
            found[label] = work(condition)
    finally:
        log.removeFilter(hold)
        for message, labels in warned.items():
            everywhere = len(set(labels)) == len(conditions) > 1
            where = "Every condition" if everywhere else "; ".join(dict.fromkeys(labels))
            log.warning("%s: %s", where, message)
    return found


@contextmanager
def quietly() -> Iterator[None]:
    """Drop the warnings about a control's scans, which the reader would take for their own."""

    def is_no_warning(record: logging.LogRecord) -> bool:
        return record.levelno != logging.WARNING

    log.addFilter(is_no_warning)
    try:
        yield
    finally:
        log.removeFilter(is_no_warning)
