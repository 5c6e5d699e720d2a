import re

import numpy as np
import pytest
from lab_files import (
    FLAGS,
    MS,
    dwells_of,
    point,
    said,
    spad_binary,
    spad_rows,
    spad_text,
    take,
    write,
    write_elements,
    write_spad,
)

from sofism_lib import InputError, read
from sofism_lib.io.formats import spad23

MADE = take()
ROWS = spad_rows(MADE)
TEXT, BINARY = spad_text(ROWS), spad_binary(ROWS)
BANNER = b"pSPAD command server"


@pytest.mark.parametrize("ids", ["older", "newer", "newer25"])
@pytest.mark.parametrize("clock_mhz", [1, 20, 80])
@pytest.mark.parametrize("form", [spad_binary, spad_text])
@pytest.mark.parametrize("make", [take, point])
def test_ids_are_told_from_the_data(tmp_path, ids, clock_mhz, form, make):
    count = 25 if ids == "newer25" else 23
    made = make(detectors=count)
    path = write(tmp_path / "a.ptu", form(spad_rows(made, ids, clock_mhz)))
    scan = read(path, clock_mhz=clock_mhz, dwell_ms=1)
    assert (scan.read_with["ids"], scan.layout.ids) == (ids, tuple(range(count)))
    assert (scan.layout.centre, bool(scan.notes)) == ((11, False) if count == 23 else (None, True))
    assert scan.is_point == (make is point)
    assert dwells_of(scan) == made.dwells()


def test_a_clock_period_is_not_rounded(tmp_path):
    made = point(2000 * MS)
    scan = read(write_spad(tmp_path / "a.bin", made, clock_mhz=77.7), clock_mhz=77.7)
    assert dwells_of(scan) == made.dwells()


def test_wrong_ids_are_refused(tmp_path):
    with pytest.raises(InputError, match="--ids"):
        read(write(tmp_path / "a.bin", BINARY), ids="older", **FLAGS)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (b"\xef\xbb\xbf" + TEXT, ""),
        (TEXT.replace(b"\n", b"\r\n"), ""),
        (TEXT.replace(b"\n", b"\r"), ""),
        (TEXT.replace(b"\n", b"\n\n"), ""),
        (TEXT.replace(b",", b";"), ""),
        (TEXT.replace(b",", b"\t"), ""),
        (TEXT.replace(b",", b", "), ""),
        (re.sub(rb"(\d+)", rb'"\1.0"', TEXT), ""),
        (TEXT.rstrip(), ""),
        (BANNER + b" 2.01\r\nid,coarse,fine\n49,12\n" + TEXT + b"DONE\r\n", ""),
        (TEXT.rstrip() + b"DONE", ""),
        (TEXT + b"Data rate too high\nERROR", "too high ERROR"),
        (TEXT + b"12,345", "half a record"),
        (TEXT + b"12,", "half a record"),
        (BINARY + b"DONE", ""),
        (BINARY + b"DONE\r\n", ""),
        (BANNER + BINARY, ""),
        (BANNER + b"\n" + bytes([49, 0, 9, 0, 0, 0]) + BINARY, ""),
        (BANNER + bytes([49, 0, 9, 0, 0, 0]) + BINARY, ""),
        (BINARY + b"The data rate is too high: ERROR\n", "'The data rate is too high: ERROR'"),
        (BINARY + b"\x05\x01\x02", "half a record"),
        (BINARY + b"\x05\x01\x02DONE", "half a record"),
        (BINARY + b"\x05\x01\x02Too fast: ERROR", "Too fast"),
        (BINARY + bytes([200, 0, 0, 0, 0, 0]), "1 records with unknown ids"),
    ],
    ids=lambda value: "",
)
def test_framing(tmp_path, content, note):
    scan = read(write(tmp_path / "a", content), **FLAGS)
    assert dwells_of(scan) == MADE.dwells()
    assert note in said(scan) and bool(note) == bool(scan.notes)
    assert sum(block.load().time_ps.size for block in scan.blocks) <= np.sum(MADE.kind >= 0)


def test_text_without_fine_times(tmp_path):
    made = take()
    made.time -= made.time % 50_000
    rows = spad_rows(made)
    rows[rows[:, 0] != 23, 2] = -1
    assert dwells_of(read(write(tmp_path / "a.txt", spad_text(rows)), **FLAGS)) == made.dwells()


@pytest.mark.parametrize("bad", [b"3,70000,5", b"3,,5", b"3,4,5,6", b"3,4.5,6", b"-3,4,5", b"oops"])
def test_a_bad_line_is_named(tmp_path, bad):
    lines = TEXT.split(b"\n")
    path = write(tmp_path / "a.txt", b"\n".join([*lines[:500], bad, *lines[500:]]))
    with pytest.raises(InputError, match=f"a.txt: line 501 is '{bad.decode()}'"):
        read(path, **FLAGS)


def test_numbers_with_exponents_are_refused_with_the_cause(tmp_path):
    np.savetxt(tmp_path / "a.txt", ROWS.clip(0))
    with pytest.raises(InputError, match="plain whole numbers"):
        read(tmp_path / "a.txt", **FLAGS)


@pytest.mark.parametrize("damage", [bytes(600), b"\x07"])
def test_zeros_or_a_slipped_byte_are_refused(tmp_path, damage):
    content = spad_binary(spad_rows(take(photons=400)))
    with pytest.raises(InputError, match="damaged"):
        read(write(tmp_path / "a.bin", content[:60000] + damage + content[60000:]), **FLAGS)


