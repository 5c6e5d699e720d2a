"""`batch`: reconstruct each scan that is not finished, and keep the table and the page whole."""

import logging
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from .._support.errors import InputError, log, suggest
from .._support.output import check_writable, staged
from .._support.receipts import Receipt, checksum, files_named, key_of
from .._support.tables import Row, columns_of, write_csv
from .._support.workers import on_cluster, ordered_map, thread_count, workers
from ..io import ReadOptions, read
from ..pipeline import reconstruct
from ..plan import settle
from ..result import FILES, save
from ..scan import Scan
from ..settings import Settings
from .names import AnyPath, names_for, place_of, scans_among
from .page import PAGE, check_ours, page_of, warnings_in
from .table import COLUMNS, FAILED, PENDING, TABLE, as_frame, bare_row, read_table, row_of

_TURN_S = 1e-4  # about as long as the shortest kernels run
_one_at_a_time = threading.Lock()  # Matplotlib's settings are shared by a worker's threads


class Task(NamedTuple):
    """What is done with every scan of a batch, and the folder that takes the results."""

    home: Path
    reading: ReadOptions
    settings: Settings


class Outcome(NamedTuple):
    """A scan's row, and whether an earlier batch had finished it."""

    row: Row
    skipped: bool = False


def batch(
    paths: AnyPath | Iterable[AnyPath],
    output_dir: AnyPath,
    settings: Settings | None = None,
    *,
    threads: int | None = None,
    scheduler: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Reconstruct many scans, and write each one's result, ``scans.csv`` and ``index.html``.

    A scan that an earlier batch finished in this folder, with the same files, settings and
    version, is skipped. A scan that fails raises nothing: its row gives the reason.

    Parameters
    ----------
    paths : path or list of paths
        A file or a folder for each scan, or patterns such as ``"day/cell_*"``.
    output_dir : path
        Each result gets a folder in it. The rows of earlier batches stay.
    settings : Settings, optional
        How to analyse each scan.
    threads, scheduler
        Who does the work, as for `workers`. A cluster's workers take whole scans.
    **options
        Any option of `read` or setting of `reconstruct`. They win over each scan's scan.toml.

    Returns
    -------
    pandas.DataFrame
        These scans' rows of ``scans.csv``. `status` is ``done`` or ``failed``.
    """
    with workers(threads, scheduler):
        return as_frame(run_batch(paths, task_for(output_dir, settings, options)))


def task_for(output_dir: AnyPath, settings: Settings | None, options: Mapping[str, Any]) -> Task:
    """Check the options, and sort them into those of reading and those of the analysis."""
    known = [*ReadOptions.model_fields, *Settings.model_fields]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"unknown key '{unknown[0]}'. {suggest(unknown[0], known)}")
    reading = {name: options[name] for name in ReadOptions.model_fields if name in options}
    changes = {name: options[name] for name in Settings.model_fields if name in options}
    settings = (settings or Settings()).replace(**changes)
    # A cluster's workers may have started in another folder.
    files = {name: value.absolute() for name, value in settings if isinstance(value, Path)}
    return Task(Path(output_dir).resolve(), ReadOptions(**reading), settings.replace(**files))


def run_batch(
    paths: AnyPath | Iterable[AnyPath], task: Task, tell: Callable[[Outcome], None] | None = None
) -> list[Row]:
    """Work through the scans, `tell` of each as it ends, and return their rows."""
    check_writable(task.home)
    check_ours(task.home)
    earlier = read_table(task.home)
    scans = names_for(scans_among(paths, task.home), task.home, earlier)
    # Every scan has a row from the start. It keeps the name, and shows what a kill left undone.
    listed = {row["name"] for row in earlier}
    new = [name for name in scans if name not in listed]
    _publish(task.home, [bare_row(name, place_of(scans[name]), PENDING) for name in new])

    rows = []
    for outcome in _outcomes(task, list(scans.items())):
        rows.append(outcome.row)
        with suppress(InputError):  # a spreadsheet may have the table open just now
            _publish(task.home, rows)
        if tell:
            tell(outcome)
        for warning in [] if outcome.skipped else warnings_in(outcome.row):
            log.warning("%s: %s", outcome.row["name"], warning)
    _publish(task.home, rows)
    return rows


def _publish(home: Path, changed: list[Row]) -> None:
    """Put these rows into the table and the page, and keep all others."""
    by_name = {row["name"]: row for row in read_table(home)}
    for row in changed:
        by_name[row["name"]] = by_name.get(row["name"], {}) | row
    rows = list(by_name.values())
    with staged(home) as scratch:
        write_csv(scratch / TABLE, rows, columns_of(rows, COLUMNS))
        (scratch / PAGE).write_text(page_of(rows), encoding="utf-8", errors="backslashreplace")


def _outcomes(task: Task, scans: list[tuple[str, Path]]) -> Iterator[Outcome]:
    """Yield each scan's outcome in order, from this process or from the cluster."""
    if not on_cluster():
        yield from _overlapped(task, scans)
        return
    from distributed import KilledWorker

    while scans:
        try:
            for outcome in ordered_map(partial(_on_a_worker, task), list(scans), "scans"):
                del scans[0]
                yield outcome
        except KilledWorker:
            name, path = scans.pop(0)
            cause = "Each worker that took this scan died. Was memory short?"
            yield Outcome(bare_row(name, place_of(path), FAILED, cause))


def _on_a_worker(task: Task, scan: tuple[str, Path]) -> Outcome:
    with workers(threads=1):  # the worker's other threads have scans of their own
        return _analyse(task, *scan)()


def _overlapped(task: Task, scans: list[tuple[str, Path]]) -> Iterator[Outcome]:
    """Draw and write each result, which is work for one core, while the next scan is analysed."""
    if thread_count() == 1:
        yield from (_analyse(task, *scan)() for scan in scans)
        return
    with _quick_turns(), ThreadPoolExecutor(1) as writer:
        writing = writer.submit(_analyse(task, *scans[0]))
        for scan in scans[1:]:
            finish = _analyse(task, *scan)
            yield writing.result()
            writing = writer.submit(finish)
        yield writing.result()


@contextmanager
def _quick_turns() -> Iterator[None]:
    """Pass Python's lock on sooner. Drawing would hold up each return from a kernel by 5 ms."""
    usual_s = sys.getswitchinterval()
    sys.setswitchinterval(_TURN_S)
    try:
        yield
    finally:
        sys.setswitchinterval(usual_s)


def _analyse(task: Task, name: str, path: Path) -> Callable[[], Outcome]:
    """Reconstruct a scan unless it is finished, and return what is left to do. Neither raises."""
    try:
        with _warnings_held_back():
            scan = read(path, **task.reading.given())
            key = _key(scan, path, task)
            if rows := Receipt(task.home, name).rows(key):
                return partial(Outcome, rows[0], skipped=True)
            return partial(_write, task, name, path, key, reconstruct(scan, task.settings))
    except Exception as error:  # even a fault of ours must not cost the other scans
        return partial(Outcome, _failure(name, path, error))


def _write(task: Task, name: str, path: Path, key: str, result: xr.Dataset) -> Outcome:
    try:
        with _one_at_a_time:
            save(result, task.home / name)
        row = row_of(name, place_of(path), result)
        Receipt(task.home, name).write(key, [task.home / name / file for file in FILES], [row])
    except Exception as error:
        row = _failure(name, path, error)
    return Outcome(row)


def _failure(name: str, path: Path, error: Exception) -> Row:
    if isinstance(error, InputError):
        cause = str(error)
    elif isinstance(error, MemoryError):
        cause = "This needs more memory than is free. Use wider bins or a shorter curve."
    else:
        cause = "".join(traceback.format_exception_only(error))
        cause += "This is a fault of sofism. To see where, reconstruct this scan alone."
    return bare_row(name, place_of(path), FAILED, cause)


def _key(scan: Scan, path: Path, task: Task) -> str:
    """Return a checksum of all that a scan's result follows from."""
    plan = settle(scan, task.settings)
    calibrations = files_named([value for _, value in plan if isinstance(value, Path)], task.home)
    reading = place_of(path), scan.inputs, dict(scan.read_with), scan.notes
    asked = plan.asked.model_dump()
    return key_of(reading, asked, list(map(checksum, calibrations)))


@contextmanager
def _warnings_held_back() -> Iterator[None]:
    """Keep this thread's warnings out of the log. They follow later, under their scan's name."""
    thread = threading.get_ident()

    def is_anothers(record: logging.LogRecord) -> bool:
        return record.thread != thread

    log.addFilter(is_anothers)
    try:
        yield
    finally:
        log.removeFilter(is_anothers)
