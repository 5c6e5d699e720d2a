"""Execute notebooks with papermill, each in a fresh kernel of this very Python."""

import asyncio
import copy
import os
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from .._support.errors import InputError
from .._support.workers import _current, ordered_map, thread_count, workers

# A kernel uses every core for its heavy steps. A second one fills the gaps; more only cost memory.
KERNELS = 2


class NotebookError(RuntimeError):
    """A cell failed. The message shows it, and says where the partly run notebook is."""


class Job(NamedTuple):
    """One run of a notebook. It works in `scratch`, and its files are bound for `home`."""

    name: str
    notebook: Any
    values: dict[str, Any]
    takes_output_dir: bool
    scratch: Path
    home: Path


def execute_all(jobs: list[Job], lease: Path) -> list[Exception | None]:
    """Run the jobs, here or on the cluster, and return each one's error.

    Kernels live only while the folder `lease` holds the file ``go``. So an interrupt reaches
    them through the shared storage, whichever machine they are on.
    """
    (lease / "go").touch()
    caller, asked, kernels = Path.cwd(), _current.get().threads, min(KERNELS, thread_count())
    share = asked and asked // min(kernels, len(jobs) or 1)
    try:
        with workers(threads=kernels):
            runs = ordered_map(lambda job: _execute(job, caller, lease, share), jobs, "notebooks")
            with closing(runs):  # type: ignore[type-var]
                return list(runs)
    finally:
        (lease / "go").unlink()
        deadline = time.monotonic() + 1
        while any(lease.iterdir()) and time.monotonic() < deadline:
            time.sleep(0.02)


def _execute(job: Job, caller: Path, lease: Path, threads: int | None) -> Exception | None:
    import nbformat
    from jupyter_client import AsyncKernelManager
    from jupyter_client.kernelspec import KernelSpecManager
    from papermill.clientwrap import PapermillNotebookClient
    from papermill.engines import NotebookExecutionManager

    notebook = copy.deepcopy(job.notebook)
    notebook.metadata.papermill = {}
    injected = nbformat.v4.new_code_cell(_assignments(job, job.scratch))
    injected.metadata.tags = ["injected-parameters"]
    if injected.source:
        tagged = ["parameters" in cell.metadata.get("tags", ()) for cell in notebook.cells]
        notebook.cells.insert(tagged.index(True) + 1, injected)
    record = NotebookExecutionManager(notebook, progress_bar=False)
    record.notebook_start()
    # With no folder to look in, Jupyter falls back on the running Python's own kernel.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = PapermillNotebookClient(record, km=manager, startup_timeout=300)
    # Standing in for an Output widget can hang nbclient. This way its output goes to the cell.
    client.widget_registry = {}
    if threads:
        limit = f"_workers = __import__('sofism_lib').workers({threads}); _workers.__enter__()"
        client.extra_arguments = [f"--IPKernelApp.code_to_run={limit}"]
    environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    error: Exception | None = None
    with tempfile.TemporaryDirectory() as private, _leased(manager, lease):
        manager.connection_file = str(Path(private, "k.json"))
        if os.name == "posix" and len(os.fsencode(private)) < 90:  # the limit on a socket's path
            manager.transport, manager.ip = "ipc", str(Path(private, "k"))  # no port to race for
        job.scratch.mkdir(exist_ok=True)
        try:
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            client.execute(cleanup_kc=True, cwd=str(caller), env=environment, **quiet)
        except RuntimeError as cause:
            begun = [
                cell.source for cell in notebook.cells if cell.metadata.papermill["start_time"]
            ]
            where = f" Was memory short? It was running:\n{begun[-1]}" if begun else ""
            error = NotebookError(f"{job.name}: Python stopped ({cause}).{where}")
    if not (lease / "go").exists():
        return NotebookError(f"{job.name}: interrupted.")
    record.notebook_complete()
    injected.source = _assignments(job, job.home)
    error = error or _first_error(notebook, job)
    _save(notebook, job, failed=error is not None)
    return error


def _assignments(job: Job, output_dir: Path) -> str:
    values = job.values | ({"output_dir": str(output_dir)} if job.takes_output_dir else {})
    return "\n".join(f"{name} = {value!r}" for name, value in values.items())


@contextmanager
def _leased(manager: Any, lease: Path) -> Iterator[None]:
    """Keep a mark in `lease` while the kernel lives, and kill the kernel once ``go`` is gone."""
    handle, mark = tempfile.mkstemp(dir=lease)
    os.close(handle)
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            if not (lease / "go").exists() and manager.has_kernel:
                with suppress(AttributeError):  # it has just ended by itself
                    asyncio.run(manager.provisioner.kill())
                Path(mark).unlink(missing_ok=True)

    threading.Thread(target=watch, daemon=True).start()
    try:
        if not (lease / "go").exists():
            raise InterruptedError
        yield
    finally:
        done.set()
        Path(mark).unlink(missing_ok=True)


def _first_error(notebook: Any, job: Job) -> Exception | None:
    for cell in notebook.cells:
        errors = [out for out in cell.get("outputs", ()) if out.output_type == "error"]
        if not cell.metadata.papermill["exception"]:
            continue
        if errors and errors[-1].ename == InputError.__name__:
            message = errors[-1].evalue.replace(str(job.scratch), str(job.home))
            return InputError(f"{job.name}: {message}")
        trace = "\n".join(line for error in errors for line in error.traceback)
        trace = re.sub(r"\x1b\[[\d;]*m", "", trace).lstrip("-\n")  # colours and a rule
        return NotebookError(
            f"{job.name}: cell {cell.execution_count} failed.\n{trace.strip() or cell.source}"
        )
    return None


def _save(notebook: Any, job: Job, failed: bool) -> None:
    import nbformat

    from .page import to_html

    stem = job.name + (".failed" if failed else "")
    texts = {"ipynb": nbformat.writes(notebook), "html": to_html(notebook, job.name, failed)}
    for suffix, text in texts.items():
        (job.scratch / f"{stem}.{suffix}").write_text(text, encoding="utf-8", errors="replace")
