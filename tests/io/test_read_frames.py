"""A header is a hint, and the markers are the evidence: every line must land in its own row."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from lab_files import FRAME, MS, US, said, take, write_ptu

from sofism_lib import InputError, read, reconstruct
from sofism_lib._engine.continuous.lines import as_dwells

NX = 4
PERIOD = (NX + 2) * MS


def scanned(heights, style="swept", marker="opens", rest=0):
    """Make frames of so many lines each. The scanner rests between them."""
    made = take((sum(heights), NX), style=style, photons=3, detectors=2)
    tops = np.cumsum([0, *heights])
    for top in tops[-2:0:-1]:
        moment = made.start[0, top, 0] - MS
        made.time[made.time >= moment] += rest
        made.start[made.start >= moment] += rest
    if marker == "opens":
        made = made.plus(made.start[0, tops[:-1], 0] - 400 * US, FRAME)
    if marker == "closes":
        made = made.plus(made.start[0, tops[1:] - 1, -1] + MS + 100 * US, FRAME)
    return made


def planted(made, heights, ny, skip=0, passes=1, both_ways=False):
    """Return {start of a dwell: (repeat, y, x)}."""
    truth, repeats, lines = {}, {}, iter(made.start[0])
    for frame, height in enumerate(heights):
        for line in range(height):
            starts = next(lines).tolist()
            y, which = divmod(line - skip, passes)
            if 0 <= y < ny:
                repeat = repeats.setdefault((frame, which), len(repeats))
                for x, start in enumerate(starts[::-1] if both_ways and line % 2 else starts):
                    truth[start] = repeat, y, x
    return truth


def placed(scan):
    """Return what `planted` does, for a scan that was read."""
    return {
        int(start): (int(repeat), *divmod(int(pixel), scan.shape[1]))
        for block in as_dwells(scan).blocks
        for repeat, pixel, start in zip(block.repeat, block.pixel, block.start_ps, strict=True)
    }


def read_ptu(folder, made, ny, style="swept", both_ways=False, **options):
    path = write_ptu(folder / "a.ptu", made, ImgHdr_PixY=ny, ImgHdr_BiDirect=both_ways)
    return read(path, pixel_marker=None if style == "swept" else 1, **options)


@st.composite
def scanners(draw):
    """Draw any scanner that leaves some sign of where its frames change."""
    ny, passes = draw(st.integers(4, 9)), draw(st.sampled_from([1, 1, 2, 3]))
    skip, frames = draw(st.sampled_from([0, 0, 1, 2])), draw(st.integers(1, 5))
    marker = draw(st.sampled_from(["opens", "closes", None] if frames > 2 else ["opens", "closes"]))
    rest = draw(st.sampled_from([PERIOD, 2 * PERIOD, 15 * MS, 200 * MS] + ([0] if marker else [])))
    height = skip + ny * passes + draw(st.sampled_from([0, 1, 2, 3, -1, ny + 1]))
    whims = st.integers(-1, 2) if marker and rest else st.just(0)
    heights = [height + draw(whims) for _ in range(frames)]
    return heights, marker, rest, {"ny": ny, "skip": skip, "passes": passes}


@settings(max_examples=300)
@given(scanners(), st.sampled_from(["swept", "shared"]), st.booleans(), st.booleans())
def test_any_frames_give_the_planted_picture_or_the_cause(
    tmp_path_factory, scanner, style, both_ways, told
):
    heights, marker, rest, rows = scanner
    ny, skip, passes = rows.values()
    wanted = skip + ny * passes
    told = told or min(heights) < wanted  # else short frames of doubled rows pass for long ones
    told = told and passes * len(heights) > 1  # a lone frame, told so, is counted into several
    made = scanned(heights, style, marker, rest)
    options = {"skip_lines": skip, "line_repeats": passes if told else None}
    try:
        scan = read_ptu(tmp_path_factory.mktemp("a"), made, ny, style, both_ways, **options)
    except InputError as error:
        assert "--line-repeats" in str(error) and not told and max(heights) >= skip + 2 * ny
        return
    if marker == "closes" and "mid-frame; lines left out" in said(scan):
        assert heights[0] < max(heights)  # so nothing shows that it had its top
        made, heights = replace(made, start=made.start[:, heights[0] :]), heights[1:]
    assert placed(scan) == planted(made, heights, **rows, both_ways=both_ways)
    assert scan.shape == (ny, NX)
    assert set(heights) == {wanted} or "lines" in said(scan)


@settings(max_examples=80)
@given(
    surplus=st.integers(0, 3),
    rest=st.sampled_from([0, 2 * PERIOD, 15 * MS]),
    style=st.sampled_from(["swept", "shared"]),
    both_ways=st.booleans(),
    first=st.integers(0, 23),
    count=st.integers(1, 2),
)
@example(surplus=1, rest=0, style="swept", both_ways=False, first=6, count=2)
def test_lines_that_lose_every_marker_move_no_others(
    tmp_path_factory, surplus, rest, style, both_ways, first, count
):
    heights = [6 + surplus] * 4
    made = scanned(heights, style, rest=rest)
    lost = made.start[0, first : first + count]
    within = (made.time >= lost.min()) & (made.time <= lost.max() + MS)
    damaged = made.without(within & (made.kind < 0) & (made.kind != -FRAME))
    scan = read_ptu(tmp_path_factory.mktemp("a"), damaged, 6, style, both_ways)
    found, truth = placed(scan), planted(made, heights, 6, both_ways=both_ways)
    assert found.items() <= truth.items()
    assert set(truth) - set(found) <= set(lost.ravel())
    assert scan.notes


@pytest.mark.parametrize(("ny", "height", "both_ways"), [(16, 17, True), (32, 47, False)])
def test_surplus_lines_are_the_last_unless_the_user_says_otherwise(tmp_path, ny, height, both_ways):
    heights = [height] * 3
    made = scanned(heights)
    scan = read_ptu(tmp_path, made, ny, both_ways=both_ways)
    assert placed(scan) == planted(made, heights, ny, both_ways=both_ways)
    assert f"3 frames have {height} lines, not {ny}" in said(scan) and "--skip-lines" in said(scan)
    scan = read_ptu(tmp_path, made, ny, both_ways=both_ways, skip_lines=height - ny)
    assert placed(scan) == planted(made, heights, ny, height - ny, both_ways=both_ways)
    assert scan.notes == ()
    with pytest.raises(InputError, match="leave no row. Check --skip-lines"):
        read_ptu(tmp_path, made, ny, skip_lines=height)


def test_rows_scanned_twice(tmp_path):
    made = scanned([32, 32])
    with pytest.raises(InputError, match="each row scanned twice.*--line-repeats 2"):
        read_ptu(tmp_path, made, 16)
    scan = read_ptu(tmp_path, made, 16, line_repeats=2)
    assert (placed(scan), scan.notes) == (planted(made, [32, 32], 16, passes=2), ())


def test_a_rest_tells_a_lost_or_stray_frame_marker_from_frames_of_odd_length(tmp_path):
    made = scanned([6] * 4, rest=15 * MS)
    for damaged in made.lose(FRAME, 2), made.plus(made.start[0, 9, 0] - 400 * US, FRAME):
        assert placed(read_ptu(tmp_path, damaged, 6)) == planted(made, [6] * 4, 6)
    for heights in [6, 12, 6], [6, 3, 3, 6]:
        made = scanned(heights, rest=15 * MS)
        assert placed(read_ptu(tmp_path, made, 6)) == planted(made, heights, 6)


def test_frames_with_no_sign_between_them_are_not_counted_in_silence(tmp_path):
    made = scanned([7] * 3, marker=None)
    assert "make no whole frames of 6" in said(read_ptu(tmp_path, made, 6))
    scan = read_ptu(tmp_path, made, 6, pixels=(7, NX))
    assert placed(scan) == planted(made, [7] * 3, 7) and "counted by their lines" in said(scan)


def test_a_header_with_no_number_of_lines(tmp_path):
    made = scanned([7] * 3)
    assert placed(read_ptu(tmp_path, made, None)) == planted(made, [7] * 3, 7)


@pytest.mark.parametrize("both_ways", [False, True])
@pytest.mark.parametrize("dimensions", [2, None])
def test_a_line_measurement_needs_no_flag(tmp_path, both_ways, dimensions):
    made = scanned([9], marker=None)
    tags = {"Measurement_SubMode": 2, "ImgHdr_Dimensions": dimensions, "ImgHdr_BiDirect": both_ways}
    tags |= {"ImgHdr_PixX": None, "ImgHdr_PixY": None}
    scan = read(write_ptu(tmp_path / "a.ptu", made, **tags))
    rows = planted(made, [9], 9, both_ways=both_ways)
    assert placed(scan) == {start: (y, 0, x) for start, (_, y, x) in rows.items()}
    assert (scan.shape, scan.repeats, scan.notes) == ((1, NX), 9, ())
    scan = read(write_ptu(tmp_path / "a.ptu", made, **tags, ImgHdr_TimePerPixel=None))
    assert (scan.shape, scan.repeats) == ((1, 256), 9) and "--pixels" in said(scan)


def spot(lag_px=0.0):
    """Scan a spot at (5, 6) of 16 by 20 pixels, both ways, three times."""
    made = take((16, 20), 3, style="swept", frame_markers=True, photons=1500, dwell=100 * US)
    begins = made.start[..., 0].ravel()
    line = np.searchsorted(begins, made.time, "right") - 1
    along = (made.time - begins[line]) / made.dwell - lag_px
    y, x = line % 16, np.where(line % 2, 20 - along, along) - 0.5
    light = np.exp(-((y - 5) ** 2 + (x - 6) ** 2) / (2 * 1.5**2))
    return made.without((made.kind >= 0) & (np.random.default_rng(1).random(x.size) > light))


def test_a_mirror_that_lags_its_markers_by_a_pixel(tmp_path):
    scan = read(write_ptu(tmp_path / "a.ptu", spot(lag_px=1), ImgHdr_BiDirect=True))

    def centres(result):
        image = result.clsm.transpose("y", "x").values
        return [np.average(range(20), weights=image[first::2].sum(0)) for first in (0, 1)]

    assert centres(reconstruct(scan, lag_us=0)) == pytest.approx([7, 5], abs=0.1)
    result = reconstruct(scan)
    assert centres(result) == pytest.approx([6, 6], abs=0.1)
    lag_us = re.search(r"lags its markers by (\S+) µs", str(result.attrs["warnings"]))[1]
    assert float(lag_us) == pytest.approx(100, abs=10)
