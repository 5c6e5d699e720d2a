"""Pi Imaging SPAD23 time tags: binary, text, numbered parts, and one text file per element."""

import re
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ...._kernels.read_spad23 import WRAP
from ...._support.errors import InputError
from ...._support.records import read_text
from ...._support.workers import ordered_map
from ....optics.layout import HEXAGONAL_ELEMENTS as ELEMENTS
from ....scan import Scan
from ...assemble import assemble
from ...channels import active_channels, check_channels, tagged_layout
from ...events import MARKER, PIXEL, TICK, Bytes, Recording
from ...files import UTF16_MARKS, File, FirstPass
from ...options import ReadOptions
from .. import Format, Kind
from .framing import Body, find_body, find_ids
from .parts import join_parts
from .records import SCHEMES, fields
from .streams import Stream, index_streams

# Fine times fill one period of the clock evenly, so their reach checks the clock that was given.
_FINE_QUANTILE = 0.995  # not the largest, which may be a stray
_FEWEST_FINE_TIMES = 20  # fewer say too little of their reach
_SHORTEST_REACH, _LONGEST_REACH = 0.55, 1.1  # in periods; half the true clock gives 0.5
# Markers confirm a wrong clock if they are nearly as stretched as the period, or too far apart
# for any move between pixels.
_CONFIRMING_SHARE = 0.9
_WIDEST_PITCH_DWELLS = 4


def recognise(file: File, options: ReadOptions) -> Kind | None:
    """Know the format by its records, since it has no signature."""
    if file.read(0, 2) in UTF16_MARKS:
        return None
    body = _body(file, options)
    if body is None:
        return None
    if body.per_element:  # the files of dead elements are equal
        return Kind("SPAD23 text for one element", read, copies_expected=True)
    if body.text:
        return Kind("SPAD23 text", read, like_notes=True)
    return Kind("SPAD23 binary", read)


def _body(file: File, options: ReadOptions) -> Body | None:
    body = find_body(file)
    return find_body(file, options.ids) if options.ids and not body else body


def read(files: list[File], options: ReadOptions, first_pass: FirstPass) -> Scan:
    """Read SPAD23 files as repeats or parts of one scan, or as one point measurement."""
    bodies = [body for file in files if (body := _body(file, options))]
    fullest = max(bodies, key=lambda body: body.size)
    used = [body for body in bodies if body.element < ELEMENTS]
    notes = [f"{body.file.name}: {body.note}" for body in used if body.note]
    step_nm = None
    if fullest.per_element:
        ids, form = "older", "text for each element"
        options, step_nm = _with_scan_parameters(fullest.file, options)
    else:
        ids = options.ids or find_ids(fullest)
        form = "text" if fullest.text else "binary"
    codes = SCHEMES[ids]
    fine_ps = _fine_range(fullest, codes)
    if options.clock_mhz is None:
        hint = f" Its fine times suggest {1e6 / fine_ps:.2g} MHz." if fine_ps else ""
        raise InputError(
            f"{fullest.file}: a SPAD23 file does not store its clock. Give --clock-mhz, or "
            f"clock_mhz in a scan.toml beside it.{hint}"
        )
    period_ps = 1e6 / options.clock_mhz
    if fullest.per_element:
        groups = _by_element(bodies, codes, period_ps, notes)
    else:
        runs = join_parts(bodies, ids, options.parts, notes)
        groups = [[Stream(run, codes, period_ps)] for run in runs]
    survey = partial(index_streams, first_pass=first_pass)
    recordings = list(ordered_map(survey, groups, "reading", local=True))
    if fine_ps and not _SHORTEST_REACH < fine_ps / period_ps < _LONGEST_REACH:
        notes.append(_doubt_clock(recordings[0], fine_ps, period_ps, options))

    present = range(np.count_nonzero(codes < MARKER))
    channels = list(options.channels or present)
    check_channels(fullest.file.name, channels, present)
    if len(channels) == len(present) > ELEMENTS and not options.layout:
        taken = "no layout was assumed"
        if active_channels(recordings)[-1] < ELEMENTS:
            channels, taken = channels[:ELEMENTS], "0-22 were taken for the array"
        notes.append(f"The map of these 25 channels is unknown, and {taken}; see --channels.")
    layout = tagged_layout(fullest.file.name, channels, options)
    options = options.replace(ids=ids)
    scan = assemble(recordings, channels, layout, options, f"SPAD23 {form}", notes)
    return replace(scan, step_nm=scan.step_nm or step_nm)


