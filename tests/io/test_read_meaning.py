"""What is stored is not always what was measured: values, times, axes and lost data."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
from lab_files import (
    FLAGS,
    MS,
    US,
    binned,
    dwells_of,
    point,
    said,
    take,
    write_brighteyes,
    write_ptu,
    write_spad,
)

import sofism_lib as sf


def spots(shape=(30, 38), peak=300.0, background=0.3, seed=0):
    """Counts of a few spots, as a 5 × 5 array sees them."""
    y, x = np.indices(shape)
    places = np.indices((5, 5)).reshape(2, -1).T - 2
    images = [
        np.exp(-(dy**2 + dx**2) / 4)
        * sum(np.exp(-((y - a - dy) ** 2 + (x - b - dx) ** 2) / 12) for a, b in [(9, 9), (19, 25)])
        for dy, dx in places
    ]
    return np.random.default_rng(seed).poisson(peak * np.array(images) + background)


def read_stack(path, values, **how):
    tifffile.imwrite(path, values.astype(how.pop("dtype", "u2")), photometric="minisblack", **how)
    return sf.read(path)


@pytest.mark.parametrize("level", [50, 1000, 32768])
def test_a_black_level_is_subtracted_unless_the_user_knows_better(tmp_path, level):
    scan = read_stack(tmp_path / "a.tif", spots() + level)
    assert np.array_equal(scan.images, spots()) and f"black level of {level}" in said(scan)
    assert np.array_equal(sf.read(tmp_path / "a.tif", black_level=0).images, spots() + level)


@pytest.mark.parametrize("background", [0, 5, 50, 2000])
def test_even_light_is_no_black_level_and_a_peak_is_not_clipped(tmp_path, background):
    counts = spots(background=background)
    scan = read_stack(tmp_path / "a.tif", counts)
    assert np.array_equal(scan.images, counts)
    assert "black" not in said(scan) and "clipped" not in said(scan)


def test_a_real_airyscan_stack_with_an_offset(real_data, tmp_path):
    plain = sf.read(real_data / "airyscan" / "celegans_elements.tif").images
    raised = read_stack(tmp_path / "a.tif", plain + 1000, dtype="f4").images
    # The stack's own values never fall below 6, and that may be taken for black level too.
    assert np.ptp(plain - raised) == 0 and 0 <= (plain - raised).max() <= plain.min()


def test_imagejs_calibration_is_applied_or_refused(tmp_path):
    signed = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    scan = read_stack(tmp_path / "a.tif", spots() + 32768, imagej=True, metadata=signed)
    assert np.array_equal(scan.images, spots()) and "black" not in said(scan)
    with pytest.raises(sf.InputError, match="calibrated its values with a curve"):
        read_stack(tmp_path / "b.tif", spots(), imagej=True, metadata=signed | {"cf": 4})


@pytest.mark.parametrize("top", [255, 4095])
def test_clipping_is_named(tmp_path, top):
    scan = read_stack(tmp_path / "a.tif", np.minimum(spots(peak=2 * top), top))
    assert f"clipped at {top}" in said(scan)


@pytest.mark.parametrize("shape", [(30, 38), (70, 90), (32, 38)])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_detectors_axis_is_found(tmp_path, shape, axis):
    scan = read_stack(tmp_path / "a.tif", np.moveaxis(spots(shape), 0, axis))
    assert np.array_equal(scan.images, spots(shape))
    assert ("names no axes" in said(scan)) == bool(axis)


def test_one_file_for_each_detector(tmp_path):
    for number, image in enumerate(spots(), 1):
        tifffile.imwrite(tmp_path / f"cell_h{number}.tif", image.astype("u2"))
    assert np.array_equal(sf.read(tmp_path).images, spots())
    (tmp_path / "cell_h7.tif").unlink()
    with pytest.raises(sf.InputError, match=r"cell_h8.tif.*none missing"):
        sf.read(tmp_path)


def test_photons_packed_at_each_pixels_start_are_all_kept(tmp_path):
    even = take((12, 40), 4, photons=3, detectors=2, dwell=10 * US, style="swept")
    starts = even.start.ravel()
    pixel = np.maximum(np.searchsorted(starts, even.time, "right") - 1, 0)
    inside = (even.kind >= 0) & (even.time >= starts[pixel]) & (even.time < starts[pixel] + 10 * US)
    markers = even.without(even.kind >= 0)
    # The lines fill a sixth of the time, so each photon that fell on one is doubled.
    time = np.concatenate([markers.time, np.repeat(starts[pixel][inside] + 1000, 2)])
    kind = np.concatenate([markers.kind, np.tile([0, 1], inside.sum())])
    order = np.argsort(time, kind="stable")
    scan = sf.read(write_ptu(tmp_path / "a.ptu", replace(even, time=time[order], kind=kind[order])))
    result = sf.reconstruct(scan, restore=False)
    assert result["counts"].sum() == pytest.approx(2 * inside.sum())
    assert result.bin_us == 10 and "within a pixel are not real" in result.warnings
    assert not sf.read(write_ptu(tmp_path / "b.ptu", even)).native_bin_ps


@pytest.mark.parametrize("name", ["leica/packed.ptu", "planes/hazelnut_z1.ptu"])
def test_real_packed_files(real_data, name):
    assert "within a pixel are not real" in said(sf.read(real_data / name))


def test_a_slow_pulsed_laser_does_not_beat_with_the_bins(tmp_path):
    even = point(600 * MS, photons=120_000, detectors=2)
    pulsed = replace(even, time=even.time // US * US + 3000)
    pulsed = pulsed.plus(np.array([600 * MS]), np.array([0]))  # so that the syncs fall on pulses
    scan = sf.read(write_ptu(tmp_path / "a.ptu", pulsed, mode=2, syncs=600_001))
    assert scan.layout.ids == (0, 1) and "sync input" not in said(scan)
    whole, beating = (sf.correlate(scan, gate_ns=0, **asked) for asked in ({}, {"bin_us": 2.5}))
    assert abs(whole["g_cross"][1:6]).max() < 0.02 < abs(beating["g_cross"][1:6]).max()
    assert "oscillation" not in whole.warnings and "beats with bins" in beating.warnings


def test_a_detector_on_the_sync_input(tmp_path):
    made = point(detectors=2)
    file = write_ptu(tmp_path / "a.ptu", made, mode=2, channels=[0, 64])
    assert "--sync-is-detector" in said(sf.read(file))
    scan = sf.read(file, sync_is_detector=True)
    assert scan.layout.ids == (0, 64) and dwells_of(scan) == {
        (repeat, 0): photons for (repeat, _), photons in made.dwells().items()
    }


def test_markers_counted_from_zero(tmp_path):
    made = take(frames=3, style="swept", frame_markers=True)
    # Line start, stop and frame come on the inputs 1, 2 and 3, which the header calls 0, 1 and 2.
    moved = np.select([made.kind == -2, made.kind == -8], [-1, -2], made.kind)
    tags = {"ImgHdr_LineStart": 0, "ImgHdr_LineStop": 1, "ImgHdr_Frame": 2}
    scan = sf.read(write_ptu(tmp_path / "a.ptu", replace(made, kind=moved), **tags))
    assert dwells_of(scan) == made.dwells() and "from 0" in said(scan)


@pytest.mark.parametrize(("reason", "fails"), [(-1, False), (1, False), (2, True), (-9, True)])
def test_stop_reasons(tmp_path, reason, fails):
    scan = sf.read(write_ptu(tmp_path / "a.ptu", point(), TTResult_StopReason=reason))
    assert ("stopped on a failure" in said(scan)) == fails


@pytest.mark.parametrize(("period_ns", "doubted"), [(45, False), (30, True)])
def test_a_late_tail_is_ordinary(tmp_path, period_ns, doubted):
    file = write_ptu(tmp_path / "a.ptu", point(), MeasDesc_GlobalResolution=period_ns * 1e-9)
    assert ("trusted" in said(sf.read(file))) == doubted  # its fine times reach 50 ns


def test_two_planes_make_no_oscillation(tmp_path):
    rng = np.random.default_rng(0)
    for plane in (0, 1):
        made = take((32, 40), 5, photons=150, detectors=2, dwell=10 * US, style="swept", seed=plane)
        starts = made.start.ravel()
        pixel = np.maximum(np.searchsorted(starts, made.time, "right") - 1, 0) % (32 * 40)
        y, x = np.indices((32, 40)).reshape(2, -1)
        picture = 0.02 + np.exp(-((y - 8 - 16 * plane) ** 2 + (x - 10 - 18 * plane) ** 2) / 40)
        dark = (made.kind >= 0) & (rng.random(pixel.size) > picture[pixel])
        write_ptu(tmp_path / f"z{plane}.ptu", made.without(dark))
    warnings = sf.reconstruct(sf.read(tmp_path), restore=False).warnings
    assert "unlike" in warnings and "oscillat" not in warnings


def test_brighteyes_states_its_bin(tmp_path):
    counts = np.random.default_rng(0).poisson(0.2, (1, 1, 60, 90, 1, 25))
    file = write_brighteyes(tmp_path / "a.h5", counts)
    with h5py.File(file, "a") as root:
        root["configurationGUI"].attrs.update(range_x=0.0, range_y=0.0)
        root["data"].attrs["dwell_seconds"] = 25e-6
    assert sf.read(file).native_bin_ps == 25 * US


def test_brighteyes_first_releases_circular_scan(tmp_path):
    file = write_brighteyes(tmp_path / "a.h5", np.ones((1, 1, 4, 5, 3, 25)))
    with h5py.File(file, "a") as root:
        root["configurationGUI"].attrs["circular_active"] = True
    with pytest.raises(sf.InputError, match="circular scan"):
        sf.read(file)


@pytest.mark.parametrize("bins", [1, 8])
def test_brighteyes_lost_pixels_are_left_out(tmp_path, bins):
    counts, valid = np.full((2, 1, 4, 6, bins, 25), 3), np.ones((2, 1, 4, 6), bool)
    valid[0, 0, 2:] = False
    file = write_brighteyes(tmp_path / "a.h5", counts * valid[..., None, None])
    with h5py.File(file, "a") as root:
        root["pispad23_microimages/valid"] = valid
    scan = sf.read(file)
    assert "12 pixels are marked as not valid" in said(scan)
    if bins == 1:
        assert (scan.images == 6).all()
    else:
        assert np.array_equal(scan.visits, valid.sum((0, 1)))
        assert np.array_equal(binned(scan, 2_500_000), (counts * valid[..., None, None])[:, 0])


def test_a_real_becker_and_hickl_file_is_not_claimed(real_data):
    with pytest.raises(sf.InputError, match="Becker & Hickl"):
        sf.read(real_data / "foreign" / "noise.spc", **FLAGS)


def test_far_more_pixels_than_events_are_refused_at_once(tmp_path):
    made = take((3, 12))
    with pytest.raises(sf.InputError, match="far too few for 1,000,000 × 12"):
        sf.read(write_spad(tmp_path / "a.bin", made), pixels=[1_000_000, 12], **FLAGS)
