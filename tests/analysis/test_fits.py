"""Decay fits and cross-sections, against dense algebra and planted times."""

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, optimize

import sofism_lib as sf


@pytest.mark.parametrize(("cutoff_hz", "time_us"), [(250, 8.5), (250, 900), (0, 115), (900, 3)])
def test_the_model_is_the_covariance_passed_through_bins_and_filter(cutoff_hz, time_us):
    fine = np.arange(200) / 200  # average the decay over both bins by brute force
    gaps = (fine[:, None] - fine).ravel()
    covariance = linalg.toeplitz([np.exp(-abs(k + gaps) * 20 / time_us).mean() for k in range(151)])
    filtered = sf.correlation.highpass(
        sf.correlation.highpass(covariance, 20, cutoff_hz).T, 20, cutoff_hz
    )
    expected = [np.diagonal(filtered, lag).mean() for lag in range(60)]
    about = {"bin_us": 20, "highpass_hz": cutoff_hz, "trace_bins": 151}
    like = xr.DataArray(np.zeros(60), {"delay": np.arange(60) * 20.0}, attrs=about)
    assert sf.measure.filtered_decay(like, time_us, 1).values == pytest.approx(
        expected, abs=3e-4 * expected[0]
    )


PLANTED = {"dye": {"times_us": [8.5, 115]}, "optics": {"clsm_fwhm_nm": 451}}


@pytest.fixture(scope="module")
def data():
    return sf.correlate(sf.simulate.scan(pixels=(30, 34), repeats=3, **PLANTED))


def test_only_the_filter_aware_fit_recovers_the_kinetic_times(data):
    fit, plain = sf.fit_decay(data, 2), sf.fit_decay(data, 2, model="plain")
    assert fit.ok and fit.reduced_chi_square < 2
    assert (abs(fit.times_us - [8.5, 115]) < 3 * fit.time_errors_us).all()
    assert (fit.time_errors_us < 0.15 * fit.times_us).all()
    assert plain.times_us[1] < 90
    assert f"{fit.times_us[1]:.4g} ± " in repr(fit)


def test_errors_match_the_spread_between_scans():
    scans = (
        sf.simulate.scan(pixels=(12, 14), repeats=2, seed=seed, **PLANTED) for seed in range(16)
    )
    fits = [sf.fit_decay(sf.correlate(scan), 2, resamples=30) for scan in scans]
    spread = np.sqrt(np.mean([(fit.times_us - [8.5, 115]) ** 2 for fit in fits], 0))
    assert spread / np.mean([fit.time_errors_us for fit in fits], 0) == pytest.approx(1, abs=0.35)


def test_three_components_of_a_point_measurement():
    dye = {"times_us": [16, 170, 915], "weights": [0.45, 0.35, 0.2]}
    fit = sf.fit_decay(sf.correlate(sf.simulate.scan("af647_sparse", faults=False, dye=dye)), 3)
    assert fit.ok and (abs(fit.times_us - [16, 170, 915]) < 3 * fit.time_errors_us).all()


def test_a_plain_sum_with_an_offset_is_fitted_exactly(data):
    curve = 3 * np.exp(-data["delay"] / 140) + 5 * np.exp(-data["delay"] / 11) - 0.5
    planted = data.assign(correlation=curve.assign_attrs(data["correlation"].attrs))
    fit = sf.fit_decay(planted, 2, model="plain", offset=True, resamples=0)
    assert [*fit.times_us, *fit.amplitudes] == pytest.approx([11, 140, 5, 3], rel=1e-3)
    assert fit.curve.values == pytest.approx(curve.values[1:], abs=1e-3)


def test_equal_weights_give_ordinary_least_squares(data):
    def model(delay, fast, slow, a, b):
        return a * np.exp(-delay / fast) + b * np.exp(-delay / slow)

    curve = data["correlation"][1:]
    start = [8, 80, curve.values[0] / 2, curve.values[0] / 2]
    expected, _ = optimize.curve_fit(model, curve["delay"].values, curve.values, start)
    fit = sf.fit_decay(data, 2, model="plain", equal_weights=True, resamples=0)
    assert [*fit.times_us, *fit.amplitudes] == pytest.approx(expected, rel=2e-3)


def test_a_weak_fast_decay_is_not_lost_to_a_poor_first_guess():
    dye = {"times_us": [18.7, 237, 1280], "weights": [0.2, 0.45, 0.35]}
    mean = sf.simulate.expected(sf.simulate.recipe("af647_sparse", dye=dye))
    fit = sf.fit_decay(mean, 3, model="plain", equal_weights=True, resamples=0)

    def model(delay, *values):
        return np.exp(-delay[:, None] / values[:3]) @ values[3:]

    curve = mean["correlation"][1:]
    start = [*dye["times_us"], *curve.values[0] * np.array(dye["weights"])]
    expected, _ = optimize.curve_fit(model, curve["delay"].values, curve.values, start)
    assert fit.ok and fit.times_us == pytest.approx(expected[:3], rel=0.01)


def test_a_fit_that_cannot_be_trusted_says_so(data):
    assert "try fewer components" in sf.fit_decay(data, 3).problem
    steady = sf.correlate(sf.simulate.scan(pixels=(10, 12), dye={"times_us": []}))
    assert "Do not trust" in repr(sf.fit_decay(steady, 1))
    with pytest.raises(sf.InputError, match="1 to 3"):
        sf.fit_decay(data, 4)


def test_cross_section_of_a_slanting_ridge():
    y, x = (
        xr.DataArray(v, {n: v})
        for n, v in (("y", np.arange(40) * 30.0 + 100), ("x", np.arange(50) * 20.0))
    )
    across = 0.6 * (y - 700) + 0.8 * (x - 500)
    profile = sf.measure.cross_section(
        np.exp(-0.5 * (across / 60) ** 2) - 0.1, (460, 180), (940, 820), 200
    )
    assert sf.measure.fwhm(profile, baseline=-0.1) == pytest.approx(60 * 2.35482, rel=2e-3)
    assert sf.measure.undershoot(profile) == pytest.approx(0.1 / 0.9, rel=1e-2)
    assert np.isnan(sf.measure.fwhm(profile.sel(distance=slice(-20, None))))
