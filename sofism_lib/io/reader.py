"""`read`: find the data among files and folders, and hand them to their format's module."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from .._support.errors import InputError
from .._support.workers import ordered_map
from ..scan import Scan
from .files import File, FirstPass, open_hdf5
from .options import ReadOptions, read_scan_toml
from .spad23_framing import find_body

AnyPath = str | os.PathLike[str]
_DATA_SUFFIXES = {".bin", ".dat", ".raw", ".ptu", ".h5", ".hdf5"}
_FORMATS = "SPAD23 time tags, PTU, BrightEyes-MCS HDF5, Photon-HDF5 or a TIFF stack"


class _Kind(NamedTuple):
    """What a file holds: the module that reads it or none, and a name or the reason."""

    module: str | None
    name: str
    harmless: bool = False  # known to be no data, whatever it is called


def read(paths: AnyPath | Iterable[AnyPath], **options: Any) -> Scan:
    """Read a scan or a point measurement. Photons stay in the files until they are needed.

    Parameters
    ----------
    paths : path or list of paths
        Files or folders. The format is told from the content.
    **options
        Fields of `ReadOptions`, such as ``clock_mhz``, ``dwell_ms`` and ``step_nm``. They win
        over a ``scan.toml`` beside the files, which wins over the files' headers.

    Returns
    -------
    Scan
        Its `notes` say what was repaired or dropped.
    """
    given = ReadOptions(**options)
    listed = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not all(isinstance(path, str | os.PathLike) for path in listed):
        raise InputError("read takes a path or a list of paths. For arrays, see from_events.")
    if not listed or "" in listed:
        raise InputError("No file was named. Give a file or a folder.")
    named = [Path(path).expanduser() for path in listed]
    folders = dict.fromkeys(path if path.is_dir() else path.parent for path in named)
    stored, settings = _scan_toml(folders)
    chosen = given.over(stored, "scan.toml")
    notes: list[str] = []
    found: dict[File, _Kind] = {}
    for path in sorted(named, key=_natural):
        found |= _in_folder(path, chosen, notes) if path.is_dir() else _named(path, chosen)
    files = list({file.path.resolve(): file for file in found}.values())
    kind = found[files[0]]
    for file in files:
        if found[file] != kind:
            raise InputError(
                f"{files[0]} is {kind.name}, but {file.name} is {found[file].name}. "
                "Name only the files of one scan."
            )
    with FirstPass() as first_pass:
        scan = import_module(f"{__package__}.{kind.module}").read(files, chosen, first_pass)
        inputs = tuple(ordered_map(first_pass.checksum, files, "checksums", local=True))
    if len({digest for _, digest in inputs}) < len(inputs) and "element" not in kind.name:
        notes.append("Some files are exact copies of others, so their photons count twice.")
    return replace(scan, inputs=inputs, defaults=settings, notes=(*notes, *scan.notes))


def _natural(path: Path) -> list[Any]:
    """Sort run_2 before run_10."""
    parts = re.split(r"([0-9]+)", str(path.absolute()).casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def _listing(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir(), key=_natural)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Check the path.") from None


def _scan_toml(folders: Iterable[Path]) -> tuple[dict[str, Any], dict[str, Any]]:
    # Notepad adds .txt to a name, and Explorer hides that it did.
    names = ("scan.toml", "scan.toml.txt")
    paths = [
        path
        for folder in folders
        if folder.is_dir()
        for path in [path for path in _listing(folder) if path.name.lower() in names][:1]
    ]
    contents = [read_scan_toml(path) for path in paths]
    for path, content in zip(paths, contents, strict=True):
        if content != contents[0]:
            raise InputError(f"{paths[0]} and {path} disagree. Name only the files of one scan.")
    return contents[0] if contents else ({}, {})


def _named(path: Path, options: ReadOptions) -> dict[File, _Kind]:
    file = File.at(path)
    kind = _identify(file, options) if path.is_file() else _Kind(None, "it is no ordinary file")
    if kind.module is None:
        raise InputError(f"{path}: {kind.name}. Give {_FORMATS}.")
    return {file: kind}


def _in_folder(folder: Path, options: ReadOptions, notes: list[str]) -> dict[File, _Kind]:
    """Return a folder's data files. Pass over the rest, unless it looks like spoilt data."""
    paths = [path for path in _listing(folder) if not path.name.startswith((".", "~$"))]
    # A link that leads nowhere may have been data.
    paths = [path for path in paths if path.is_file() or path.suffix.lower() in _DATA_SUFFIXES]
    files = [File.at(path) for path in paths if not path.is_dir()]
    kinds = {file: _identify(file, options) for file in files}
    data = {file: kind for file, kind in kinds.items() if kind.module not in (None, "tiff")}
    data = data or {file: kind for file, kind in kinds.items() if _is_stack(file, kind)}

    def series(file: File) -> str:
        return re.sub(r"[0-9]+", "0", file.name.casefold())

    main = series(max(data, key=lambda file: file.size)) if data else None
    for file, kind in kinds.items():
        if file in data:
            if kind.name == "SPAD23 text" and file.size < 2000 and series(file) != main:
                notes.append(f"{file.name} was taken for a table of notes, and passed over.")
                del data[file]
        elif series(file) == main or (
            file.path.suffix.lower() in _DATA_SUFFIXES and not kind.harmless and not kind.module
        ):
            cause = "it is no stack of detector images" if kind.module else kind.name
            raise InputError(
                f"{file}: it is named like a data file, but {cause}. Move it out of the "
                "folder, or name the files to read."
            )
    if not data:
        raise InputError(f"{folder}: this folder holds no data. Give {_FORMATS}, or their folder.")
    return data


def _is_stack(file: File, kind: _Kind) -> bool:
    return kind.module == "tiff" and import_module(f"{__package__}.tiff").is_stack(file)


def _identify(file: File, options: ReadOptions) -> _Kind:
    head = file.read(0, 8)
    if not head:
        return _Kind(None, "it is empty")
    if head == b"PQTTTR\0\0":
        return _Kind("ptu", "PTU")
    if head == b"\x89HDF\r\n\x1a\n":
        return _identify_hdf5(file)
    if head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return _Kind("tiff", "a TIFF image")
    if head[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return _Kind(None, "it is UTF-16 text; if it holds time tags, save it as UTF-8")
    body = find_body(file) or (options.ids and find_body(file, options.ids))
    if not body and re.fullmatch(rb"[ -~\s]*", file.read(0, 256)):
        return _Kind(None, "its lines are not id,coarse,fine in plain whole numbers, in time order")
    if not body:
        return _Kind(None, "its content is in no format that is known here")
    form = "text for one element" if body.element >= 0 else "text" if body.text else "binary"
    return _Kind("spad23", f"SPAD23 {form}")


def _identify_hdf5(file: File) -> _Kind:
    with open_hdf5(file, "HDF5") as root:
        if "photon_data" in root or "photon_data0" in root:
            return _Kind("photon_hdf5", "Photon-HDF5")
        theirs = "configurationGUI" in root or "data_format_version" in root.attrs
        if "raw/spad" in root or (
            "data" in root and (theirs or "dwell_seconds" in root["data"].attrs)
        ):
            return _Kind("brighteyes", "BrightEyes-MCS HDF5")
        known = {"configurationGUI", "pispad_tdc_geometry"} & set(root)
        harmless = bool(known) or "_NCProperties" in root.attrs
    return _Kind(None, "this HDF5 file holds results or metadata, and no photons", harmless)