def _fine_range(body: Body, codes: Bytes) -> float:
    """Return how far the photons' fine times reach, or 0 if there are too few to tell."""
    ids, _, fine = fields(body.sample())
    fine = fine[codes[ids] < MARKER]
    if fine.size < _FEWEST_FINE_TIMES:
        return 0.0
    return float(np.quantile(fine, _FINE_QUANTILE)) / _FINE_QUANTILE


def _doubt_clock(recording: Recording, fine_ps: float, period: float, options: ReadOptions) -> str:
    """Return a warning that the fine times do not span one period, or raise it if it is sure."""
    doubt = (
        f"{recording.name}: its fine times suggest a clock of {1e6 / fine_ps:.2g} MHz, not "
        f"{options.clock_mhz:g}"
    )
    if fine_ps > period:
        raise InputError(f"{doubt}: they run past one period. Check --clock-mhz.")
    gaps = np.diff(recording.markers(PIXEL))
    if options.dwell_ms and gaps.size:
        stretch = np.median(gaps) / (options.dwell_ms * 1e9)
        if stretch > min(_WIDEST_PITCH_DWELLS, _CONFIRMING_SHARE * period / fine_ps):
            raise InputError(f"{doubt}, and so does the markers' spacing. Check --clock-mhz.")
    return f"{doubt}. Check --clock-mhz."


def _by_element(
    bodies: list[Body], codes: Bytes, period_ps: float, notes: list[str]
) -> list[list[Stream]]:
    """Make each folder of pixNN.txt files a recording. All repeat the markers; one is asked."""
    photons_only = codes.copy()
    photons_only[(codes >= MARKER) & (codes != WRAP)] = TICK
    groups = []
    for folder, group in groupby(bodies, lambda body: body.file.path.parent):
        found = [body for body in group if body.element < ELEMENTS]
        if not found:
            raise InputError(
                f"{folder}: only pix00.txt to pix22.txt hold photons. Name the folder."
            )
        if missing := sorted(set(range(ELEMENTS)) - {body.element for body in found}):
            notes.append(f"There is no pixNN.txt file for elements {missing}.")
        first, *others = found
        streams = [Stream((body,), photons_only, period_ps) for body in others]
        groups.append([Stream((first,), codes, period_ps), *streams])
    return groups


def _with_scan_parameters(
    file: File, options: ReadOptions
) -> tuple[ReadOptions, tuple[float, float] | None]:
    """Fill the options from the scanParameters.csv beside a file. Return its y and x steps too."""
    path = file.path.with_name("scanParameters.csv")
    lines = read_text(path).splitlines() if path.is_file() else []
    rows = [re.split("[,;\t]", line) for line in lines]
    rows = [[cell.strip(' "') for cell in row] for row in rows if len(row) > 1]
    found = {row[0]: row[1] for row in rows}
    if rows and {"lf", "dt"} <= set(rows[0]):  # names across, not down
        found = dict(zip(rows[0], rows[-1], strict=False))
    stored: dict[str, Any] = {"clock_mhz": found.get("lf"), "dwell_ms": found.get("dt")}
    if "nx" in found and "ny" in found:
        stored["pixels"] = found["ny"], found["nx"]
    if options.step_nm or not found.get("dx"):
        return options.over(stored, path), None
    y_nm, x_nm = (_step_nm(found.get(key) or found["dx"], path) for key in ("dy", "dx"))
    if not (y_nm or x_nm):  # the beam is parked
        return options.over(stored | {"pixels": (1, 1)}, path), None
    return options.over(stored, path), (y_nm or x_nm, x_nm or y_nm)


def _step_nm(micrometres: str, path: Path) -> float:
    try:
        step_nm = abs(float(micrometres)) * 1e3
    except ValueError:
        step_nm = np.nan
    if not np.isfinite(step_nm):
        raise InputError(f"{path}: a step is {micrometres!r}, not a number of µm. Give --step-nm.")
    return float(f"{step_nm:.7g}")


FORMAT = Format("SPAD23 time tags", (), recognise)
