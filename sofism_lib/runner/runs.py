"""`run` and `reproduce`: find the notebooks, execute them, and publish what they wrote."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._support import resources
from .._support.errors import InputError, suggest
from .._support.output import staged
from .._support.records import read_text
from .execute import Job, NotebookError, execute_all
from .gallery import HEADING, write_gallery
from .parameters import checked, declared, read_runs
from .results import Row, paper_order, read_rows, write_csv

PathLike = str | os.PathLike[str]


def run(
    notebook: PathLike,
    output_dir: PathLike,
    parameters: Mapping[str, Any] | None = None,
    parameter_file: PathLike | None = None,
    quick: bool = False,
) -> None:
    """Execute one notebook, or a sweep of it, and write its HTML copy, figures and results.csv.

    Parameters
    ----------
    notebook : str or path
        A shipped notebook's name, or the path of a ``.py`` or ``.ipynb`` notebook.
    output_dir : path
        Where the files go. Each run of a sweep gets a folder in it.
    parameters : mapping, optional
        Values, or their text, for names in the notebook's `parameters` cell. They win over
        the file's. Relative paths start in the current directory.
    parameter_file : path, optional
        TOML, YAML or JSON. Its key ``sweep`` holds a list of values for each parameter, of
        which every combination is run, or a list of runs.
    quick : bool
        Set the notebook's `quick` parameter, if it has one.

    Raises
    ------
    InputError, NotebookError
        A parameter or an input is wrong; a cell failed for another reason.
    """
    path, home = _find(notebook), Path(output_dir).absolute()
    name, (source, types) = path.stem, _open(path)
    if (home / f"{name}.ipynb").resolve() == path.resolve():
        raise InputError(f"{path}: its executed copy would replace it. Write to another folder.")
    common, sweep = read_runs(Path(parameter_file)) if parameter_file else ({}, [{}])
    given = checked(parameters or {}, types, name)
    given |= {"quick": True} if quick and "quick" in types else {}
    common = checked(common, types, parameter_file) | given
    sweep = [checked(values, types, parameter_file) for values in sweep]
    swept = list(dict.fromkeys(key for values in sweep for key in values))
    if both := [key for key in swept if key in given]:
        raise InputError(f"{parameter_file}: it sweeps {both[0]}. Do not give it a second time.")
    folders = [f"run_{n + 1:0{len(str(len(sweep)))}}" if swept else "" for n in range(len(sweep))]
    read_rows(home)  # a table that is not ours is refused before the work

    with staged(home) as stage, _scratch(stage) as scratch:
        jobs = [
            Job(name, source, common | values, "output_dir" in types, scratch / str(n), home / sub)
            for n, (values, sub) in enumerate(zip(sweep, folders, strict=True))
        ]
        errors = execute_all(jobs, scratch / "lease")
        rows, index = [], []
        for job, error, values, sub in zip(jobs, errors, sweep, folders, strict=True):
            label = ", ".join(f"{key}={value}" for key, value in values.items())
            label = f"{sub}: {label}" if label else sub
            rows += [row | {"run": label} for row in _collect(job, stage / sub, error)]
            status = {"run": label, "folder": sub, "status": "failed" if error else "done"}
            index.append({key: str(job.values.get(key, "")) for key in swept} | status)
        if not all(errors):
            write_csv(
                stage / "results.csv",
                read_rows(home, {name, *(r["notebook"] for r in rows)}) + rows,
            )
        if swept and not all(errors):
            write_csv(stage / "runs.csv", index, ["run", "folder", "status", *swept])
    _conclude(jobs, errors)


def reproduce(output_dir: PathLike, quick: bool = False, seed: int = 0) -> None:
    """Execute every paper notebook, and write results.csv and the gallery, README.md.

    `quick` uses small scans, to show that everything runs. If a notebook fails, its partly run
    copy is all that is written.
    """
    home = Path(output_dir).absolute()
    if (home / "README.md").is_file() and not read_text(home / "README.md").startswith(HEADING):
        raise InputError(f"{home / 'README.md'}: the gallery would replace it. Write elsewhere.")
    read_rows(home)
    with staged(home) as stage, _scratch(stage) as scratch:
        jobs = []
        for path in sorted((resources.NOTEBOOKS / "paper").glob("[!._]*.py")):
            source, types = _open(path)
            values = checked({"seed": seed, "quick": quick}, types, path.stem)
            jobs.append(Job(path.stem, source, values, True, scratch / path.stem, home))
        errors = execute_all(jobs, scratch / "lease")
        rows = []
        for job, error in zip(jobs, errors, strict=True):
            if error or not any(errors):
                rows += _collect(job, stage, error)
        if not any(errors):
            write_csv(stage / "results.csv", sorted(rows, key=lambda row: paper_order(row["item"])))
            write_gallery(stage, f"sofism reproduce{' --quick' if quick else ''} --seed {seed}")
    _conclude(jobs, errors)


def _find(notebook: PathLike) -> Path:
    path = Path(notebook)
    shipped = {file.stem: file for file in resources.shipped_files() if file.suffix == ".py"}
    if path.suffix and path.is_file():
        return path
    # "cell_sofism" and "paper/cell_sofism" are names. A missing "mine/cell_sofism.py" is not.
    if not path.suffix and path.name in shipped and shipped[path.name].match(f"{path}.py"):
        return shipped[path.name]
    raise InputError(
        f"{notebook}: there is no such notebook or file. {suggest(path.stem, shipped)}"
    )


def _open(path: Path) -> tuple[Any, dict[str, Any]]:
    """Return a notebook and the types of its parameters."""
    import jupytext
    import nbformat

    text = read_text(path)
    try:
        notebook = nbformat.v4.upgrade(jupytext.reads(text, fmt=path.suffix.lower()))
        cells = [(cell, cell.metadata.get("tags", ())) for cell in notebook.cells]
        notebook.cells = [cell for cell, tags in cells if "injected-parameters" not in tags]
        source = next((cell.source for cell, tags in cells if "parameters" in tags), "")
        return notebook, declared(source)
    except Exception as error:  # each format's parser has errors of its own
        raise InputError(
            f"{path}: this is no notebook that can be run ({error}). Give a .py or .ipynb "
            "notebook whose parameters cell is plain Python."
        ) from None


@contextmanager
def _scratch(stage: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=stage, ignore_cleanup_errors=True) as folder:
        Path(folder, "lease").mkdir()
        yield Path(folder)


def _collect(job: Job, stage: Path, error: Exception | None) -> list[Row]:
    """Move a job's files to `stage` and return its rows. Of a failure, keep the notebook alone."""
    try:
        rows = [] if error else read_rows(job.scratch)
    except InputError:  # the notebook wrote a table of its own under our name
        rows = []
        (job.scratch / "results.csv").rename(job.scratch / f"{job.name}.results.csv")
    for file in [file for file in job.scratch.rglob("*") if file.is_file()]:
        place = file.relative_to(job.scratch)
        if file.stem == f"{job.name}.failed" if error else place != Path("results.csv"):
            (stage / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(file, stage / place)
    return rows


def _conclude(jobs: list[Job], errors: list[Exception | None]) -> None:
    """Clear away the failures that are now mended, and report the new ones."""
    messages = []
    for job, error in zip(jobs, errors, strict=True):
        kept = job.home / f"{job.name}.failed.ipynb"
        if error:
            messages.append(f"{error}\nThe partly run notebook is {kept}")
        else:
            kept.unlink(missing_ok=True)
            kept.with_suffix(".html").unlink(missing_ok=True)
    if messages:
        count = [f"{len(messages)} of {len(jobs)} runs failed."] if len(jobs) > 1 else []
        inputs = all(isinstance(error, InputError) for error in errors if error)
        raise (InputError if inputs else NotebookError)("\n\n".join(messages + count))
