"""One scan in every dialect, and damaged copies of each."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_files import (
    FLAGS,
    FRAME,
    LINE,
    MS,
    PIXEL,
    STOP,
    US,
    binned,
    dwells_of,
    spad_binary,
    spad_rows,
    spad_text,
    take,
    write,
    write_brighteyes,
    write_elements,
    write_photon_hdf5,
    write_ptu,
)

from sofism_lib import InputError, from_binned, from_events, read, reconstruct
from sofism_lib.io.formats import ptu, spad23


def markers(made):
    roles = {"pixel_ps": PIXEL, "line_ps": LINE, "frame_ps": FRAME}
    return {
        name: made.time[(made.kind < 0) & (-made.kind & bit > 0)] for name, bit in roles.items()
    }


def dialects(folder, made, serpentine):
    flags = {"dwell_ms": 1, "serpentine": serpentine}
    for ids, clock_mhz in [("newer", 1), ("older", 20), ("newer25", 80)]:
        rows = spad_rows(made, ids, clock_mhz)
        for form in spad_binary, spad_text:
            yield read(
                write(folder / f"{ids} {form.__name__}", form(rows)), clock_mhz=clock_mhz, **flags
            )
    for number, rows in enumerate(np.array_split(spad_rows(made), 3)):
        write(folder / "parts" / f"data{number:03}.txt", spad_text(rows, "\r\n"))
    yield read(folder / "parts", clock_mhz=20, **flags)
    yield read(write_elements(folder / "elements", made), clock_mhz=20, **flags)
    for mode in 2, 3:
        path = write_ptu(folder / f"t{mode}", made, mode, range(8, 31), ImgHdr_BiDirect=serpentine)
        yield read(path, pixel_marker=1)
    roles = {"pixel_marker": [65, 67], "line_marker": [66, 67], "frame_marker": 68}
    yield read(write_photon_hdf5(folder / "hdf5", made), **roles, **flags)
    photon = made.kind >= 0
    yield from_events(made.time[photon], made.kind[photon], **markers(made), **flags)


@settings(max_examples=12)
@given(
    shape=st.tuples(st.integers(2, 5), st.integers(3, 7)),
    frames=st.integers(1, 3),
    style=st.sampled_from(["shared", "separate", "early", "stands in"]),
    jitter=st.sampled_from([0, 100 * US]),
    serpentine=st.booleans(),
    chunk=st.sampled_from([300, 65536]),
    seed=st.integers(0, 999),
)
def test_every_dialect_gives_the_same_photons(
    tmp_path_factory, shape, frames, style, jitter, serpentine, chunk, seed
):
    timing = {"pitch": MS + 2 * jitter, "jitter": jitter, "frame_markers": True}
    made = take(shape, frames, style=style, seed=seed, photons=15, **timing)
    truth = made.dwells(serpentine=serpentine)
    with pytest.MonkeyPatch.context() as patch:
        for module in spad23, ptu:
            patch.setattr(module, "CHUNK_RECORDS", chunk)
        for scan in dialects(tmp_path_factory.mktemp("scan"), made, serpentine):
            assert (scan.shape, scan.repeats, scan.layout.centre) == (shape, frames, 11)
            assert dwells_of(scan) == truth, scan.source


def test_every_dialect_gives_the_same_counts_and_correlations(tmp_path):
    made = take((6, 7), 2, photons=150, frame_markers=True)
    scans = list(dialects(tmp_path, made, True))
    counts = binned(scans[0], 10 * US)
    dims = ("repeat", "y", "x", "time", "detector")
    scans.append(from_binned(xr.DataArray(counts, dims=dims), bin_us=10))
    padded = np.pad(counts[:, None], [(0, 0)] * 5 + [(0, 2)])
    scans.append(read(write_brighteyes(tmp_path / "a.h5", padded, 10), channels="0-22"))
    chosen = {"bin_us": 10, "max_delay_us": 50, "gate_ns": 0, "trim_start_us": 0, "trim_end_us": 0}
    first, *others = (reconstruct(scan, method="paper", **chosen) for scan in scans)
    assert first.counts.sum() == counts.sum()
    for result in others:
        for name in "counts", "correlation":
            np.testing.assert_allclose(result[name], first[name], rtol=1e-9, atol=1e-15)


def mutate(content, rng):
    data = bytearray(content)
    for _ in range(rng.integers(1, 6)):
        at = int(rng.integers(min(len(data), rng.choice([900, 10**9])) + 1))
        size = int(rng.choice([1, 1, 4, 6, 60]))
        other = int(rng.integers(len(data) + 1))
        pieces = [
            b"",
            rng.bytes(size),
            bytes(size),
            b"\xff" * size,
            b"9" * size,
            data[other:][:size],
        ]
        data[at : at + rng.choice([0, size, size, size, size, size, 10**9])] = pieces[
            rng.integers(6)
        ]
    return bytes(data)


def fuzz(folder, rounds, seed=0):
    """Read damaged files. Return how many gave a scan, and how many a clear error."""
    rng = np.random.default_rng(seed)
    made = take((3, 4), 2, photons=6, frame_markers=True)
    swept = take((3, 4), 2, photons=6, style="swept")
    tifffile.imwrite(folder / "tiff", np.ones((7, 5, 6), np.uint8), imagej=True)
    samples = [
        ("a", spad_binary(spad_rows(made)) + b"DONE"),
        ("a", spad_text(spad_rows(made, "older"))),
        ("pix05.txt", (write_elements(folder / "pix", made) / "pix05.txt").read_bytes()),
        ("a", write_ptu(folder / "t2", swept, 2).read_bytes()),
        ("a", write_ptu(folder / "t3", swept, 3).read_bytes()),
        ("a", (folder / "tiff").read_bytes()),
    ]
    outcomes = [0, 0]
    for number in range(rounds):
        name, content = samples[number % len(samples)]
        try:
            path = write(folder / str(number) / name, mutate(content, rng))
            dwells_of(read(path, **FLAGS))
            outcomes[0] += 1
        except InputError:
            outcomes[1] += 1
    return outcomes


def test_damaged_files_give_a_scan_or_a_clear_error(tmp_path):
    """Run in a process of its own, whose kernels check every index."""
    cache = Path(__file__).parent / "__pycache__" / "bounds-checked"
    env = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-W", "error::RuntimeWarning", __file__, str(tmp_path), "600"]
    done = subprocess.run(command, env=env, capture_output=True, encoding="utf-8", timeout=300)
    assert done.returncode == 0, done.stderr
    assert min(map(int, done.stdout.split())) > 50


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 400), st.integers(1, 15)), max_size=40), st.booleans())
def test_any_markers_give_a_scan_or_a_clear_error(marks, sized):
    roles = {"pixel_ps": PIXEL, "line_ps": LINE, "frame_ps": FRAME, "line_stop_ps": STOP}
    times = {name: [t * MS for t, mask in marks if mask & bit] for name, bit in roles.items()}
    try:
        scan = from_events(
            np.arange(99) * 5 * MS, [0] * 99, pixels=(2, 3) if sized else None, **times
        )
    except InputError as error:
        assert str(error).startswith("from_events")
    else:
        assert len(dwells_of(scan)) == scan.visits.sum() > 0


if __name__ == "__main__":
    print(*fuzz(Path(sys.argv[1]), *map(int, sys.argv[2:])))
