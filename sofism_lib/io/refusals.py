"""Say why a file that no format recognises cannot be read."""

import re
from typing import NamedTuple

from .files import HDF5_SIGNATURE, UTF16_MARKS, File, open_hdf5

_HEAD_BYTES = 256
_METADATA_GROUPS = {"configurationGUI", "pispad_tdc_geometry"}  # saved beside the data


class Refusal(NamedTuple):
    """Why a file is not read."""

    reason: str
    harmless: bool = False  # known to be no data, whatever it is called


def refusal(file: File) -> Refusal:
    """Return the reason that fits a file's content."""
    head = file.read(0, _HEAD_BYTES)
    if not head:
        return Refusal("it is empty")
    if head.startswith(HDF5_SIGNATURE):
        with open_hdf5(file, "HDF5") as root:
            is_netcdf = "_NCProperties" in root.attrs
            harmless = is_netcdf or not _METADATA_GROUPS.isdisjoint(root)
        return Refusal("this HDF5 file holds results or metadata, and no photons", harmless)
    if head.startswith(UTF16_MARKS):
        return Refusal("it is UTF-16 text; if it holds time tags, save it as UTF-8")
    if re.fullmatch(rb"[ -~\s]*", head):
        return Refusal("its lines are not id,coarse,fine in plain whole numbers, in time order")
    return Refusal("its content is in no format that is known here")
