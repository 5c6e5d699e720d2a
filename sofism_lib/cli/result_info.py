"""What ``sofism info`` says of a stored result."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import sofism_lib as sf

from .._support.errors import InputError
from .._support.labels import length_unit, name_of, steps
from ..io.files import File
from ..io.formats import recognise
from ..io.options import ReadOptions
from ..result import CURVES, FILES, open_result

_SETTINGS = ("method", "bin_us", "highpass_hz", "gate_ns", "dead_time_ns", "order")


def stored_at(paths: Sequence[Path], options: Mapping[str, object]) -> list[Path]:
    """Return the result.nc of each path, or none unless all are results.

    A scan's folder may hold its result too. It stays a scan.
    """
    files = [path / "result.nc" if path.is_dir() else path for path in paths]
    if not all(file.suffix == ".nc" and file.is_file() for file in files):
        return []
    others = [file for path in paths if path.is_dir() for file in path.iterdir()]
    others = [file for file in others if file.name not in FILES and file.stem not in CURVES]
    return [] if any(_is_scan(file, options) for file in others) else files


def _is_scan(path: Path, options: Mapping[str, object]) -> bool:
    try:
        return path.is_file() and bool(recognise(File.at(path), ReadOptions(**options)))
    except InputError:
        return False


def describe_stored(file: Path) -> list[str]:
    """Return where a result came from, how it was made, and what it says."""
    result = open_result(file)
    if result is None or "counts" not in result:
        raise InputError(f"{file}: this is no result of reconstruct or correlate. Give one.")
    about = result.attrs
    origin = " (simulated photons)" if about["simulated"] else ""
    rows = [("file", f"{file}, written by sofism {about['sofism_version']}")]
    rows.append(("scan", name_of(result) or "not from files"))
    rows.append(("source", about["source"] + origin))
    if about.get("part"):
        rows.append(("part", about["part"]))
    if result["counts"][0].size > 1:
        sizes = " × ".join(f"{size:g}" for size in dict.fromkeys(steps(result)))
        step = f"{sizes} nm" if length_unit(result) == "nm" else "unknown size"
        rows.append(("grid", f"{result.sizes['y']} × {result.sizes['x']} pixels of {step}"))
    if "delay" in result.dims:
        rows.append(("repeats", f"{about['repeats']} of {about['dwell_ms']:g} ms"))
    rows.append(("settings", ", ".join(f"{name} = {about[name]}" for name in _SETTINGS)))
    rows.append(("holds", ", ".join(map(str, result.data_vars))))
    rows += [("summary", line) for line in sf.summary(result)]
    rows += [("warning", line) for line in about["warnings"].splitlines()]
    return ["Result", *(f"  {key:<10} {text}" for key, text in rows)]
