"""Show that a batch's memory does not grow with its scans. It takes about two minutes."""

import logging
import tempfile
from pathlib import Path

import psutil
from run import copies, table

import sofism_lib as sf
from sofism_lib.batches.scheduling import run_batch, task_for

SCANS = 100


def memory_mb() -> float:
    """Return the memory of this process and its workers, together."""
    family = [psutil.Process(), *psutil.Process().children()]
    return sum(process.memory_info().rss for process in family) / 1e6


def main() -> None:
    """Print the memory in use as a batch of small scans goes on."""
    logging.getLogger("sofism_lib").setLevel(logging.ERROR)
    used_mb: list[float] = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = sf.simulate.write(Path(scratch, "small"), pixels=(16, 20), repeats=2)
        scans = copies(folder, Path(scratch, "day"), SCANS)
        task = task_for(Path(scratch, "out"), None, {"restore": False, "curve_us": 180})
        run_batch(scans, task, lambda _: used_mb.append(memory_mb()))
    rows = [f"{n + 1} to {n + 20} | {max(used_mb[n : n + 20]):.0f}" for n in range(0, SCANS, 20)]
    table("Scans | Most MB", rows)


if __name__ == "__main__":
    main()
