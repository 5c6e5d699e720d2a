"""Time the analysis of the reference scan beside other ways to do it. `make bench` runs this.

It takes about five minutes and 1.5 GB of scratch space, and wants the machine to itself.
"""

import logging
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import peers
import simulator
from threadpoolctl import threadpool_limits

import sofism_lib as sf
from sofism_lib._support.workers import ordered_map, thread_count
from sofism_lib.correlation.binning import Binned, bin_photons
from sofism_lib.correlation.resolved import pair_curves, total_curves
from sofism_lib.correlation.summed import Weights, pair_sums
from sofism_lib.plan import Timing, plan_of, timing_of

FIXED = ["--curve-us", "180", "--max-delay-us", "180"]
# A small go-between, since a child's peak memory starts at its parent's.
_MEASURE = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def seconds(work: Callable[[], Any], tries: int = 3) -> float:
    """Return the shortest wall time of a few tries."""
    times = []
    for _ in range(tries):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def over(function: Callable[[Any], Any], items: Sequence[Any], threads: int | None = None) -> float:
    """Time a function over all items, on the library's threads."""
    with sf.workers(threads, progress=False), threadpool_limits(1):
        return seconds(lambda: sum(1 for _ in ordered_map(function, items, "")))


def command(*words: object, tries: int = 3) -> tuple[float, float]:
    """Return the shortest wall time of a sofism command, and its peak memory in MB."""
    line = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "sofism_lib", *map(str, words)]
    wall, peak = min(tuple(map(float, subprocess.check_output(line).split())) for _ in range(tries))
    return wall, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def table(head: str, rows: list[str]) -> None:
    """Print a Markdown table whose cells are given between bars."""
    rule = "|".join(["---"] * (head.count("|") + 1))
    print("", f"| {head} |", f"|{rule}|", *(f"| {row} |" for row in rows), sep="\n", flush=True)


def kernels(timing: Timing) -> dict[str, Callable[[Binned], Any]]:
    """Return each kernel as a function of one binned block."""

    def resolved(block: Binned) -> None:
        for first in range(0, len(block.gain), 16):
            pair_curves(block.part(slice(first, first + 16)), timing)

    return {
        "Pairs resolved by delay": resolved,
        "Pairs summed over delays": lambda block: pair_sums(block, timing, Weights(timing.delays)),
        "Curves summed over pairs": lambda block: total_curves(block, timing, 8),
    }


def against_peers(binned: list[Binned], timing: Timing) -> float:
    """Print the kernels beside the peers, and return the baseline's time for the whole scan."""
    dwells, lags = sum(len(block.gain) for block in binned), timing.delays + 1
    picks = [(block, n) for block in binned for n in range(len(block.gain))][::64]
    sample = [block.dense(n, timing.bins).astype(np.float32) for block, n in picks]
    block, n = picks[-1]
    ours = pair_curves(block.part(slice(n, n + 1)), timing)[0, :, :lags]
    i, j = np.triu_indices(sample[-1].shape[1], 1)
    theirs = peers.dense(sample[-1], lags)
    for other in ((theirs[:, i, j] + theirs[:, j, i]).T, peers.dense_fft(sample[-1], lags)):
        corrected = other * (block.gain[n, i] * block.gain[n, j])[:, None]
        np.testing.assert_allclose(corrected, ours, atol=1e-4 * np.abs(ours).max())

    def scaled(peer: Callable[..., Any], some: list[Any]) -> float:
        # A peer is credited with perfect scaling wherever threads serve it worse than that.
        alone, together = (over(lambda c: peer(c, lags), some, threads) for threads in (1, None))
        return min(alone / thread_count(), together) * dwells / len(some)

    times = {
        "Dense NumPy, matrix products (the baseline)": scaled(peers.dense, sample),
        "Dense NumPy, Fourier transforms": scaled(peers.dense_fft, sample),
    }
    if find_spec("tttrlib"):
        times["tttrlib, pair by pair, no filter"] = scaled(peers.tttrlib_pairs, sample[::16])
    times |= {name: over(kernel, binned) for name, kernel in kernels(timing).items()}
    baseline = next(iter(times.values()))
    rows = [f"{name} | {took:.2f} | {baseline / took:.1f}" for name, took in times.items()]
    table("Filter and correlation | Seconds | Times the baseline's speed", rows)
    return baseline


