"""A small scan with a known truth, and writers for every dialect. None uses the library."""

import struct
from dataclasses import dataclass, replace

import h5py
import numpy as np

from sofism_lib._engine.continuous.lines import as_dwells

US, MS = 10**6, 10**9
PIXEL, LINE, FRAME, STOP, FIFO = 1, 2, 4, 8, 16
FLAGS = {"clock_mhz": 20, "dwell_ms": 1}


@dataclass
class Take:
    """One recording. An event's kind is its detector, or minus a marker's mask."""

    time: np.ndarray
    kind: np.ndarray
    start: np.ndarray  # (repeat, y, x), as scanned
    dwell: int

    def without(self, unwanted):
        return replace(self, time=self.time[~unwanted], kind=self.kind[~unwanted])

    def plus(self, time, mask):
        at = np.searchsorted(self.time, time)
        return replace(
            self, time=np.insert(self.time, at, time), kind=np.insert(self.kind, at, -mask)
        )

    def lose(self, mask, number):
        """Take one role from the marker that is the `number`th to have it."""
        kind = self.kind.copy()
        at = np.flatnonzero((kind < 0) & (-kind & mask > 0))[number]
        kind[at] += mask
        return replace(self, kind=kind).without((np.arange(kind.size) == at) & (kind == 0))

    def dwells(self, repeat=0, serpentine=False):
        """Return the truth in the form of `dwells_of`."""
        found = {}
        nx = self.start.shape[2]
        for (frame, y, x), start in np.ndenumerate(self.start):
            inside = (self.kind >= 0) & (self.time >= start) & (self.time < start + self.dwell)
            photons = zip(
                (self.time[inside] - start).tolist(), self.kind[inside].tolist(), strict=True
            )
            column = nx - 1 - x if serpentine and y % 2 else x
            found[repeat + frame, y * nx + column] = sorted(photons)
        return found


