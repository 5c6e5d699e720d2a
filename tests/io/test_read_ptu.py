import numpy as np
import ptufile
import pytest
from lab_files import MS, STOP, US, binned, dwells_of, point, said, take, write, write_ptu

from sofism_lib import InputError, read
from sofism_lib.io.formats import ptu

MADE = take(frames=2, style="swept", frame_markers=True)


@pytest.mark.parametrize("mode", [2, 3])
@pytest.mark.parametrize("backwards", [False, True])
def test_a_scan_needs_no_flags(tmp_path, mode, backwards):
    scan = read(write_ptu(tmp_path / "a.txt", MADE, mode, ImgHdr_BiDirect=backwards))
    assert (scan.shape, scan.repeats, scan.dwell_ps) == ((5, 7), 2, MS)
    assert (scan.step_nm, scan.stepped, scan.notes) == ((50, 50), False, ())
    assert dwells_of(scan) == MADE.dwells(serpentine=backwards)


def test_a_swept_scan_is_described_by_its_lines(tmp_path):
    made = take(frames=2, style="swept", frame_markers=True, photons=200)
    scan = read(write_ptu(tmp_path / "a.ptu", made, ImgHdr_BiDirect=True))
    photon_ps = made.time[made.kind >= 0]
    for block, start_ps in zip(scan.blocks, made.start[:, :, 0], strict=True):
        assert block.pixel.tolist() == [0, 13, 14, 27, 28]
        assert block.start_ps.tolist() == start_ps.tolist()
        assert block.length_ps.tolist() == [7 * MS] * 5
        near = (photon_ps >= start_ps[0] - 875 * US) & (photon_ps <= start_ps[-1] + 7875 * US)
        assert np.array_equal(block.load().time_ps, photon_ps[near])


def test_dim_frames_share_one_decoding(tmp_path, monkeypatch):
    made = take(frames=40, style="swept", frame_markers=True, photons=1)
    scan = read(write_ptu(tmp_path / "a.ptu", made))
    calls, decode = [], ptu._decode
    monkeypatch.setattr(ptu, "_decode", lambda *args: calls.append(1) or decode(*args))
    assert all(block.load().time_ps.size for block in scan.blocks)
    assert len(scan.blocks) == 40 and len(calls) <= 1  # reading may have left it decoded


def test_a_tick_of_rounding_does_not_shorten_the_dwell(tmp_path):
    made = take(style="swept")
    made.time[made.kind == -STOP] -= 5000
    made.time, made.kind = np.sort(made.time), made.kind[np.argsort(made.time)]
    assert read(write_ptu(tmp_path / "a.ptu", made, 2)).dwell_ps == MS


def test_an_unfinished_last_frame(tmp_path):
    made = MADE.without(MADE.time > MADE.start[1, 2, 0] - US)
    scan = read(write_ptu(tmp_path / "a.ptu", made))
    assert dwells_of(scan) == {k: v for k, v in MADE.dwells().items() if k < (1, 14)}
    assert "repeat 2 stops early" in said(scan)


def test_sync_events_are_no_photons(tmp_path):
    made = point(detectors=2)
    assert dwells_of(read(write_ptu(tmp_path / "a.ptu", made, 2, syncs=999))) == made.dwells()


@pytest.mark.parametrize("first", [3, 8, 9, 41])
def test_an_array_on_any_channels_beside_other_detectors(tmp_path, first):
    made = take(style="swept", detectors=25)
    made = made.without(made.kind == 7)
    scan = read(write_ptu(tmp_path / "a.ptu", made, channels=[*range(first, first + 23), 0, 1]))
    assert (scan.layout.ids, scan.layout.centre) == (tuple(range(23)), 11)
    assert dwells_of(scan) == made.without(made.kind > 22).dwells()
    assert "[0, 1]" in said(scan)