def scaling(binned: list[Binned], timing: Timing) -> None:
    """Print how the kernels' time follows threads, delays and photons."""
    part, rows = binned[: len(binned) // 5], []
    share = sum(len(block.gain) for block in part) / sum(len(block.gain) for block in binned)

    def row(name: str, blocks: list[Binned], delays: int, threads: int | None = None) -> None:
        found = kernels(timing._replace(delays=delays)).values()
        rows.append(" | ".join([name, *(f"{over(k, blocks, threads) / share:.2f}" for k in found)]))

    for threads in sorted({1, 2, thread_count()}):
        row(f"{threads} thread{'s' * (threads > 1)}", part, timing.delays, threads)
    for delays in (20, 200, 800):
        row(f"{delays + 1} delays", part, delays)
    for every in (3, 10):
        thin = [
            b._replace(
                time=b.time[::every].copy(),
                detector=b.detector[::every].copy(),
                first=-(-b.first // every),
            )
            for b in part
        ]
        row(f"1/{every} of the photons", thin, timing.delays)
    table("Seconds, scaled from the first fifth | " + " | ".join(kernels(timing)), rows)


def stages(folder: Path, scan: sf.Scan, result: Any, timing: Timing) -> None:
    """Print the time of each step of the method, with the same 73 delays."""

    def touch(file: Path) -> None:
        with file.open("rb") as handle:
            while chunk := handle.read(6 << 16):
                np.frombuffer(chunk, np.uint8)[::6].max()

    used, shift, held = result["used"].values, result["shift"], scan.in_memory()
    steps: dict[str, Callable[[], Any]] = {
        "`read`: index and checksums": lambda: sf.read(folder),
        "`correlate`: counts, curves and spectra": lambda: sf.correlate(scan, curve_us=180),
        "Shifts and drift": lambda: [
            sf.imaging.measure_shifts(result),
            sf.imaging.measure_drift(result),
        ],
        "`stability`: S_pair": lambda: sf.measure.stability(scan, result, shift),
        "`form_images`": lambda: sf.imaging.form_images(scan, result, shift, 180),
        "`save`": lambda: sf.save(result, folder.parent / "saved"),
    }
    times = {
        "The floor: read the files, touch each record": over(touch, sorted(folder.glob("*.bin"))),
        "Decode and sort, in each pass": over(lambda block: block.load(), scan.blocks),
        "Gate and bin, in each pass": over(
            lambda block: bin_photons(block.load(), block.start_ps, timing, used), held.blocks
        ),
    } | {name: seconds(step) for name, step in steps.items()}
    table("Stage | Seconds", [f"{name} | {took:.2f}" for name, took in times.items()])


def commands(folder: Path, baseline: float) -> None:
    """Print the whole command's time and memory."""
    scratch, rows = folder.parent, []

    def row(name: str, *words: object, same: bool = True) -> None:
        wall, peak = command("reconstruct", *words, "-o", scratch / "out", tries=3 if same else 1)
        rows.append(
            f"{name} | {wall:.1f} | {f'{baseline / wall:.1f}' if same else ''} | {peak:.0f}"
        )

    row("`--curve-us 180 --max-delay-us 180`", folder, *FIXED)
    row("`--curve-us 180`", folder, *FIXED[:2])
    row("`--curve-us 180 --method paper`", folder, *FIXED[:2], "--method", "paper")
    row("Defaults (201 delays)", folder)
    row("`--method paper` (201 delays)", folder, "--method", "paper")
    (many := scratch / "many").mkdir()
    shutil.copy(folder / "scan.toml", many)
    for number, file in enumerate(sorted(folder.glob("*.bin")) * 10):
        os.link(file, many / f"repeat_{number}.bin")
    row("Defaults, ten times the repeats", many, same=False)
    large = sf.simulate.write(scratch / "large", pixels=(256, 256), repeats=1)
    row("Defaults, 256 × 256 pixels, one repeat", large, same=False)
    row("`--method paper`, the same", large, "--method", "paper", same=False)
    sf.simulate.write(scratch / "tiny", pixels=(8, 9), repeats=1)
    row("Start-up and output: 8 × 9 pixels", scratch / "tiny", *FIXED, same=False)
    table("`sofism reconstruct` | Seconds | Times the baseline's speed | Peak MB", rows)
    print(f"\n`sofism --help`: {command('--help')[0]:.2f} s")


def main() -> None:
    """Print every table."""
    logging.getLogger("sofism_lib").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        folder = sf.simulate.write(Path(scratch, "reference"))
        scan = sf.read(folder)
        result = sf.reconstruct(scan, curve_us=180, method="paper")
        timing, used = timing_of(scan, plan_of(result)), result["used"].values
        print(
            f"{platform.machine()}, {thread_count()} threads, Python {platform.python_version()}. "
            f"{int(result['counts'].sum()):,} photons in the bins, {used.sum()} detectors used, "
            f"{timing.delays + 1} delays."
        )
        binned = [bin_photons(block.load(), block.start_ps, timing, used) for block in scan.blocks]
        baseline = against_peers(binned, timing)
        commands(folder, baseline)
        stages(folder, scan, result, timing)
        scaling(binned, timing)
    found = simulator.measure()
    rows = [
        " | ".join([key, *(f"{one[key]:.1f}" for one in found.values())]) for key in found["larger"]
    ]
    table("Simulator | Reference scan | 256 × 256 pixels", rows)


if __name__ == "__main__":
    main()
