"""Labels decide, never the order in memory; and a finding never passes for a setting."""

import json

import numpy as np
import pytest
import tifffile
import xarray as xr

import sofism_lib as sf
from sofism_lib import reference

QUICK = {"bin_us": 10, "curve_us": 100, "detectors": [5, 6, 7, 10, 11, 12, 16]}
FLIPPED = ("y", "x", "detector", "axis", "delay", "repeat", "time", "frequency")


def transposed(data):
    return data.transpose(*list(data.dims)[::-1]).copy(deep=True)


def flipped(data):
    return data.isel({name: slice(None, None, -1) for name in FLIPPED}, missing_dims="ignore")


scrambles = pytest.mark.parametrize("scramble", [transposed, flipped])


def assert_same(found, expected):
    if isinstance(expected, xr.DataArray):
        found = found.transpose(*expected.dims)
    if isinstance(expected, xr.DataArray | xr.Dataset):
        xr.testing.assert_allclose(found.reindex_like(expected), expected, rtol=1e-5, atol=1e-9)
    elif isinstance(expected, list):
        assert found == expected
    else:
        assert found == pytest.approx(expected)


@pytest.fixture(scope="module")
def scan():
    return sf.simulate.scan(pixels=(9, 13), repeats=3, dwell_ms=4, step_nm=80)


@pytest.fixture(scope="module")
def result(scan):
    return sf.reconstruct(scan, **QUICK)


def corner(result):
    return (result.y < 300) & (result.x > 500)


def with_drift(scan, r, turn):
    drift = r["drift"].copy(data=[[0, 0], [40, -90], [100, 10]])
    how = {"drift": turn(drift), "mask": turn(corner(r))}
    return sf.imaging.form_images(scan, turn(r), turn(r["shift"]), 50, **how)


def pair_images(r):
    return r["counts"].isel(detector=[5, 6, 11]).rename(detector="i") * xr.DataArray(
        [1, 2, 4], {"j": [5, 6, 11]}
    )


def trace(scan):
    return sf.correlation.traces(scan, (4, 6), bin_us=10)


CALLS = {
    "correlate": lambda s, r, turn: sf.correlate(s, mask=turn(corner(r)), **QUICK)["correlation"],
    "reassign": lambda s, r, turn: sf.imaging.reassign(turn(r), r["shift"]),
    "reassign's shift": lambda s, r, turn: sf.imaging.reassign(r, turn(r["shift"])),
    "form_images": with_drift,
    "stability": lambda s, r, turn: sf.measure.stability(s, turn(r), turn(r["shift"])),
    "judge": lambda s, r, turn: sf.measure.judge(turn(r)),
    "brightness": lambda s, r, turn: sf.measure.brightness(turn(r)),
    "repeats_needed": lambda s, r, turn: sf.measure.repeats_needed(turn(r), 8),
    "summary": lambda s, r, turn: sf.summary(turn(r)),
    "expected": lambda s, r, turn: sf.simulate.expected(s, like=turn(r)),
    "noise_free": lambda s, r, turn: sf.paper.noise_free(s, turn(r), turn(r)),
    "choose_delay": lambda s, r, turn: sf.paper.choose_delay(s, turn(r), turn(r["shift"])),
    "highpass": lambda s, r, turn: reference.highpass(turn(trace(s))),
    "Eq. 1": lambda s, r, turn: (
        reference.correlate(turn(trace(s)), 30).sortby(["i", "j"]).astype(float).round(4)
    ),
    "shifts": lambda s, r, turn: reference.measure_shifts(turn(r["counts"]), 11),
    "move": lambda s, r, turn: reference.move(turn(r["ism"]), turn(r["shift"][5])),
    "Eq. 2": lambda s, r, turn: reference.sum_pairs(turn(pair_images(r)), turn(r["shift"])),
    "Eq. 3": lambda s, r, turn: reference.reweight(turn(r["sofism"]), 300),
}


@scrambles
@pytest.mark.parametrize("name", CALLS)
def test_the_answer_is_the_same_by_label(scan, result, name, scramble):
    call = CALLS[name]
    assert_same(call(scan, result, scramble), call(scan, result, lambda data: data))