def test_an_array_that_could_be_in_two_places(tmp_path):
    made = take(style="swept", detectors=24)
    path = write_ptu(tmp_path / "a.ptu", made, channels=range(8, 32))
    with pytest.raises(InputError, match="8-30 or 9-31.*--channels"):
        read(path)
    assert dwells_of(read(path, channels="8-30")) == made.without(made.kind == 23).dwells()
    assert read(path, channels=[9, 20]).layout.ids == (9, 20)


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"ImgHdr_SinCorrection": 80}, "sinusoidal"),
        ({"ImgHdr_PixZ": 4}, "z-stack"),
        ({"ImgHdr_Dimensions": 4}, "z-stack"),
        ({"ImgHdr_ScanDirection": 1}, "along z"),
        ({"ImgHdr_PixX": 10**6, "ImgHdr_PixY": 10**6}, "the limit is"),
        ({"ImgHdr_PixX": -3}, "pixels"),
        ({"ImgHdr_LineStart": 0}, "--line-marker"),
        ({"ImgHdr_LineStart": 1}, "no pixel or line markers"),
        ({"MeasDesc_GlobalResolution": 0.0}, "time resolution"),
        ({"TTResultFormat_TTTRRecType": 5}, "damaged"),
    ],
)
def test_refusals(tmp_path, tags, message):
    with pytest.raises(InputError, match=f"a.ptu.*{message}"):
        read(write_ptu(tmp_path / "a.ptu", MADE, **tags))


def test_a_header_that_promises_too_many_records(tmp_path):
    scan = read(write_ptu(tmp_path / "a.ptu", MADE, TTResult_NumberOfRecords=10**15))
    assert dwells_of(scan) == MADE.dwells() and "header states" in said(scan)


def test_a_file_from_ptufile_itself(tmp_path):
    counts = np.random.default_rng(0).poisson(0.3, (2, 4, 6, 3, 8)).astype(np.uint8)
    ptufile.imwrite(tmp_path / "a.ptu", counts, 25e-9, 1e-9, 1e-4, pixel_resolution=0.04)
    scan = read(tmp_path / "a.ptu")
    assert scan.step_nm == (40, 40) and len(scan.notes) == 1
    assert "stored together" in scan.notes[0]  # as ptufile writes them
    assert np.array_equal(binned(scan, scan.dwell_ps)[..., 0, :], counts.sum(axis=-1))


def test_real_beads(real_data):
    scan = read(real_data / "beads")
    assert (scan.step_nm, scan.layout.ids, scan.notes) == ((30.8, 30.8), (0, 1), ())
    counts = np.moveaxis(binned(scan, scan.dwell_ps)[0, :, :, 0], -1, 0)
    assert np.array_equal(counts, np.load(real_data / "beads" / "counts.npy"))


