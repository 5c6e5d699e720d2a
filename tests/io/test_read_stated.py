"""What BrightEyes, Photon-HDF5 and TIFF files state is used, and not every id is a detector."""

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
from lab_files import (
    US,
    binned,
    dwells_of,
    point,
    said,
    take,
    write_brighteyes,
    write_photon_hdf5,
)

from sofism_lib import InputError, correlate, from_binned, from_events, read
from sofism_lib.io import assemble as binned_module

COUNTS = np.random.default_rng(0).poisson(0.3, (2, 1, 4, 5, 8, 25))
STACK = np.random.default_rng(0).poisson(9, (7, 5, 6)).astype(np.uint16)
PARKED = {"range_x": 0.0, "range_y": 0.0, "range_z": 0.0}
SPECS = "photon_data/measurement_specs/detectors_specs/"


def edited(path, changes):
    """Set datasets of an HDF5 file, or delete those given as None."""
    with h5py.File(path, "r+") as root:
        for name, value in changes.items():
            root.pop(name, None)
            if value is not None:
                root[name] = value
    return path


def with_ids(path, made, ids, **changes):
    """Write a point measurement whose detector k has the id `ids[k]`."""
    changes = {"photon_data/detectors": np.asarray(ids)[made.kind]} | changes
    return edited(write_photon_hdf5(path, made), changes)


@pytest.mark.parametrize("newer", [False, True])
def test_brighteyes_gives_the_step_and_bin_that_drove_the_scanner(tmp_path, newer):
    driven = {"CalibrationFactors(V/step)": [0.003, -0.002, 0], "calib_x": 10, "calib_y": 30}
    scan = read(write_brighteyes(tmp_path / "a.h5", COUNTS, 0.31, newer, Cx=12, **driven))
    assert (scan.step_nm, scan.native_bin_ps, scan.dwell_ps) == ((60, 30), 300_000, 2_400_000)


def test_a_brighteyes_range_is_divided_by_the_pixels(tmp_path):
    path = write_brighteyes(
        tmp_path / "a.h5", np.ones((1, 1, 8, 16, 4, 25)), range_x=0.8, range_y=0.4
    )
    assert read(path).step_nm == (50, 50)


@pytest.mark.parametrize(
    ("shape", "form"),
    [
        ((2, 1, 1, 1, 700), {}),
        ((2, 1, 5, 7, 20), PARKED),
        ((1, 2, 5, 7, 20), PARKED | {"newer": True, "order": (5, 0, 1, 3, 2, 4)}),
        ((2, 1, 20, 35, 1), PARKED),
    ],
)
def test_a_parked_brighteyes_beam_is_a_point(tmp_path, monkeypatch, shape, form):
    monkeypatch.setattr(binned_module, "SLAB_CELLS", 2 * 150 * 25)
    counts = np.random.default_rng(0).poisson(0.03, (*shape, 25))
    path = write_brighteyes(tmp_path / "a.h5", counts, 200, **form)
    traces = counts.reshape(2, 700, 25)[:, :600]
    for options, segments in ({}, 4), ({"segment_ms": 30}, 8):
        scan = read(path, **options)
        assert (scan.is_point, scan.shape, scan.step_nm, scan.notes) == (True, (1, 1), None, ())
        assert np.array_equal(binned(scan, 200 * US)[:, 0, 0], traces.reshape(segments, -1, 25))
    with pytest.raises(InputError, match="lasts 140 ms"):
        read(path, segment_ms=200)


def test_short_repetitions_at_a_point_are_its_segments(tmp_path):
    scan = read(write_brighteyes(tmp_path / "a.h5", COUNTS, **PARKED))
    assert (scan.repeats, scan.dwell_ms) == (2, 0.4)


def test_one_brighteyes_line_scanned_again_and_again(tmp_path):
    assert "not move along y" in said(read(write_brighteyes(tmp_path / "a.h5", COUNTS, range_y=0)))


