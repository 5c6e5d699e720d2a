"""Say why a file that no format recognises cannot be read."""

import re
from typing import NamedTuple

from .files import HDF5_SIGNATURE, UTF16_MARKS, File, open_hdf5

_HEAD_BYTES = 256
_METADATA_GROUPS = {"configurationGUI", "pispad_tdc_geometry"}  # saved beside the data
_NAMES_SHOWN = 5
_CONVERT = "Convert it with {}: docs/files.md gives the lines, under Other formats."
_PHCONVERT = _CONVERT.format("the library phconvert")
# phconvert turns down HydraHarp files of version 2, and a .spc file without its .set file.
_EITHER = _CONVERT.format("the library phconvert or tttrlib")
_RECORD_TAGS = "Record time tags instead."
_ARRAYS = "Load its arrays with {}, and pass them to from_events or from_binned."
# How the files of other formats begin, what they are, and what to do with them.
_FOREIGN = (
    (rb"PicoHarp 300", "a PicoHarp file of the format before PTU", _PHCONVERT),
    (rb"HydraHarp", "a HydraHarp file of the format before PTU", _EITHER),
    (rb"TimeHarp", "a TimeHarp file of the format before PTU", _PHCONVERT),
    (rb"PQHISTO", "a PicoQuant file of histograms", _RECORD_TAGS),
    (rb"ZISRAWFILE", "a Zeiss CZI file", _CONVERT.format("the library czifile")),
    (rb"MATLAB \d", "a MATLAB file", _ARRAYS.format("scipy.io or h5py")),
    (
        rb".{42}\*IDENTIFICATION",
        "a Becker & Hickl file of settings or histograms",
        "Time tags are in a .spc file. " + _EITHER,
    ),
)
# A .spc file has no signature. Its first record is marked invalid, and holds the clock's period
# in tenths of a nanosecond; the photons that follow are four bytes each.
_SPC_START = rb"(?!\0\0).[\0-\x0f]\0[\x80-\xff]"
_SPC_RECORD_BYTES = 4


class Refusal(NamedTuple):
    """Why a file is not read."""

    reason: str
    harmless: bool = False  # known to be no spoilt data, whatever it is called
    cure: str = ""  # for sound data in a format that is not read here


def refusal(file: File) -> Refusal:
    """Return the reason that fits a file's content."""
    head = file.read(0, _HEAD_BYTES)
    if not head:
        return Refusal("it is empty")
    if head.startswith(HDF5_SIGNATURE):
        return _other_hdf5(file)
    for start, name, cure in _FOREIGN:
        if re.match(start, head, re.DOTALL):
            return Refusal(f"it is {name}, which is not read here", cure=cure)
    like_spc = re.match(_SPC_START, head, re.DOTALL) and file.size % _SPC_RECORD_BYTES == 0
    if like_spc or file.path.suffix.lower() == ".spc":
        reason = "it looks like a Becker & Hickl file of time tags, which is not read here"
        return Refusal(reason, cure=_EITHER)
    if head.startswith(UTF16_MARKS):
        return Refusal("it is UTF-16 text; if it holds time tags, save it as UTF-8")
    if re.fullmatch(rb"[ -~\s]*", head):
        return Refusal("its lines are not id,coarse,fine in plain whole numbers, in time order")
    return Refusal("its content is in no format that is known here")


def _other_hdf5(file: File) -> Refusal:
    with open_hdf5(file, "HDF5") as root:
        names, is_netcdf = [str(name) for name in root], "_NCProperties" in root.attrs
    if is_netcdf:
        return Refusal("it is a netCDF file, such as a result, and no recording", harmless=True)
    if not _METADATA_GROUPS.isdisjoint(names):
        return Refusal("it holds a BrightEyes-MCS scan's settings, without its counts", True)
    reason = (
        "it is an HDF5 file of another layout than Photon-HDF5 or BrightEyes-MCS, "
        f"with {names[:_NAMES_SHOWN]} at its top"
    )
    return Refusal(reason, cure=_ARRAYS.format("h5py"))
