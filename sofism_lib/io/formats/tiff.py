"""TIFF stacks of detector images, which have no time axis."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..._support.errors import InputError
from ..._support.limits import check_limit
from ...scan import Scan
from ..assemble import image_scan
from ..files import File, FirstPass, damage_reported, quiet
from ..options import NM, ReadOptions
from . import Format, Kind

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPageSeries

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # plain and BigTIFF, in both byte orders
_GREY, _CENTIMETRE = 1, 3  # values of the tags for the photometric and the resolution's unit
_IMAGE_AXES = 2
_LONGEST_STEP_NM = 1e5  # a larger pixel is a screen's or a printer's, not a microscope's


def recognise(file: File, options: ReadOptions) -> Kind:
    """Take every file with the signature."""
    return Kind("a TIFF image", read, is_stack=is_stack)


@contextmanager
def _open(file: File) -> Iterator["TiffFile"]:
    from tifffile import TiffFile

    with (
        file.open() as handle,
        damage_reported(file, "TIFF"),
        quiet("tifffile"),
        # An OME header may name other files. Only those that the user gave are read.
        TiffFile(handle, _multifile=False) as tiff,
    ):
        yield tiff


def is_stack(file: File) -> bool:
    """Tell a stack of detector images from a picture or a result."""
    with _open(file) as tiff:
        return not _objection(tiff)


def _series(tiff: "TiffFile") -> list["TiffPageSeries"]:
    """Return the stack, or the images that were saved one by one to make it."""
    first = tiff.series[0]
    if first.ndim != _IMAGE_AXES:
        return [first]
    return [one for one in tiff.series if one.shape == first.shape]


def _objection(tiff: "TiffFile") -> str:
    series = _series(tiff)
    if re.search(r'<Channel [^>]*Name="clsm', tiff.ome_metadata or "", re.IGNORECASE):
        return "it is a result of this program"
    if series[0].axes.endswith("S") and tiff.pages.first.photometric != _GREY:
        return "it is a colour picture"
    long_axes = sum(size > 1 for size in series[0].shape)
    if len(series) == 1 and long_axes <= _IMAGE_AXES:
        return "it holds only one image"
    return ""


def read(files: list[File], options: ReadOptions, first_pass: FirstPass) -> Scan:
    """Read TIFF stacks as repeats of one scan, and sum them."""
    notes = ["The stacks were summed as repeats of one scan."] if len(files) > 1 else []
    images, step_nm = _stack(files[0], notes)
    for file in files[1:]:
        more, its_step = _stack(file, notes)
        if (more.shape, its_step) != (images.shape, step_nm):
            raise InputError(f"{file} and {files[0].name} differ in size. Name one scan's files.")
        images += more
    ids = range(len(images))
    return image_scan(files[0].name, images, ids, step_nm, options, "TIFF stack", notes)


def _stack(file: File, notes: list[str]) -> tuple[NDArray[np.float64], tuple[float, float] | None]:
    """Return the (detector, y, x) images, and the pixel size if the file states it."""
    with _open(file) as tiff:
        if objection := _objection(tiff):
            raise InputError(f"{file}: {objection}. Give a stack with an image for each detector.")
        series = _series(tiff)
        sizes = dict(zip(series[0].axes, series[0].shape, strict=True))
        others = [axis for axis in sizes if axis not in "YX" and sizes[axis] > 1]
        # ImageJ calls any plain stack's axis Z, but gives it a spacing only if it is one.
        imagej, ome = tiff.imagej_metadata or {}, tiff.ome_metadata or ""
        spaced = "spacing" in imagej or "PhysicalSizeZ=" in ome
        if "Z" in others and (len(others) > 1 or spaced):
            raise InputError(f"{file}: a z-stack is not supported. Export one plane's detectors.")
        if len(others) > 1 or len(sizes) < series[0].ndim:
            raise InputError(
                f"{file}: it has more axes than detector, y and x ({series[0].axes}). Export one "
                "image for each detector, or use from_binned in Python."
            )
        if others in (["Z"], ["T"]):
            notes.append(f"{file.name}: its {others[0]} axis was taken to run over the detectors.")
        count = sizes[others[0]] if others else len(series)
        check_limit("pixels", sizes["Y"] * sizes["X"], file.name, "Crop the images.")
        check_limit("detectors", count, file.name, "Give one image for each detector.")
        stated = imagej.get("images", count)
        # After the last image, the link to the next is 0. In a file cut short it leads nowhere.
        end = tiff.pages.next_page_offset
        cut = end is None or any(file.read(end, tiff.tiff.offsetsize))
        has_holes = any(page is None for one in series for page in one.pages)
        if cut or has_holes or stated != count:
            raise ValueError("some of its images are missing")
        if series[0].dtype.kind not in "buif":
            raise ValueError("its values are not real numbers")
        data = np.stack([one.asarray() for one in series])
        place = 1 + series[0].axes.index(others[0]) if others else 0
        images = np.moveaxis(data, place, 0).reshape(count, sizes["Y"], sizes["X"])
        return images.astype(float), _step_nm(tiff)


def _step_nm(tiff: "TiffFile") -> tuple[float, float] | None:
    if xml := tiff.ome_metadata:
        found = dict(re.findall(r'PhysicalSize([XY](?:Unit)?)="([^"]*)"', xml)[::-1])
        units = {axis: NM.get(found.get(f"{axis}Unit", "um"), 0) for axis in "YX"}
        steps = [float(found.get(axis, 0)) * units[axis] for axis in "YX"]
    else:
        page = tiff.pages.first
        # Dots per inch are a printer's default, and say nothing of the sample.
        tag_unit = 1e7 if page.resolutionunit == _CENTIMETRE else 0
        imagej = tiff.imagej_metadata or {}
        unit = NM.get(imagej.get("unit", ""), tag_unit)
        steps = [unit / dots if dots else 0 for dots in page.resolution[::-1]]
    y, x = (float(f"{step:.6g}") for step in steps)
    return (y, x) if 0 < y < _LONGEST_STEP_NM and 0 < x < _LONGEST_STEP_NM else None


FORMAT = Format("a TIFF stack", _SIGNATURES, recognise)
