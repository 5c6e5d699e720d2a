"""Tiny, empty and lopsided scans give finite results, or a clear error."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sofism_lib as sf

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def binned(shape, detectors, rate, repeats=1, bins=40):
    counts = np.random.default_rng(0).poisson(rate, (repeats, *shape, bins, detectors))
    counts[0, 0, 0, 1, :] += 1
    return xr.DataArray(counts, dims=("repeat", "y", "x", "time", "detector"))


@settings(max_examples=80)
@given(
    shape=st.sampled_from([(1, 2), (1, 9), (9, 1), (2, 3), (6, 7), (9, 17)]),
    detectors=st.sampled_from([1, 2, 3, 5, 7, 23, 25, 49]),
    rate=st.sampled_from([0, 0.001, 0.3]),
    repeats=st.integers(1, 3),
    bins=st.sampled_from([2, 5, 40]),
    method=st.sampled_from(["best", "paper"]),
    step_nm=st.sampled_from([None, 50]),
)
def test_any_small_scan_gives_finite_images(shape, detectors, rate, repeats, bins, method, step_nm):
    counts = binned(shape, detectors, rate, repeats, bins)
    result = sf.reconstruct(sf.from_binned(counts, bin_us=10, step_nm=step_nm), method=method)
    assert np.array_equal(
        result["counts"], counts.sum(["repeat", "time"]).transpose("detector", ...)
    )
    assert ("sofism" in result) == (detectors > 1)
    for name in {"clsm", "ism", "shift", "drift", "sofism", "sofism_error", "sofism_fr"} & set(
        result
    ):
        assert np.isfinite(result[name]).all(), name
    assert sf.summary(result)[-1].endswith(f"of {detectors} detectors.")


@pytest.mark.parametrize(("shape", "detectors"), [((1, 9), 23), ((6, 7), 1), ((2, 3), 2)])
def test_odd_results_are_saved(shape, detectors, tmp_path):
    result = sf.reconstruct(sf.from_binned(binned(shape, detectors, 0.001), bin_us=10))
    sf.save(result, tmp_path)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc"), result)
    assert result["x"].attrs["units"] == "pixels"


def test_binned_data_keep_their_bins_and_have_no_gate():
    scan = sf.from_binned(binned((2, 3), 2, 0.3), bin_us=2)
    found = sf.correlate(scan).attrs
    assert (found["bin_us"], found["gate_ns"]) == (2, 0) and "gate cannot apply" in found[
        "warnings"
    ]
    with pytest.raises(sf.InputError, match="own bins of 2 µs"):
        sf.correlate(scan, bin_us=5)


def test_a_point_measurement_has_no_image_and_a_scan_without_photons_no_result():
    point = sf.from_events(np.arange(1, 2000) * 10**8, np.arange(1999) % 2)
    assert sf.correlate(point).attrs["verdict"] == "no blinking"
    with pytest.raises(sf.InputError, match="Use correlate"):
        sf.reconstruct(point)
    with pytest.raises(sf.InputError, match="no photons inside the dwells"):
        sf.correlate(point, gate_ns=0, trim_start_us=59_950, trim_end_us=10)
