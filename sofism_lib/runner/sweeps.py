"""A sweep: one folder for each run, and two tables that later sweeps add to."""

import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cache, partial
from itertools import count

from .._support.errors import InputError
from .._support.output import Row, columns_of, read_csv, staged, write_csv
from .._support.paths import printable
from .._support.resuming import Receipt, checksum, digest, files_named, key_of
from .execute import Job, collect, conclude, execute_all, scratch_in
from .report import COLUMNS, read_rows, with_rows

Values = dict[str, object]
_INDEX = ("run", "folder", "status")
_LAST, _ALSO = ("common", "run_id"), " [also "


def run_sweep(template: Job, sweep: list[Values]) -> None:
    """Execute the `template` with each run's values, unless that run is finished already."""
    home = template.home
    entries = list(_entries(sweep, template.values, read_csv(home / "runs.csv", _INDEX)))
    cells = [cell.source for cell in template.notebook.cells]
    checksum_once = cache(checksum)  # many runs may read one scan

    with staged(home) as stage, scratch_in(stage) as scratch:
        todo, keys = [], {}
        ended: list[tuple[Row, list[Row] | None]] = []
        for values, entry in zip(sweep, entries, strict=True):
            folder = entry["folder"]
            job = template._replace(
                values=template.values | values, scratch=scratch / folder, home=home / folder
            )
            inputs = [(file, checksum_once(file)) for file in files_named(job.values, home)]
            keys[folder] = key_of(cells, sorted(job.values.items()), inputs)
            rows = _receipt(job).rows(keys[folder])
            if rows is None:
                todo.append((job, entry))
            ended.append((entry | {"status": "pending" if rows is None else "done"}, rows or []))
        _record(template, ended)

        jobs, errors = [job for job, _ in todo], []
        with closing(execute_all(jobs, scratch / "lease", partial(_finish, keys))) as outcomes:
            for (job, entry), error in zip(todo, outcomes, strict=True):
                errors.append(error)
                rows = [] if error else _receipt(job).rows()
                _record(template, [(entry | {"status": "failed" if error else "done"}, rows)])
    conclude(jobs, errors, len(sweep))


def _entries(sweep: list[Values], common: Values, earlier: list[Row]) -> Iterator[Row]:
    """Yield each run's row of runs.csv. Values that were run before keep their folder."""
    by_id = {row.get("run_id"): row for row in earlier}
    # The first release wrote no ids.
    by_label = {row["run"].partition(": ")[2]: row for row in earlier if not row.get("run_id")}
    taken = {row["folder"].removeprefix("run_").lstrip("0") for row in earlier}
    numbers = (number for number in count(1) if str(number) not in taken)
    digits = len(str(max(len(sweep), len(earlier))))  # so that the folders sort in order
    seen: Counter[str] = Counter()
    swept = dict.fromkeys(key for values in sweep for key in values)
    for values in sweep:
        identity = _identity(values)
        seen[identity] += 1  # the same values twice are two runs
        run_id = f"{identity}-{seen[identity]}"
        settings = printable(", ".join(f"{key}={value}" for key, value in values.items()))
        if not (known := by_id.get(run_id) or by_label.pop(settings, None)):
            folder = f"run_{next(numbers):0{digits}}"
            known = {"folder": folder, "run": f"{folder}: {settings}" if settings else folder}
        texts = {key: str((common | values).get(key, "")) for key in swept}
        shared = {key: str(value) for key, value in common.items() if key not in values}
        texts["common"] = json.dumps(shared, ensure_ascii=False) if shared else ""
        yield texts | {"run": known["run"], "folder": known["folder"], "run_id": run_id}


def _identity(values: Values) -> str:
    """Tell one run from another. A relative path names another scan in another directory."""
    real = {
        name: os.path.realpath(str(value)) if name.endswith("_path") and value else value
        for name, value in values.items()
    }
    return digest(sorted(real.items()))[:12]


def _receipt(job: Job) -> Receipt:
    return Receipt(job.home.parent, f"{job.home.name}.{job.name}")


def _finish(keys: dict[str, str], job: Job, error: Exception | None) -> Exception | None:
    """Publish a run as soon as it ends, so that a kill costs only those that are running."""
    try:
        with staged(job.home) as stage:
            rows = collect(job, stage, error)
            made = [file.relative_to(stage) for file in stage.rglob("*") if file.is_file()]
        if not error:
            _receipt(job).write(keys[job.home.name], [job.home / file for file in made], rows)
    except InputError as refusal:
        return refusal
    return error


def _record(template: Job, runs: list[tuple[Row, list[Row] | None]]) -> None:
    """Put each run's entry and rows into the tables."""
    home = template.home
    index = {row["folder"] or n: row for n, row in enumerate(read_csv(home / "runs.csv", _INDEX))}
    for entry, _ in runs:
        index[entry["folder"]] = index.get(entry["folder"], {}) | entry
    entries = list(index.values())
    labels = _labels([entry for entry in entries if entry["folder"]])
    table = read_rows(home)
    for row in (*entries, *table):
        row["run"] = labels.get(row["run"].partition(_ALSO)[0], row["run"])
    changed = {index[entry["folder"]]["run"]: rows or [] for entry, rows in runs}
    table = with_rows(table, template.name, changed)
    columns = [column for column in columns_of(entries, _INDEX) if column not in _LAST]
    with staged(home) as stage:
        write_csv(stage / "runs.csv", entries, [*columns, *_LAST])
        if table or (home / "results.csv").exists():
            write_csv(stage / "results.csv", table, COLUMNS)


def _labels(entries: list[Row]) -> dict[str, str]:
    """Add to each run's label those values that are common to its sweep, but not to all."""
    common: list[dict[str, str]] = [{} for _ in entries]
    for own, entry in zip(common, entries, strict=True):
        with suppress(ValueError, TypeError):  # an empty cell, or one that was typed over
            own.update(json.loads(entry.get("common", "")))
    names = dict.fromkeys(name for own in common for name in own)
    differing = [name for name in names if len({own.get(name) for own in common}) > 1]
    labels = {}
    for own, entry in zip(common, entries, strict=True):
        plain = entry["run"].partition(_ALSO)[0]
        more = printable(", ".join(f"{name}={own[name]}" for name in differing if name in own))
        labels[plain] = f"{plain}{_ALSO}{more}]" if more else plain
    return labels