def take(
    shape=(5, 7),
    frames=1,
    *,
    seed=0,
    photons=30,
    detectors=23,
    dwell=MS,
    pitch=None,
    jitter=0,
    flyback=2 * MS,
    style="shared",
    frame_markers=False,
):
    """Make a scan. Markers fall on whole microseconds and photons on whole nanoseconds.

    The line marker is `shared` with the first pixel's, `separate`, `early`, or `stands in` for
    it. A `swept` scan has only line start and stop markers.
    """
    rng = np.random.default_rng(seed)
    ny, nx = shape
    steps = np.full((frames, ny, nx), pitch or dwell)
    steps += rng.integers(-jitter // US, jitter // US + 1, steps.shape) * US
    steps[:, :, 0] += flyback
    steps[:, 0, 0] += 3 * flyback // 2
    start = np.cumsum(steps).reshape(steps.shape) + 20 * MS
    first, rest = start[:, :, 0].ravel(), start[:, :, 1:].ravel()
    marks = {
        "shared": [(first, PIXEL | LINE), (rest, PIXEL)],
        "separate": [(first, LINE), (start.ravel(), PIXEL)],
        "early": [(first - 300 * US, LINE), (start.ravel(), PIXEL)],
        "stands in": [(first, LINE), (rest, PIXEL)],
        "swept": [(first, LINE), (first + nx * dwell, STOP)],
        "pixels only": [(start.ravel(), PIXEL)],
    }[style]
    if frame_markers:
        marks.append((start[:, 0, 0] - 400 * US, FRAME))
    count = photons * start.size
    time = rng.integers(start.min() // 1000 - 10**6, (start.max() + dwell) // 1000, count) * 1000
    kind = rng.permutation(np.arange(count) % detectors)
    time = np.concatenate([*(times for times, _ in marks), time])
    kind = np.concatenate([*(np.full(times.size, -mask) for times, mask in marks), kind])
    order = np.argsort(time, kind="stable")
    return Take(time[order], kind[order], start, dwell)


def point(duration=200 * MS, photons=3000, detectors=23, seed=0):
    rng = np.random.default_rng(seed)
    time = np.sort(rng.integers(0, duration // 1000, photons)) * 1000
    start = np.arange(duration // (60 * MS)).reshape(-1, 1, 1) * 60 * MS
    return Take(time, rng.permutation(np.arange(photons) % detectors), start, 60 * MS)


def dwells_of(scan):
    """Return {(repeat, pixel): [(time in the dwell, detector), ...]}, checking each block."""
    found = {}
    for block in as_dwells(scan).blocks:
        time, detector = block.load()
        assert (time.dtype, detector.dtype) == (np.int64, np.uint8)
        assert all(part.flags.c_contiguous and part.flags.writeable for part in (time, detector))
        assert np.all(np.diff(time) >= 0) and np.all(detector < len(scan.layout.ids))
        assert scan.is_point or len(set(block.repeat)) == 1
        for repeat, pixel, start in zip(block.repeat, block.pixel, block.start_ps, strict=True):
            assert 0 <= repeat < scan.repeats and 0 <= pixel < scan.shape[0] * scan.shape[1]
            assert (repeat, pixel) not in found
            inside = slice(*np.searchsorted(time, [start, start + scan.dwell_ps]))
            photons = zip((time[inside] - start).tolist(), detector[inside].tolist(), strict=True)
            found[int(repeat), int(pixel)] = sorted(photons)
    return found


def spad_rows(take, ids="newer", clock_mhz=20):
    """Return (id, coarse, fine) for each record, wraps included; a marker's fine is -1."""
    first, markers, wrap, fifo = {
        "newer": (0, 24, 23, 36),
        "newer25": (0, 26, 25, 38),
        "older": (32, 8, 55, 17),
    }[ids]
    period = 1e6 / clock_mhz
    ticks = ((take.time + 0.5) // period).astype(np.int64)
    fine = np.where(take.kind < 0, -1, take.time - np.floor(ticks * period + 0.5).astype(np.int64))
    number = np.where(take.kind < 0, markers - take.kind, first + take.kind)
    rows = np.column_stack([np.where(take.kind == -FIFO, fifo, number), ticks % 65536, fine])
    index = np.arange(ticks.max() // 65536)
    wraps = np.column_stack([np.full(index.size, wrap), 0 * index, index])
    return np.insert(rows, np.searchsorted(ticks, (index + 1) * 65536), wraps, axis=0)


def spad_binary(rows):
    fine = np.where(rows[:, 2] < 0, 0x012345, rows[:, 2])  # a marker's fine time means nothing
    packed = (rows[:, 0] << 40 | rows[:, 1] << 24 | fine).astype(">u8")
    return packed.view(np.uint8).reshape(-1, 8)[:, 2:].tobytes()


def spad_text(rows, end="\n"):
    lines = (f"{a},{b}" + (f",{c}" if c >= 0 else "") + end for a, b, c in rows.tolist())
    return "".join(lines).encode()


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def write_spad(path, take, ids="newer", clock_mhz=20):
    return write(path, spad_binary(spad_rows(take, ids, clock_mhz)))


def write_elements(folder, take):
    """Write pix00.txt to pix23.txt. They have no combined markers."""
    rows = spad_rows(take, "older").tolist()
    for element in range(24):
        lines = ["-59,0"]
        for number, coarse, fine in rows:
            if number == 55:
                lines.append("-56,0")
            elif number == 32 + element:
                lines.append(f"{fine},{coarse}")
            elif number < 32:
                lines += [f"-{8 + bit},{coarse}" for bit in (4, 2, 1) if (number - 8) & bit]
        lines += ["-0,17", "-0,18"] + ["The measurement is complete."] * (element == 23)
        write(folder / f"pix{element:02}.txt", "\r\n".join([*lines, ""]).encode())
    return folder


def ptu_header(tags):
    parts = [b"PQTTTR\0\0", b"1.0.00\0\0"]
    for name, value in tags.items():
        code, form = {bool: (8, "q"), int: (0x10000008, "q"), float: (0x20000008, "d")}[type(value)]
        name, _, index = name.removesuffix("]").partition("[")
        parts.append(struct.pack(f"<32siI{form}", name.encode(), int(index or -1), code, value))
    return b"".join([*parts, struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0)])


def write_ptu(path, take, mode=3, channels=None, syncs=0, **tags):
    """Write MultiHarp records. Markers 1 to 4 are pixel, line, frame and line stop.

    A tag that is None is left out.
    """
    channels = np.arange(64) if channels is None else np.asarray(channels)
    top = np.where(take.kind < 0, 64 - take.kind, channels[np.maximum(take.kind, 0)])
    time = take.time
    if syncs:
        extra = np.linspace(0, time[-1], syncs).astype(np.int64)
        at = np.searchsorted(time, extra)
        time, top = np.insert(time, at, extra), np.insert(top, at, 64)
    tick, span = (50_000, 1024) if mode == 3 else (5, 1 << 25)
    epoch, low = np.divmod(time // tick, span)
    records = top << 25 | low | (time % tick // 25 << 10 if mode == 3 else 0)
    jumps = np.diff(epoch, prepend=0)
    overflows = [
        (at, 127 << 25 | min(1023, jumps[at] - done))
        for at in np.flatnonzero(jumps)
        for done in range(0, jumps[at], 1023)
    ]
    records = np.insert(records, *np.array(overflows).T)
    header = {
        "Measurement_Mode": mode,
        "Measurement_SubMode": 0,
        "TTResultFormat_TTTRRecType": 0x00010007 | mode << 8,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": records.size,
        "MeasDesc_GlobalResolution": tick * 1e-12,
        "MeasDesc_Resolution": 25e-12,
    }
    if take.start.shape[1:] != (1, 1):
        image = {"Dimensions": 3, "PixY": take.start.shape[1], "PixX": take.start.shape[2]}
        image |= {"PixResol": 0.05, "TimePerPixel": take.dwell / MS}
        image |= {"LineStart": 2, "LineStop": 4, "Frame": 3}
        header |= {"Measurement_SubMode": 3} | {f"ImgHdr_{k}": v for k, v in image.items()}
    header = {name: value for name, value in (header | tags).items() if value is not None}
    return write(path, ptu_header(header) + records.astype("<u4").tobytes())


def write_photon_hdf5(path, take, roles_stated=False):
    """Write as phconvert does from a T3 file: a marker's id is 64 plus its mask."""
    path.parent.mkdir(parents=True, exist_ok=True)
    ids = np.where(take.kind < 0, 64 - take.kind, take.kind).astype(np.uint8)
    with h5py.File(path, "w") as root:
        root.attrs["format_name"] = "Photon-HDF5"
        data = root.create_group("photon_data")
        data["timestamps"], data["detectors"] = take.time // 50_000, ids
        data["nanotimes"] = np.where(take.kind < 0, 777, take.time % 50_000 // 25).astype("u2")
        data["timestamps_specs/timestamps_unit"] = 50e-9
        data["nanotimes_specs/tcspc_unit"] = 25e-12
        specs = data.create_group("measurement_specs/detectors_specs")
        specs["non_photon_id1"] = np.unique(ids[ids > 63])
        if roles_stated:
            root["setup/space_time_markers"] = np.array([b"pixel", b"line"])
            specs["space_time_marker1"], specs["space_time_marker2"] = [65, 67], [66, 67]
    return path


def write_brighteyes(path, counts, bin_us=2.5, newer=False, order=None, **attrs):
    """Write counts that are (repetition, z, y, x, time bin, channel)."""
    path.parent.mkdir(parents=True, exist_ok=True)
    ny, nx = counts.shape[2:4]
    with h5py.File(path, "w") as root:
        root.attrs["data_format_version"] = "0.0.6" if newer else "0.0.1"
        stored = counts.astype(np.uint16).transpose(order) if order else counts.astype(np.uint16)
        data = root.create_dataset("raw/spad" if newer else "data", data=stored, compression="gzip")
        if order:
            names = np.array(["repetition", "z", "y", "x", "time_bin", "detector_channel"])
            data.attrs["axis_order"] = ",".join(names[list(order)])
        if newer:
            sizes = {"pixel_size_y_um": 0.04, "pixel_size_x_um": 0.05}
            root.create_group("raw/metadata/acquisition/scan").attrs.update(sizes)
            timing = root.create_group("raw/metadata/acquisition/timing")
            timing.attrs.update({"time_resolution_us": bin_us} | attrs)
        else:
            sizes = {"range_y": 0.04 * ny, "range_x": 0.05 * nx}
            root.create_group("configurationGUI").attrs.update(sizes | {"time_resolution": bin_us})
            root.create_group("configurationFPGA").attrs.update({"DFD_Activate": False} | attrs)
    return path


def binned(scan, bin_ps):
    """Return a scan's counts as (repeat, y, x, time, detector)."""
    shape = (scan.repeats, *scan.shape, scan.dwell_ps // bin_ps, len(scan.layout.ids))
    counts = np.zeros(shape, int)
    for (repeat, pixel), photons in dwells_of(scan).items():
        for time, detector in photons:
            counts[repeat, *divmod(pixel, scan.shape[1]), time // bin_ps, detector] += 1
    return counts


def said(scan):
    return " ".join(scan.notes)