def test_the_real_nikon_scan_gives_the_picture_of_ptufile(real_data):
    path = real_data / "nikon" / "cell.ptu"
    scan = read(path)
    assert (scan.shape, scan.repeats) == ((256, 256), 200)
    assert "271 lines" in said(scan)
    with ptufile.PtuFile(path) as file:
        expected = file.decode_image(frame=-1, dtime=-1, dtype="u4", keepdims=False)
        # ptufile rounds a pixel to whole sync periods: 87, where the markers give 87.28.
        sync_ps = file.global_resolution * 1e12
        pixel_ps = file.global_pixel_time * sync_ps
    counts = np.zeros((256, 256, 2), int)
    for block in scan.blocks:
        time_ps, detector = block.load()
        line = np.searchsorted(block.start_ps, time_ps, "right") - 1
        x = ((time_ps - block.start_ps[line] + 1) // pixel_ps).astype(int)  # times are rounded
        # A photon in the marker's own sync period is recorded first, so ptufile leaves it out.
        inside = (line >= 0) & (x < 256) & (time_ps - block.start_ps[line] >= sync_ps - 1)
        np.add.at(counts, (block.pixel[line[inside]] // 256, x[inside], detector[inside]), 1)
        assert np.allclose(block.length_ps, 256 * pixel_ps, rtol=0.005)
    assert counts.sum(axis=(0, 1)).tolist() == [199_113, 220_006]
    assert np.array_equal(counts, expected)


@pytest.mark.parametrize(
    ("name", "segments", "photons"),
    [
        ("picoharp_t2", 127, [531_477, 388_700]),
        ("hydraharp_t3", 166, [45_012, 32_871]),
        ("hydraharp_t2", 83, [305_565]),
    ],
)
def test_real_points_equal_a_decoding_in_one_piece(real_data, caplog, name, segments, photons):
    path = real_data / "point" / f"{name}.ptu"
    scan = read(path)
    assert (scan.is_point, scan.repeats, scan.notes, caplog.text) == (True, segments, (), "")
    with ptufile.PtuFile(path) as file:
        records = file.decode_records()
        records = records[records["channel"] >= 0]
        seconds = records["time"] * file.global_resolution
        seconds += records["dtime"] * file.tcspc_resolution if file.is_t3 else 0
    assert np.bincount(records["channel"]).tolist() == photons
    found = []
    for block in scan.blocks:
        time = block.load().time_ps
        found.append(time[(time >= block.start_ps[0]) & (time < block.start_ps[-1] + 60 * MS)])
    expected = np.sort(seconds[seconds < segments * 0.06]) * 1e12
    np.testing.assert_allclose(np.concatenate(found), expected, rtol=0, atol=0.51)


def test_the_header_says_where_the_array_is(tmp_path):
    made = take(style="swept")  # photons on 8 to 30, of which 8 is another detector's
    tags = {"DetectorTCSPCChan[0]": 9, "DetectorNumTCSPCChan[0]": 1}
    tags |= {"DetectorTCSPCChan[2]": 10, "DetectorNumTCSPCChan[2]": 23}
    path = write_ptu(tmp_path / "a.ptu", made, channels=[*range(9, 31), 8], **tags)
    scan = read(path)
    assert scan.read_with["channels"] == tuple(range(9, 32)) and "[8]" in said(scan)
    assert (scan.layout.ids, scan.layout.centre) == (tuple(range(23)), 11)
    assert dwells_of(scan) == made.without(made.kind == 22).dwells()
    assert read(path, channels="8-30").read_with["channels"] == tuple(range(8, 31))


def test_an_array_that_the_header_lists_but_was_not_used(tmp_path):
    tags = {"DetectorTCSPCChan[2]": 10, "DetectorNumTCSPCChan[2]": 23}
    scan = read(write_ptu(tmp_path / "a.ptu", point(detectors=2), **tags))
    assert scan.layout.ids == (0, 1)


@pytest.mark.parametrize("stated", [True, None])
def test_the_scanning_pattern_means_both_ways(tmp_path, stated):
    tags = {"$ReqHdr_ScanningPattern": 1, "ImgHdr_BiDirect": stated}
    scan = read(write_ptu(tmp_path / "a.ptu", MADE, **tags))
    assert (dwells_of(scan), scan.notes) == (MADE.dwells(serpentine=True), ())


@pytest.mark.parametrize(
    ("tags", "note"),
    [
        ({"TTResult_StopReason": -9}, "a queue overran (stop reason -9)"),
        ({"TTResult_StopReason": -77}, "an error (stop reason -77)"),
        ({"TTResult_StopAfter": 10_000}, "lasts 10 s, but its records span 0.2 s"),
        ({"TTResult_StopAfter": 50}, "lasts 0.05 s"),
        ({"MeasDesc_AcquisitionTime": 10_000, "TTResult_StopReason": 0}, "lasts 10 s"),
        ({"MeasDesc_Resolution": 250e-12}, "% of its fine times lie past the sync period of 50 ns"),
    ],
)
def test_a_file_is_checked_against_itself(tmp_path, tags, note):
    scan = read(write_ptu(tmp_path / "a.ptu", point(), **tags))
    assert len(scan.notes) == 1 and note in scan.notes[0]


def test_a_recording_stopped_by_hand_has_no_fault(tmp_path):
    tags = {"TTResult_StopReason": 1, "MeasDesc_AcquisitionTime": 10_000, "TTResult_StopAfter": 200}
    assert read(write_ptu(tmp_path / "a.ptu", point(), **tags)).notes == ()


def test_time_that_runs_back(tmp_path):
    made = point(photons=30_000, detectors=1)
    content = write_ptu(tmp_path / "a.ptu", made, 2, TTResult_NumberOfRecords=0).read_bytes()
    words = np.frombuffer(content, "<u4")
    overflow = np.flatnonzero(words >> 25 == 127)[500]
    scan = read(write(tmp_path / "a.ptu", np.delete(words, overflow).tobytes()))
    assert "its time runs back by up to 0.1" in said(scan)


def test_an_image_of_one_pixel_is_a_point(tmp_path):
    path = write_ptu(tmp_path / "a.ptu", MADE, ImgHdr_PixX=1, ImgHdr_PixY=1)
    assert read(path, segment_ms=10).is_point
    assert "skip_lines and line_repeats need a scan" in said(
        read(path, segment_ms=10, skip_lines=2)
    )
