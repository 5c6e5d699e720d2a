"""Time Eq. 1 as an array, and run the paper's notebooks on a user's scan of 256 × 256 pixels.

It takes about ten minutes, and 1 GB of scratch space.
"""

import logging
import tempfile
from pathlib import Path

from run import command, seconds, table

import sofism_lib as sf
from sofism_lib._support.paths import NOTEBOOKS


def array() -> None:
    """Print what the default cell's array takes to make and to reassign."""
    scan = sf.simulate.scan()
    C, shift = sf.pair_correlations(scan), scan.truth["shift"]
    midpoint = (shift.sel(detector=C.i) + shift.sel(detector=C.j)) / 2
    times = {
        "`pair_correlations`": seconds(lambda: sf.pair_correlations(scan)),
        "`translate`": seconds(lambda: sf.imaging.translate(C, -midpoint)),
    }
    head = f"{' × '.join(map(str, C.shape))} values, {C.nbytes / 1e6:.0f} MB | Seconds"
    table(head, [f"{name} | {took:.1f}" for name, took in times.items()])


def large_scan(scratch: Path) -> None:
    """Print the time and the memory of each notebook that takes a scan."""
    scan = sf.simulate.write(scratch / "large", pixels=(256, 256), repeats=2, dwell_ms=3)
    rows = []
    for path in sorted((NOTEBOOKS / "paper").glob("*.py")):
        if path.stem != "sparse_emitters":
            cost = command("run", path.stem, "-p", "input_path", scan, "-o", scratch / "out")
            rows.append(f"`{path.stem}` | {cost.wall_s:.0f} | {cost.peak_mb:.0f}")
    table("Notebook | Seconds | Peak MB", rows)


if __name__ == "__main__":
    logging.getLogger("sofism_lib").setLevel(logging.ERROR)
    array()
    with tempfile.TemporaryDirectory() as folder:
        large_scan(Path(folder))