@scrambles
def test_labelled_traces_are_filtered_and_correlated_along_time(scan, scramble):
    counts = trace(scan)[0]
    turned = scramble(counts)
    filtered = turned.copy(data=sf.correlation.highpass(turned, 10))
    assert_same(filtered, counts.copy(data=sf.correlation.highpass(counts.values, 10)))
    found = sf.correlation.dense_correlation(turned.sortby("detector"), 10, 3)
    assert found == pytest.approx(sf.correlation.dense_correlation(counts.values, 10, 3))


@scrambles
def test_saved_images_have_the_first_line_on_top(result, scramble, tmp_path):
    sf.save(scramble(result), tmp_path)
    assert tifffile.imread(tmp_path / "images.ome.tif")[0] == pytest.approx(result["clsm"].values)


def test_a_mask_selects_the_pixels_that_its_labels_name(scan, result, caplog):
    def curve(mask):
        return sf.correlate(scan, mask=mask, **QUICK)["correlation"].values

    right = np.zeros(scan.shape, bool)
    right[:, 7:] = True
    expected = curve(right)
    assert curve((result.x > 500) & (result.y >= 0)) == pytest.approx(expected)
    assert curve(result.x > 500) == pytest.approx(expected)
    assert expected + curve(~right) == pytest.approx(result["correlation"].values)
    assert "mask" not in caplog.text
    curve(corner(result).assign_coords(x=result.x + 400))
    assert "the mask has other coordinates" in caplog.text
    with pytest.raises(sf.InputError, match="must mark some pixels"):
        curve(corner(result)[1:])


def test_data_that_do_not_fit_their_scan_are_refused(scan, result):
    with pytest.raises(sf.InputError, match="other pixels or detectors"):
        sf.imaging.form_images(scan, result.isel(x=slice(5)), result["shift"], 50)
    with pytest.raises(sf.InputError, match="lost the attributes"):
        sf.imaging.form_images(scan, result.drop_attrs(deep=False), result["shift"], 50)
    with pytest.raises(sf.InputError, match="no shift for detector 0"):
        sf.imaging.reassign(result, result["shift"][1:])
    with pytest.raises(sf.InputError, match="result of reconstruct"):
        sf.measure.repeats_needed(sf.correlate(scan, **QUICK), 10)


@pytest.mark.parametrize(
    ("blocks", "repeats"), [(None, 1), (1, 1), (2, 1), (4, 1), (7, 2), (99, 3)]
)
def test_a_part_of_a_scan_counts_its_own_repeats(blocks, repeats):
    whole = sf.simulate.scan("filament", pixels=(45, 50), repeats=3, dwell_ms=0.6, faults=False)
    assert len(whole.blocks) == 9
    part = whole.sampled(blocks) if blocks else whole.first_repeat()
    result = sf.reconstruct(part, max_delay_us=20, bin_us=10, detectors=[10, 11, 12])
    assert part.repeats == result.sizes["repeat"] == part.visits.max() == repeats
    assert result["clsm"].values == pytest.approx(result["counts"][result["used"]].sum("detector"))


def test_a_part_of_a_point_measurement_is_a_mean_over_its_own_segments():
    part = sf.simulate.scan("af647_sparse", repeats=1100, dwell_ms=1).sampled(1)
    data = sf.correlate(part, curve_us=10)
    assert part.repeats == part.visits.item() < 1100 and data["frames"].notnull().all()


def test_an_estimated_psf_does_not_pass_for_a_stated_one(small_scan, tmp_path):
    scan = sf.read(small_scan)
    sf.save(sf.reconstruct(scan, bin_us=10), tmp_path)
    stored = xr.load_dataset(tmp_path / "result.nc")
    assert stored.attrs["psf_fwhm_nm"] > 0 and json.loads(stored.attrs["asked"]) == {"bin_us": 10}
    assert sf.paper.ism_psf(scan, stored, stored["shift"], 0).source == stored.psf_source
    stated = sf.reconstruct(scan, bin_us=10, psf_fwhm_nm=280)
    assert sf.paper.ism_psf(scan, stated, stated["shift"], 0).source == "stated width"
    del stored.attrs["asked"]  # as in the first release
    assert sf.paper.ism_psf(scan, stored, stored["shift"], 0).source == stored.psf_source
