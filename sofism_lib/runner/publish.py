"""From a notebook's scratch folder to the output folder."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._support.errors import InputError
from .._support.tables import Row
from .execute import Job, NotebookError
from .results import read_rows


@contextmanager
def scratch_in(stage: Path) -> Iterator[Path]:
    """Yield a folder for the jobs to work in, which holds their lease."""
    with tempfile.TemporaryDirectory(dir=stage, ignore_cleanup_errors=True) as folder:
        Path(folder, "lease").mkdir()
        yield Path(folder)


def collect(job: Job, stage: Path, error: Exception | None) -> list[Row]:
    """Move a job's files to `stage` and return its rows. Of a failure, keep the notebook alone."""
    try:
        rows = [] if error else read_rows(job.scratch)
    except InputError:  # the notebook wrote a table of its own under our name
        rows = []
        (job.scratch / "results.csv").rename(job.scratch / f"{job.name}.results.csv")
    for file in [file for file in job.scratch.rglob("*") if file.is_file()]:
        place = file.relative_to(job.scratch)
        is_failed_copy = file.stem == f"{job.name}.failed"
        is_table = place == Path("results.csv")
        wanted = is_failed_copy if error else not is_table
        if wanted:
            (stage / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(file, stage / place)
    return rows


def conclude(jobs: list[Job], errors: list[Exception | None], runs: int) -> None:
    """Clear away the failures that are now mended, and report the new ones among so many `runs`."""
    messages = []
    for job, error in zip(jobs, errors, strict=True):
        kept = job.home / f"{job.name}.failed.ipynb"
        if error:
            where = f"\nThe partly run notebook is {kept}" if kept.is_file() else ""
            messages.append(f"{error}{where}")
        else:
            kept.unlink(missing_ok=True)
            kept.with_suffix(".html").unlink(missing_ok=True)
    if messages:
        if runs > 1:
            messages.append(f"{len(messages)} of {runs} runs failed.")
        only_inputs = all(isinstance(error, InputError) for error in errors if error)
        kind = InputError if only_inputs else NotebookError
        raise kind("\n\n".join(messages))