@pytest.mark.parametrize(
    ("recorded", "given", "message"),
    [(20, None, "--clock-mhz.*suggest 20 MHz"), (1, 20, "past one period"), (20, 1, "spacing")],
)
def test_the_clock_is_checked(tmp_path, recorded, given, message):
    path = write_spad(tmp_path / "a.bin", MADE, clock_mhz=recorded)
    with pytest.raises(InputError, match=message):
        read(path, clock_mhz=given, dwell_ms=1)


def test_a_doubtful_clock_at_a_point_is_noted(tmp_path):
    scan = read(write_spad(tmp_path / "a.bin", point()), clock_mhz=10)
    assert "20 MHz, not 10" in said(scan)


@pytest.mark.parametrize("form", [spad_binary, spad_text])
@pytest.mark.parametrize("reach", [4, 10**6])
def test_events_out_of_order(tmp_path, monkeypatch, form, reach):
    monkeypatch.setattr(spad23, "CHUNK_RECORDS", 500)
    made = take(photons=200)
    rows = spad_rows(made)
    for epoch in np.split(rows, np.flatnonzero(rows[:, 0] == 23))[1:]:
        order = np.arange(len(epoch) - 1) + np.random.default_rng(1).uniform(
            0, reach, len(epoch) - 1
        )
        epoch[1:] = epoch[1:][np.argsort(order)]
    assert dwells_of(read(write(tmp_path / "a", form(rows)), **FLAGS)) == made.dwells()


@pytest.mark.parametrize("form", [spad_binary, spad_text])
@pytest.mark.parametrize("slip", [-2, -1, 0, 1, 2])
def test_events_on_the_wrong_side_of_a_wrap(tmp_path, monkeypatch, form, slip):
    made = point(photons=600)
    edges = np.arange(1, 50)[:, None] * 65536 + [-3, -1, 0, 2]
    time = np.append(made.time, edges * 50_000 + 7000)
    order = np.argsort(time)
    made.time, made.kind = time[order], np.append(made.kind, edges % 23)[order]
    rows = spad_rows(made)
    for at in np.flatnonzero(rows[:, 0] == 23)[:49]:
        span = slice(min(at, at + slip), max(at, at + slip) + 1)
        rows[span] = np.roll(rows[span], 1 if slip < 0 else -1, axis=0)
    for records in 64, 67, 10_000:
        monkeypatch.setattr(spad23, "CHUNK_RECORDS", records)
        assert dwells_of(read(write(tmp_path / "a", form(rows)), clock_mhz=20)) == made.dwells()


@pytest.mark.parametrize("form", [spad_binary, spad_text])
@pytest.mark.parametrize("name", ["data{:03}.txt", "scan part {}"])
def test_parts_are_told_from_repeats(tmp_path, form, name):
    for number, rows in enumerate(np.array_split(ROWS, 3)):
        write(tmp_path / "parts" / name.format(number), form(rows))
        write(tmp_path / "repeats" / name.format(number), form(spad_rows(take(seed=number))))
    assert dwells_of(read(tmp_path / "parts", **FLAGS)) == MADE.dwells()
    truth = MADE.dwells() | take(seed=1).dwells(1) | take(seed=2).dwells(2)
    assert dwells_of(read(tmp_path / "repeats", **FLAGS)) == truth
    (tmp_path / "parts" / name.format(1)).unlink()
    with pytest.raises(InputError, match="missing part"):
        read(tmp_path / "parts", **FLAGS)


def test_parts_whose_wraps_have_no_index_need_the_flag(tmp_path):
    for number, rows in enumerate(np.array_split(ROWS.copy(), 3)):
        rows[rows[:, 0] == 23, 2] = 0
        write(tmp_path / f"data{number:03}.bin", spad_binary(rows))
    with pytest.raises(InputError, match="--parts or --no-parts"):
        read(tmp_path, **FLAGS)
    assert dwells_of(read(tmp_path, parts=True, **FLAGS)) == MADE.dwells()


def test_one_file_for_each_element(tmp_path):
    made = take(style="stands in")
    write_elements(tmp_path, made)
    write(tmp_path / "scanParameters.csv", b",params\ndev,points\ndt,1\nlf,20\nnx,7\nny,5\nnz,11\n")
    scan = read(tmp_path, serpentine=True)
    assert (dwells_of(scan), scan.notes) == (made.dwells(serpentine=True), ())
    (tmp_path / "pix03.txt").unlink()
    scan = read(tmp_path)
    assert dwells_of(scan) == made.without(made.kind == 3).dwells() and "[3]" in said(scan)


def test_the_step_comes_from_the_scan_parameters(tmp_path):
    write_elements(tmp_path, take(style="stands in"))
    table = tmp_path / "scanParameters.csv"
    write(table, b",params\ndt,1\nlf,20\nnx,7\nny,5\ndx,0.035\ndy,0.04\n")
    assert read(tmp_path).step_nm == (40, 35)
    assert read(tmp_path, step_nm=50).step_nm == (50, 50)
    write(table, b",params\ndt,1\nlf,20\nnx,7\nny,5\ndx,0\ndy,0\n")
    assert read(tmp_path, segment_ms=10).is_point
    write(table, b",params\ndt,1\nlf,20\ndx,wide\n")
    with pytest.raises(InputError, match="scanParameters.csv: a step is 'wide'.*--step-nm"):
        read(tmp_path)


def test_a_dead_element_keeps_its_place(tmp_path):
    made = MADE.without(np.isin(MADE.kind, [0, 11, 22]))
    scan = read(write_spad(tmp_path / "a.bin", made), **FLAGS)
    assert scan.layout.ids == tuple(range(23)) and dwells_of(scan) == made.dwells()
