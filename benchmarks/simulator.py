"""Time the simulator on the reference scan, and show that its memory does not grow with the scan.

Each run is a fresh process, so its peak memory is its own. Timing starts once the kernels are
loaded. Run it with ``python benchmarks/simulator.py``.
"""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import sofism_lib as sf

LARGER = {"pixels": (256, 256), "repeats": 1, "dwell_ms": 4}


def _peak_mb() -> float:
    if sys.platform == "win32":
        import psutil  # Jupyter brings it

        return psutil.Process().memory_info().peak_wset / 1e6
    if sys.platform == "linux":  # where getrusage would count the parent's memory too
        status = Path("/proc/self/status").read_text(encoding="utf-8")
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _write(overrides: dict[str, Any]) -> dict[str, float]:
    run = sf.simulate.recipe(**overrides).acquisition
    with tempfile.TemporaryDirectory() as folder:
        sf.simulate.write(folder, pixels=(2, 3), repeats=1)
        wall, cpu = time.perf_counter(), time.process_time()
        written = sf.simulate.write(folder, **overrides)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        records = sum(file.stat().st_size for file in written.glob("*.bin")) / 6
    acquiring_s = run.pixels[0] * run.pixels[1] * run.repeats * run.dwell_ms / 1e3
    return {
        "million_records": records / 1e6,
        "wall_s": wall,
        "cpu_ns_per_record": cpu / records * 1e9,
        "times_faster_than_acquiring": acquiring_s / wall,
        "peak_mb": _peak_mb(),
    }


def measure() -> dict[str, dict[str, float]]:
    """Return the figures for writing the reference scan, and one of 256 × 256 pixels."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        pool.submit(_write, {"pixels": (2, 3)}).result()  # compiling must not count as memory
        return dict(zip(("reference", "larger"), pool.map(_write, [{}, LARGER]), strict=True))


if __name__ == "__main__":
    for scan, figures in measure().items():
        print(scan, *(f"  {name:<28} {value:8.1f}" for name, value in figures.items()), sep="\n")