@pytest.mark.parametrize("bins", [1, 8])
def test_a_padded_spad23(tmp_path, bins):
    images = np.random.default_rng(0).poisson(9, (23, 4, 5))
    counts = np.zeros((2, 1, 4, 5, bins, 25))
    counts[..., 0, :23] = np.moveaxis(images, 0, -1)
    scan = read(write_brighteyes(tmp_path / "a.h5", counts))
    assert (scan.layout.centre, scan.dwell_ps, "SPAD23" in said(scan)) == (11, 0, True)
    assert np.array_equal(scan.images, 2 * images)
    assert read(tmp_path, layout="square").layout.centre == 12


def test_padding_and_an_empty_time_axis_are_told_apart(tmp_path):
    padded, timeless, dim = COUNTS.copy(), COUNTS.copy(), np.zeros_like(COUNTS)
    padded[..., 23:], timeless[..., 1:, :], timeless[..., 0, :], dim[0, 0, 1, 2, 0, 12] = 0, 0, 3, 1
    scan = read(write_brighteyes(tmp_path / "a.h5", padded))
    assert np.array_equal(binned(scan, 5 * US // 2), padded[:, 0, ..., :23])
    scan = read(write_brighteyes(tmp_path / "a.h5", timeless))
    assert (scan.layout.centre, scan.images.shape) == (12, (25, 4, 5))
    scan = read(write_brighteyes(tmp_path / "a.h5", dim))
    assert (scan.layout.centre, scan.images) == (12, None)


@pytest.mark.parametrize(
    "ids", [np.uint8([200, 201]), np.uint8([127, 255]), [-7, -1], np.array([70_000, 2**40], ">i8")]
)
def test_any_integer_may_be_a_detector(tmp_path, ids):
    made = point(detectors=2)
    path = with_ids(tmp_path / "a.h5", made, ids)
    for scan in read(path), from_events(made.time, np.asarray(ids)[made.kind]):
        assert (scan.layout.ids, dwells_of(scan)) == (tuple(ids), made.dwells())
        assert correlate(scan)["detector"].values.tolist() == list(ids)


def test_an_array_on_high_ids_with_markers_on_low_ones(tmp_path):
    made = take()
    ids = np.where(made.kind < 0, -made.kind, made.kind + 1000)
    changes = {"photon_data/detectors": ids, SPECS + "non_photon_id1": [1, 3]}
    path = edited(write_photon_hdf5(tmp_path / "a.h5", made), changes)
    scan = read(path, dwell_ms=1, pixel_marker=[1, 3], line_marker=3)
    assert (scan.layout.centre, dwells_of(scan), scan.notes) == (11, made.dwells(), ())
    assert scan.read_with["channels"] == tuple(range(1000, 1023))


@pytest.mark.parametrize(
    "lists",
    [
        {SPECS + "spectral_ch1": [0], SPECS + "spectral_ch2": 1},
        {SPECS + "polarization_ch1": [0, 1], "setup/detectors/id": [0, 1, 127]},
        {SPECS + "split_ch1": [1], SPECS + "split_ch2": [0]},
        {"setup/detectors/id": [0, 1]},
    ],
)
def test_an_unlisted_id_is_left_out(tmp_path, lists):
    made = point(detectors=3)
    path = with_ids(tmp_path / "a.h5", made, [0, 1, 127], **lists)
    scan = read(path)
    assert (scan.layout.ids, dwells_of(scan)) == ((0, 1), made.without(made.kind == 2).dwells())
    assert "[127]" in said(scan) and "left out" in said(scan)
    assert dwells_of(read(path, channels="0,1,127")) == made.dwells()


def test_ids_that_nothing_explains(tmp_path):
    path = with_ids(tmp_path / "a.h5", point(detectors=3), [0, 1, 127])
    assert "[0, 1, 127] were all taken" in said(read(path))
    with pytest.raises(InputError, match="only 2 detectors.*--channels"):
        read(edited(path, {"setup/num_pixels": 2}))
    assert read(path, channels="0,1").notes == ()
    with pytest.raises(InputError, match=r"its ids are \[0, 1, 127\]"):
        read(path, channels="5,6")


def test_a_listed_element_that_is_dark_keeps_its_place(tmp_path):
    made = point(detectors=22)
    scan = read(
        with_ids(tmp_path / "a.h5", made, range(9, 31), **{SPECS + "split_ch1": range(9, 32)})
    )
    assert (scan.layout.centre, dwells_of(scan)) == (11, made.dwells())


SQUARE = [(x, y) for y in range(-2, 3) for x in range(-2, 3)]
HEXAGON = [(x, y) for y in range(5) for x in range(y % 2, 9, 2)]


@pytest.mark.parametrize(
    ("pairs", "dark", "centre"),
    [(SQUARE, 3, 12), (HEXAGON, None, 11), ([(3, 0), (0, 1)], None, None)],
)
def test_pairs_are_numbered_row_by_row(tmp_path, pairs, dark, centre):
    made = point(detectors=len(pairs))
    made = made.without(made.kind == dark)
    path = with_ids(tmp_path / "a.h5", made, pairs)
    for scan in read(path), from_events(made.time, np.array(pairs)[made.kind]):
        assert (scan.layout.centre, dwells_of(scan)) == (centre, made.dwells())
        assert f"{pairs[0]} is 0" in said(scan)


def test_listed_pairs(tmp_path):
    made = point(detectors=3)
    lists = {SPECS + "split_ch1": [(3, 0)], SPECS + "split_ch2": (0, 1)}
    scan = read(with_ids(tmp_path / "a.h5", made, [(3, 0), (0, 1), (9, 9)], **lists))
    assert dwells_of(scan) == made.without(made.kind == 2).dwells() and "left out" in said(scan)


@pytest.mark.parametrize("name", ["tcspc_unit", "tcspc_units"])
def test_each_detector_has_its_unit_of_nanotimes(tmp_path, name):
    made = point(detectors=2)
    changes = {
        "photon_data/nanotimes": made.time % 50_000 // np.array([25, 100])[made.kind],
        "photon_data/nanotimes_specs": None,
        "setup/detectors/id": [9, 4],
    }
    path = with_ids(tmp_path / "a.h5", made, [4, 9], **changes)
    assert "nanotimes with no stated unit" in said(read(path))
    scan = read(edited(path, {f"setup/detectors/{name}": [100e-12, 25e-12]}))
    assert (dwells_of(scan), scan.notes) == (made.dwells(), ())


@pytest.mark.parametrize(
    ("compression", "predictor"),
    [("lzw", False), ("lzw", True), ("packbits", False), ("zlib", True), ("zstd", False)]
    + [(name, False) for name in ("lzma", "png", "jpeg2000")],
)
def test_compressed_tiffs(tmp_path, compression, predictor):
    tifffile.imwrite(tmp_path / "a.tif", STACK, compression=compression, predictor=predictor)
    assert np.array_equal(read(tmp_path).images, STACK)


def write_imagej(path, size, unit, **more):
    metadata = {"unit": unit} | more
    tifffile.imwrite(path, STACK, imagej=True, resolution=(1 / size, 1 / size), metadata=metadata)
    return path


def write_ome(path, size, unit):
    sizes = {f"PhysicalSize{axis}": size for axis in "XY"}
    units = {f"PhysicalSize{axis}Unit": unit for axis in "XY"}
    tifffile.imwrite(path, STACK, ome=True, metadata={"axes": "CYX"} | sizes | units)
    return path


@pytest.mark.parametrize(
    ("write", "size", "units"),
    [
        (write_imagej, 0.05, ["microns", "Micron", "micrometer", "micrometres", "\\u00B5m", "UM"]),
        (write_imagej, 50, ["nm", "nanometers"]),
        (write_imagej, 500, ["\\u00C5", "\\u212B", "Angstroms"]),
        (write_imagej, 5e-6, ["cm", "centimeter"]),
        (write_imagej, 5e-8, ["m", "meters"]),
        (write_imagej, 1 / 508_000, ["inch", "inches"]),
        (write_ome, 0.05, ["µm", "μm"]),
        (write_ome, 500, ["Å"]),
        (write_ome, 5e4, ["pm"]),
        (write_ome, 5e-5, ["mm"]),
        (write_ome, 5e-14, ["Mm"]),
        (write_ome, 5e-8, ["m"]),
        (write_ome, 1 / 508, ["thou"]),
    ],
)
def test_every_unit_of_length(tmp_path, write, size, units):
    for unit in units:
        scan = read(write(tmp_path / "a.tif", size, unit))
        assert (scan.step_nm, scan.notes) == ((50, 50), ()), unit


def test_odd_units_of_length(tmp_path):
    path = tmp_path / "a.tif"
    assert read(write_imagej(path, 0.05, "um", yunit="nm")).step_nm == (0.05, 50)
    for size, unit in (1 / 300, "inch"), (1, "pixel"):
        scan = read(write_imagej(path, size, unit))
        assert (scan.step_nm, scan.notes) == (None, ())
    scan = read(write_imagej(path, 2, "cubits"))
    assert scan.step_nm is None and "2 'cubits'" in said(scan)
    escaped = tifffile.tiffcomment(write_ome(path, 0.05, "µm")).replace("µ", "&#181;")
    tifffile.tiffcomment(path, escaped)
    assert read(path).step_nm == (50, 50)
    coords = {dim: (dim, np.arange(n) * 5e-8, {"units": "m"}) for dim, n in (("y", 5), ("x", 6))}
    assert from_binned(xr.DataArray(STACK, coords, ("detector", "y", "x"))).step_nm == (50, 50)


@pytest.mark.parametrize("form", [{}, {"imagej": True}, {"ome": True}])
@pytest.mark.parametrize(("axes", "word"), [("ZYX", "depths"), ("TYX", "times")])
def test_depths_and_times_are_not_taken_for_detectors_in_silence(tmp_path, form, axes, word):
    tifffile.imwrite(tmp_path / "a.tif", STACK, metadata={"axes": axes}, **form)
    assert word in said(read(tmp_path))


@pytest.mark.parametrize(
    ("form", "metadata", "word"),
    [
        ("imagej", {"axes": "TYX", "finterval": 2}, "time series"),
        ("ome", {"axes": "TYX", "TimeIncrement": 2}, "time series"),
        ("ome", {"axes": "ZYX", "PhysicalSizeZ": 0.2}, "z-stack"),
    ],
)
def test_pages_with_a_step_in_depth_or_time_need_a_flag(tmp_path, form, metadata, word):
    tifffile.imwrite(tmp_path / "a.tif", STACK, metadata=metadata, **{form: True})
    with pytest.raises(InputError, match=f"{word}.*--layout"):
        read(tmp_path)
    assert np.array_equal(read(tmp_path, layout="none").images, STACK)


def test_a_second_stack_in_a_tiff_is_noted(tmp_path):
    for stack in STACK, STACK[:5]:
        tifffile.imwrite(tmp_path / "a.tif", stack, append=True)
    assert "only the first" in said(read(tmp_path))


def test_the_gate_spares_photons_whose_nanotimes_lie_apart(tmp_path):
    changes = {
        "photon_data/timestamps": np.repeat(np.arange(1, 1301) * 1000, 2),
        "photon_data/detectors": np.tile([0, 1], 1300),
        "photon_data/nanotimes": np.tile([100, 300], 1300),  # 5 ns and 30 ns
        "photon_data/nanotimes_specs": None,
        "setup/detectors/id": [0, 1],
        "setup/detectors/tcspc_unit": [50e-12, 100e-12],
    }
    scan = read(edited(write_photon_hdf5(tmp_path / "a.h5", point(detectors=2)), changes))
    ungated, gated = (correlate(scan, gate_ns=ns).counts.sum() for ns in (0, 20))
    assert ungated == gated > 2000
    with pytest.raises(InputError, match="no photons inside"):
        correlate(scan, gate_ns=30)


@pytest.mark.parametrize("place", [0.5, 0.9])
def test_a_photon_hdf5_clock_that_restarts_is_refused(tmp_path, place):
    made = point(detectors=2)
    ticks = made.time // 50_000
    ticks[int(place * ticks.size) :] -= ticks[int(place * ticks.size)]
    path = edited(write_photon_hdf5(tmp_path / "a.h5", made), {"photon_data/timestamps": ticks})
    with pytest.raises(InputError, match="time runs back"):
        read(path)
