"""Spread work over threads or a Dask cluster, and hand the results back in order.

Results are always combined in the order of the work, so they never depend on who did it.
"""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

from .errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Workers(NamedTuple):
    threads: int | None = None
    client: Any = None
    progress: bool | None = None


_current = ContextVar("workers", default=_Workers())  # noqa: B039 (it is immutable)


@contextmanager
def workers(
    threads: int | None = None, scheduler: Any = None, progress: bool | None = None
) -> Iterator[None]:
    """Choose who does the work inside a ``with`` block.

    Parameters
    ----------
    threads : int, optional
        Threads on this machine. Default: all cores.
    scheduler : str or distributed.Client, optional
        A Dask cluster, whose workers see the files under the same paths.
    progress : bool, optional
        Show progress bars on long work. Default: only in a terminal.
    """
    if threads is not None and not (isinstance(threads, Integral) and 1 <= threads <= 1024):
        raise InputError(f"threads = {threads!r} is not allowed: give a number from 1 to 1024.")
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            scheduler = stack.enter_context(_connect(scheduler))
        given = {"threads": threads, "client": scheduler, "progress": progress}
        chosen = {name: value for name, value in given.items() if value is not None}
        stack.callback(_current.reset, _current.set(_current.get()._replace(**chosen)))
        yield


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'A scheduler needs Dask. Install it with: pip install "dask[distributed]"'
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with 'dask scheduler', "
            "or leave --scheduler out."
        ) from None


def thread_count() -> int:
    """Return how many threads to use on this machine."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(_current.get().threads or cores or 1)


def ordered_map(
    function: Callable[[Item], Result], items: Sequence[Item], label: str, *, local: bool = False
) -> Iterator[Result]:
    """Yield ``function(item)`` for each item, in order, with only a few results held at a time.

    `label` names the progress bar. `local` keeps the work off the cluster.
    """
    from tqdm import tqdm

    _, client, progress = _current.get()
    pending: deque[Any] = deque()
    with ExitStack() as stack:
        if client is None or local:
            slots = thread_count()
            pool = ThreadPoolExecutor(slots)
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
            submit = pool.submit
        else:
            slots = sum(client.nthreads().values())
            if not slots:
                raise InputError("The Dask cluster has no workers. Start some with 'dask worker'.")
            stack.callback(lambda: client.cancel(list(pending)))
            submit = partial(_submit_whole, client)
        terminal = sys.stderr is not None and sys.stderr.isatty()
        bar = tqdm(
            total=len(items),
            desc=label,
            delay=1,
            leave=False,
            mininterval=0.1 if terminal else 5,  # a log file wants few updates
            disable=not (terminal if progress is None else progress),
        )
        stack.enter_context(bar)
        for done in range(len(items)):
            ahead = items[done + len(pending) : done + 2 * slots + 1]
            pending.extend(submit(function, item) for item in ahead)
            yield pending.popleft().result()
            bar.update()


def _submit_whole(client: Any, function: Callable[[Any], Any], item: Any) -> Any:
    # The closure keeps Dask from taking the item apart in search of its own tasks.
    return client.submit(lambda: function(item), pure=False)
