"""Each fault harms the analysis and its correction mends it; with none, it finds the truth."""

import numpy as np
import pytest

import sofism_lib as sf

sim = sf.simulate
INNER = sorted(set(range(23)) - {0, 4, 18, 22})
OPTICS = {"clsm_fwhm_nm": 451}  # stated where a bound depends on the number of photons


def steady(**faults):
    """A filament that does not blink, so that any correlation is false."""
    grid = {"pixels": (8, 12), "step_nm": 100, "repeats": 3, "dye": {"times_us": []}}
    return sim.scan("filament", faults=False, **grid | faults)


def false_signal(scan, **settings):
    """The sum that makes a SOFISM image, over all pixels, in its own standard errors."""
    blocks = sf.correlate(scan, detectors=INNER, **settings).correlation_blocks
    parts = blocks.sel(delay=slice(1, 180)).sum("delay")
    return float(parts.mean() / parts.std(ddof=1) * np.sqrt(parts.size))


def test_crosstalk_and_the_gate():
    detector = {"crosstalk": 0.2, "dead_time_ns": 50}
    scan = steady(detector=detector, power_uw=0.5, repeats=12, optics=OPTICS)
    raw, gated = (sf.correlate(scan, gate_ns=ns).correlation.sel(delay=0) for ns in (0, 10))
    assert abs(gated) < 0.02 * raw
    # The filter spreads that peak at zero over all delays, as a negative signal.
    assert false_signal(scan, gate_ns=0) < -5
    assert abs(false_signal(scan)) < 3


def test_wobble_and_the_filter():
    scan = steady(scanner={"wobble_nm": [15, 4]})
    assert false_signal(scan, highpass_hz=0) > 5
    assert abs(false_signal(scan)) < 3


def test_wobble_above_the_cutoff_passes_the_filter():
    scan = steady(scanner={"wobble_hz": 300, "wobble_nm": 10}, power_uw=10)
    assert false_signal(scan) > 5
    result = sf.correlate(scan, detectors=INNER, gate_ns=0, dead_time_ns=0)
    found, exact = result.correlation[1:], sim.expected(scan, like=result).correlation[1:]
    assert float(found.sum() / exact.sum()) == pytest.approx(1, abs=0.15)


def test_settling_and_the_trim():
    scan = steady(scanner={"settling_us": 60}, step_nm=200, dwell_ms=4, repeats=20)
    assert false_signal(scan, trim_start_us=0) > 5
    assert abs(false_signal(scan)) < 3


def test_the_hot_pixel_and_its_exclusion():
    scan = steady(detector={"hot_hz": 3000}, pixels=(16, 28))
    kept = sf.reconstruct(scan, detectors=INNER)
    mended = sf.reconstruct(scan)
    assert np.flatnonzero(kept.used != mended.used).tolist() == [13]
    far = {"x": slice(0, 2)}
    assert kept.clsm[far].mean() == pytest.approx(3 * 3000 * 9.6e-3, rel=0.05)
    assert mended.clsm[far].mean() < 0.1


def test_the_analysis_finds_the_expected_images_and_curves():
    faults = {"dye": {"bleach_per_s": 0.5, "times_us": [8.5, 115]}, "scanner": {"drift_nm": 40}}
    scan = sim.scan(pixels=(24, 28), step_nm=70, repeats=3, faults=False, optics=OPTICS, **faults)
    result = sf.reconstruct(scan, max_delay_us=50, gate_ns=0, dead_time_ns=0)
    mean = sim.expected(scan, like=result)
    inner = {"y": slice(4, -4), "x": slice(4, -4)}
    noise = np.sqrt(float((result.sofism_error[inner] ** 2).mean()))
    for name in ("clsm", "ism", "sofism"):
        found, exact = result[name][inner].values, mean[name][inner].values
        assert found.sum() == pytest.approx(exact.sum(), rel=0.02)
        assert (found - exact).std() < (1.2 * noise if name == "sofism" else 0.03 * exact.mean())
    for name in ("correlation", "autocorrelation"):
        assert mean[name][-1] < 0
        blocks = result[f"{name}_blocks"]
        error = blocks.std("block", ddof=1) / np.sqrt(blocks.sizes["block"])
        assert np.sqrt((((result[name] - mean[name]) / error) ** 2).mean()) < 1.3
        assert float(result[name][0] / mean[name][0]) == pytest.approx(1, abs=0.04)


def test_the_analysis_finds_the_expected_curve_at_a_point():
    # With these photons, the bound below is five standard errors at each of 2001 delays.
    scan = sim.scan("af647_sparse", repeats=400, faults=False, dye={"bleach_per_s": 0.1})
    result = sf.correlate(scan, gate_ns=0, dead_time_ns=0)
    mean = sim.expected(scan, like=result)
    exact = mean.correlation
    np.testing.assert_allclose(result.correlation, exact, atol=0.05 * float(exact[1]))
    found = sf.fit_decay(mean, 3, resamples=0)
    np.testing.assert_allclose(found.times_us, scan.truth.kinetic_time, 1e-3)


@pytest.mark.parametrize("optics", [{}, {"model": "diffraction"}])
def test_vibration_correlates_as_the_slope_squared(optics):
    """On a bead's flank, G(τ) is (rms × slope / height)² exp(-τ / time)."""
    recipe = sf.simulate.recipe(
        "bead",
        pixels=(1, 1),
        repeats=100,
        dwell_ms=60,
        centre_nm=(0, 200),
        faults=False,
        optics=optics,
        scanner={"vibration_nm": 10, "vibration_us": 300},
    )
    profile = np.log(sf.simulate.psf(recipe)["clsm"].sel(z=0)).differentiate("x")
    data = sf.correlate(sf.simulate.scan(recipe), curve_us=2000, dead_time_ns=0, gate_ns=0)
    assert sf.fit_decay(data, 1, resamples=0).times_us[0] == pytest.approx(300, rel=0.15)
    found = data["g_cross"].sel(log_delay=slice(0, 30)).mean()
    assert float(found) == pytest.approx((10 * profile.interp(x=200).item()) ** 2, rel=0.2)


def test_a_square_array_is_written_and_read_back(tmp_path):
    recipe = sf.simulate.recipe("bead", pixels=(20, 24), detector={"layout": "square"})
    scan = sf.read(sf.simulate.write(tmp_path, recipe))
    result = sf.reconstruct(scan, restore=False)
    assert scan.layout.name == "5 × 5 square" and "detector 13" in result.warnings
    made = sf.simulate.scan(recipe)
    np.testing.assert_array_equal(result["counts"], sf.correlate(made)["counts"])
    assert abs(result["shift"] - made.truth["shift"].values)[result["used"]].max() < 10


def test_an_aperture_that_changes_nothing_is_named(caplog):
    sf.simulate.recipe(sf.simulate.recipe(optics={"numerical_aperture": 1.2, "ideal": True}))
    assert not caplog.text
    sf.simulate.recipe(optics={"numerical_aperture": 1.2})
    assert "numerical_aperture changes nothing" in caplog.text
