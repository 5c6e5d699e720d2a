"""Save a simulation as the instrument would: SPAD23 binary files, with the truth beside them."""

import hashlib
import json
import os
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._kernels.jit import kernel
from .._support.errors import InputError
from .._support.output import staged
from .._support.workers import ordered_map
from . import emission, recipes, scanner
from .detector import Events
from .microscope import rough_counts, spans, truth
from .scanner import TICK_PS
from .scene import Scene, build

_WRAP, _DWELL, _LINE = 23, 25, 26
_WRAP_PS = 65536 * TICK_PS
# Files that may share a simulation's folder, since no reader takes them for photons.
_HARMLESS = {".toml", ".md", ".nc", ".png", ".pdf", ".svg", ".html", ".py", ".ipynb", ".log"}


def write(
    directory: str | os.PathLike[str],
    recipe: recipes.RecipeLike = "af647_cell",
    *,
    seed: int = 0,
    **overrides: Any,
) -> Path:
    """Write the photons of `scan` to a folder, in bounded memory, and return the folder.

    It gets one SPAD23 file for each repeat (one in all for a parked beam), ``scan.toml`` and
    ``truth.nc``. An earlier simulation there is replaced. A folder with other data is refused.
    """
    scene, folder = build(recipes.recipe(recipe, **overrides)), Path(directory)
    run, known, cuts = scene.recipe.acquisition, truth(scene, seed), spans(rough_counts(scene))
    names = [f"repeat_{number + 1:03}.bin" for number in range(len(scene.drift))]
    settings = f"dwell_ms = {run.dwell_ms}\nstep_nm = {run.step_nm}\n"
    if run.parked:
        names, settings = ["point.bin"], f"segment_ms = {run.dwell_ms}\n"
        # The recording runs on for half a segment, which shows a reader that the last is whole.
        cuts.append((run.repeats, run.repeats + 1))
    with staged(folder) as scratch:
        earlier = _earlier_simulation(folder)
        work = [(recording, *cut) for recording in range(len(names)) for cut in cuts]
        pieces = ordered_map(partial(_records, scene, seed), work, "simulating", local=True)
        for name in names:
            with (scratch / name).open("wb") as file:
                file.writelines(islice(pieces, len(cuts)))
        next(pieces, None)  # lets the threads and the progress bar go
        (scratch / "scan.toml").write_bytes(f"clock_mhz = 1\n{settings}simulated = true\n".encode())
        sums = {name: _checksum(scratch / name) for name in [*names, "scan.toml"]}
        known.assign_attrs(files=json.dumps(sums)).to_netcdf(
            scratch / "truth.nc", engine="h5netcdf"
        )
    for name in earlier - sums.keys():
        (folder / name).unlink()
    return folder


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _earlier_simulation(folder: Path) -> set[str]:
    """Return the files that an earlier simulation left, and refuse a folder with other data."""
    sums: dict[str, str] = {}
    with (
        suppress(OSError, ValueError, KeyError, TypeError),
        xr.open_dataset(folder / "truth.nc", engine="h5netcdf") as earlier,
    ):
        sums = dict(json.loads(earlier.attrs["files"]))
    found = set()
    for path in sorted(folder.iterdir()):
        name = path.name.lower()
        if path.is_dir() or name.startswith(".") or (path.name == "truth.nc" and sums):
            continue
        if path.name in sums and _checksum(path) == sums[path.name]:
            found.add(path.name)
        elif name in ("scan.toml", "truth.nc") or path.suffix.lower() not in _HARMLESS:
            raise InputError(
                f"{path}: the simulator did not write this file, or it has changed since. "
                "Simulate into a new or empty folder, so that no data are overwritten or mixed."
            )
    return found


def _records(scene: Scene, seed: int, work: tuple[int, int, int]) -> memoryview:
    """Simulate one block, and encode it with its markers and wraps."""
    recipe, dwells = scene.recipe, np.arange(*work[1:])
    path, starts = scanner.moves(recipe, dwells), scanner.starts_ps(recipe, dwells)
    start, end = int(path.start_ps[0]), int(path.end_ps[-1])
    if dwells[0] == scanner.dwell_count(recipe):
        end = (start + end) // 2
    photons = emission.photons(scene, seed, *work)
    kept = slice(np.searchsorted(photons.time_ps, end))
    marks = [(np.arange(max(1, -(-start // _WRAP_PS)), -(-end // _WRAP_PS)) * _WRAP_PS, _WRAP)]
    if not recipe.acquisition.parked:
        marks += [(starts[dwells % recipe.acquisition.pixels[1] == 0], _LINE), (starts, _DWELL)]
    times = np.concatenate([times for times, _ in marks])
    ids = np.concatenate([np.full(len(times), kind) for times, kind in marks])
    order = np.argsort(times, kind="stable")
    return _encode(photons.time_ps[kept], photons.detector[kept], times[order], ids[order]).data


@kernel
def _encode(
    times: Events, elements: NDArray[np.uint8], mark_times: Events, mark_ids: Events
) -> NDArray[np.uint8]:
    """Merge photons and markers into big-endian records: id, coarse (2 bytes), fine (3 bytes)."""
    records = np.empty(6 * (len(times) + len(mark_times)), np.uint8)
    photon = mark = 0
    for at in range(0, len(records), 6):
        if mark < len(mark_times) and (photon == len(times) or mark_times[mark] <= times[photon]):
            time, kind = mark_times[mark], mark_ids[mark]
            mark += 1
        else:
            time, kind = times[photon], np.int64(elements[photon])
            photon += 1
        fine = time // _WRAP_PS - 1 if kind == _WRAP else time % TICK_PS
        word = kind << 40 | (time // TICK_PS & 0xFFFF) << 24 | fine & 0xFFFFFF
        for byte in range(6):
            records[at + byte] = word >> (40 - 8 * byte) & 0xFF
    return records
