"""A BrightEyes-MCS file's settings. What drove the scanner wins over what was typed."""

from typing import TYPE_CHECKING, Any, NamedTuple

from ...._support.errors import InputError
from ...files import File, check_filters, open_hdf5

if TYPE_CHECKING:
    import h5py

KIND = "BrightEyes-MCS"
_AXES = ("repetition", "z", "y", "x", "time", "channel")
# Later groups win. The newer schema keeps the older groups under raw/legacy.
_OLDER_GROUPS = ("configurationGUI", "configurationGUI_beforeStart", "configurationFPGA")
_GROUPS = (
    *_OLDER_GROUPS,
    *(f"raw/legacy/{group}" for group in _OLDER_GROUPS),
    "raw/metadata/acquisition/scan",
    "raw/metadata/acquisition/timing",
    "raw/metadata",
)
_CIRCULAR_AXES = 8  # a circular scan adds two axes
_TICK_US = 0.025  # the FPGA counts out each bin at 40 MHz
# Past these, an attribute holds no real value.
_SHORTEST_BIN_US, _LONGEST_BIN_US, _LONGEST_STEP_UM = 1e-5, 1e9, 1e6


class Header(NamedTuple):
    """Where a file's counts are, and how they were taken."""

    file: File
    dataset: str
    order: tuple[int, ...]  # where the file has each of _AXES
    shape: tuple[int, ...]  # along _AXES
    bin_ps: int  # 0 if it is neither stated nor needed
    step_nm: tuple[float, float] | None
    still: str  # those of the axes y and x that have several pixels, all at one place
    is_point: bool

    @property
    def repeats(self) -> int:
        """Frames that were all taken at one depth count as repetitions."""
        return self.shape[0] * self.shape[1]

    @property
    def geometry(self) -> tuple[object, ...]:
        """What the files of one scan share."""
        return self.shape[2:], self.bin_ps, self.step_nm, self.is_point


def read_header(file: File) -> Header:
    """Read and check a file's header."""
    with open_hdf5(file, KIND) as root:
        dataset = root["raw/spad" if "raw/spad" in root else "data"]
        found: dict[str, Any] = {}
        for group in _GROUPS:
            if group in root:
                found.update(root[group].attrs)
        if any(_is_on(found.get(key)) for key in ("DFD_Activate", "dfd_active", "dfd_activate")):
            raise InputError(
                f"{file}: it was recorded in DFD mode, so its time axis is a histogram over the "
                "laser's cycle, which holds no blinking. Record with DFD off."
            )
        points = found.get("#circular_points", 1) * found.get("#circular_rep", 1)
        if dataset.ndim == _CIRCULAR_AXES or (_is_on(found.get("circular_active")) and points != 1):
            raise InputError(f"{file}: a circular scan is not supported. Record a raster scan.")
        order = _axis_order(file, dataset)
        check_filters(file, dataset)
        shape = tuple(dataset.shape[axis] for axis in order)
        _, planes, ny, nx, bins, _ = shape
        if planes > 1 and _step_nm(found, "z", planes) != 0:
            raise InputError(f"{file}: a z-stack is not supported. Record or export one plane.")
        y_nm = _step_nm(found, "y", ny) if ny > 1 else 0
        x_nm = _step_nm(found, "x", nx) if nx > 1 else 0
        is_point = y_nm == x_nm == 0
        still = "y" if ny > 1 and y_nm == 0 else "x" if nx > 1 and x_nm == 0 else ""
        either_nm = x_nm or y_nm
        step_nm = (y_nm or either_nm, either_nm) if either_nm else None
        bin_ps = _bin_ps(file, found) if bins > 1 or is_point else 0
        return Header(file, dataset.name, order, shape, bin_ps, step_nm, still, is_point)


def _bin_ps(file: File, found: dict[str, Any]) -> int:
    typed_us = float(found.get("time_resolution_us", found.get("time_resolution", 0)))
    bin_us = float(found.get("Cx", 0)) * _TICK_US or typed_us
    if not _SHORTEST_BIN_US < bin_us < _LONGEST_BIN_US:
        raise InputError(f"{file}: it states no time resolution. Use from_binned in Python.")
    return round(bin_us * 1e6)


def _step_nm(found: dict[str, Any], axis: str, count: int) -> float | None:
    """Return how far the scanner moved from pixel to pixel, or None if that is not stated."""
    volts = found.get("CalibrationFactors(V/step)", (0, 0, 0))["xyz".index(axis)]
    range_um = found.get(f"range_{axis}_um", found.get(f"range_{axis}"))
    if driven_um := float(volts) * float(found.get(f"calib_{axis}", 0)):
        step_um = driven_um
    elif range_um is not None:
        step_um = float(range_um) / count  # the makers' display and reader divide by count - 1
    else:
        step_um = float(found.get(f"pixel_size_{axis}_um", "nan"))
    return float(f"{abs(step_um) * 1e3:.9g}") if abs(step_um) < _LONGEST_STEP_UM else None


def _is_on(value: object) -> bool:
    text = value.decode() if isinstance(value, bytes) else str(value)
    return text.lower() in ("true", "1", "1.0")


def _axis_order(file: File, dataset: "h5py.Dataset") -> tuple[int, ...]:
    given = dataset.attrs.get("axis_order", ",".join(_AXES))
    listed = [given] if isinstance(given, str | bytes) else given
    text = ",".join(word.decode() if isinstance(word, bytes) else word for word in listed)
    names = [word.strip().lower() for word in text.split(",")]
    keys = ["channel" if "channel" in name else name.split("_")[0] for name in names]
    if sorted(keys) != sorted(_AXES) or dataset.ndim != len(_AXES):
        raise InputError(
            f"{file}: its counts have {dataset.ndim} axes, which are not {', '.join(_AXES)}. "
            "Use from_binned in Python."
        )
    return tuple(keys.index(axis) for axis in _AXES)
