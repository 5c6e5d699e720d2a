"""A part of a scan holds just what the whole holds there."""

import numpy as np
import pytest
import xarray as xr

import sofism_lib as sf
from sofism_lib.cli.program import commands

REPEATS, NY, NX, BINS = 7, 9, 14, 8
ROWS, COLUMNS, KEPT = slice(1, 8), slice(2, 10), slice(1, 6)
BIN_PS = 2_500_000
EXACT = {"gate_ns": 0, "trim_start_us": 0, "trim_end_us": 0, "highpass_hz": 0, "bin_us": 2.5}


@pytest.fixture(scope="module")
def counts():
    random = np.random.default_rng(0)
    light = random.uniform(0.2, 2, (1, NY, NX, 1, 1)) * random.uniform(
        size=(REPEATS, NY, NX, BINS, 1)
    )
    return xr.DataArray(
        random.poisson(light * [1, 2, 3]), dims=("repeat", "y", "x", "time", "detector")
    )


def binned(counts, **options):
    return sf.from_binned(counts, bin_us=2.5, step_nm=50, **options)


def swept(counts, **options):
    """Only the lines are marked, and every second one of the whole runs backwards."""
    values = counts.values.reshape(REPEATS, NY, NX * BINS, 3).copy()
    values[:, 1::2] = values[:, 1::2, ::-1]
    repeat, row, place, detector = np.nonzero(values)
    line_ps = 2 * NX * BINS * BIN_PS * np.arange(1, REPEATS * NY + 1)
    time_ps = line_ps[repeat * NY + row] + place * BIN_PS + BIN_PS // 2
    each = values[values > 0]
    return sf.from_events(
        time_ps.repeat(each),
        detector.repeat(each),
        line_ps=line_ps,
        line_stop_ps=line_ps + NX * BINS * BIN_PS,
        pixels=(NY, NX),
        serpentine=True,
        step_nm=50,
        **options,
    )


@pytest.mark.parametrize(
    ("make", "beam"), [(binned, "stepped"), (binned, "swept"), (swept, "stepped"), (swept, "swept")]
)
def test_a_part_gives_what_its_counts_alone_give(counts, make, beam):
    settings = EXACT | {"beam": beam, "lag_us": 0, "curve_us": 10, "max_delay_us": 10}
    alone = counts.isel(repeat=KEPT, y=ROWS, x=COLUMNS)
    expected = sf.reconstruct(binned(alone), **settings)
    found = sf.reconstruct(
        make(counts, rows="1-7", columns=COLUMNS, repeat_range="1-5"), **settings
    )
    np.testing.assert_array_equal(found["frames"], alone.sum(["time", "detector"]))
    for name in ("correlation", "g_cross", "ism", "sofism"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-9)
    assert (found["y"][0], found["x"][0], found.repeats) == (50, 100, 5)
    assert found.part == "rows 1-7, columns 2-9, repeats 1-5" and found.part in sf.summary(found)[1]


def test_the_command_takes_a_part_of_time_tags(small_scan, tmp_path):
    words = ["--rows", "4-17", "--columns", "5-", "--repeat-range", "1-1", "-o", str(tmp_path)]
    commands.main(["reconstruct", str(small_scan), *words], standalone_mode=False)
    part, whole = xr.load_dataset(tmp_path / "result.nc"), sf.correlate(sf.read(small_scan))
    there = whole["frames"].sel(repeat=1, y=part["y"], x=part["x"])
    np.testing.assert_array_equal(part["counts"][whole["used"].values].sum("detector"), there)
    assert there.shape == (14, 21) and part.verdict == "blinking" and "sofism_fr" in part


def test_parts_of_parts_of_images_and_of_a_point(counts):
    twice = binned(counts).part(rows="2-7").part(range(1, 3), "3-")
    assert twice.extent == "rows 3-4, columns 3-13"
    assert binned(counts).part("0-", slice(None)).extent == ""
    images = counts.sum(["repeat", "time"])
    part = sf.from_binned(images).part(ROWS, COLUMNS)
    np.testing.assert_array_equal(part.images, images[ROWS, COLUMNS].transpose("detector", ...))
    trace = xr.DataArray(counts.values.reshape(-1, 3), dims=("time", "detector"))
    point = sf.correlate(binned(trace, segment_ms=1, repeat_range="3-9"))
    segments = trace.values[1200:4000].reshape(7, 400, 3).sum(1)
    np.testing.assert_array_equal(point["segment_counts"], segments)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"rows": "3-9"}, "its rows are 0-8"),
        ({"repeats": "7-"}, "its repeats are 0-6"),
        ({"repeats": 3}, "first and the last"),
        ({"rows": "5-2"}, "first and the last"),
        ({"rows": slice(-3, None)}, "counted from 0"),
        ({"rows": slice(0, 0)}, "counted from 0"),
        ({"columns": slice(0, 8, 2)}, "first and the last"),
        ({"columns": "4-4"}, "two or more"),
    ],
)
def test_a_wrong_part_is_refused(counts, part, message):
    with pytest.raises(sf.InputError, match=message):
        binned(counts).part(**part)
