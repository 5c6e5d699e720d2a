"""Each stage of the virtual microscope against a closed form."""

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, stats

import sofism_lib as sf
from sofism_lib.simulate import dyes

sim = sf.simulate
STEADY = {"times_us": []}


def points(*places):
    return {"kind": "points", "points_nm": places}


def parked(places=((0, 0),), rate_khz=200, dye=STEADY, **overrides):
    """Emitters under a parked beam with no faults. A bright one at the centre gives `rate_khz`."""
    dye = {"brightness_khz_per_uw": rate_khz / 3, "saturation_uw": 1e9} | dye
    settings = {"pixels": (1, 1), "repeats": 10, "dwell_ms": 100, "faults": False} | overrides
    return sim.scan("filament", sample=points(*places), dye=dye, **settings)


def stream(scan):
    return map(np.concatenate, zip(*(block.load() for block in scan.blocks), strict=True))


def trace(scan, bin_us):
    time, _ = stream(scan)
    bins = round(scan.repeats * scan.dwell_ms * 1e3 / bin_us)
    return np.bincount(time // round(bin_us * 1e6), minlength=bins)


def counts(scan):
    """Photons as (repeat, detector, y, x)."""
    images = np.zeros((scan.repeats, 23, np.prod(scan.shape)))
    for block in scan.blocks:
        time, detector = block.load()
        dwell = np.searchsorted(block.start_ps, time, "right") - 1
        inside = (dwell >= 0) & (time - block.start_ps[dwell] < scan.dwell_ps)
        where = block.repeat[dwell[inside]], detector[inside], block.pixel[dwell[inside]]
        np.add.at(images, where, 1)
    return images.reshape(scan.repeats, 23, *scan.shape)


def centroids(images, step_nm):
    places = np.indices(images.shape[-2:]) * step_nm
    return np.einsum("...yx,ayx->...a", images, places) / images.sum((-2, -1))[..., None]


def poisson_light(rate_hz, seconds):
    rng = np.random.default_rng(1)
    return rng.integers(0, round(seconds * 1e12), rng.poisson(rate_hz * seconds))


def test_the_rate_matrix_has_the_stated_times_and_the_truths_curve():
    recipe = sim.recipe("af647_sparse", repeats=1, dye={"times_us": [16, 170, 915]})
    into, out = dyes.switching_hz(recipe)
    rates = np.diag(np.r_[-into.sum(), -out])
    rates[0, 1:], rates[1:, 0] = into, out
    assert into.min() > 0 and out.min() > 0
    np.testing.assert_allclose(-1e6 / np.sort(linalg.eigvals(rates).real)[:3], [16, 170, 915])
    truth = sim.scan(recipe).truth
    for delay_us in (0, 10, 300, 2000):
        still_on = linalg.expm(rates * delay_us / 1e6)[0, 0]
        assert truth.correlation.sel(delay=delay_us) == pytest.approx(still_on / 0.45 - 1)


def test_a_blinking_trace_has_the_markov_correlation():
    bright = sim.blinking(duration_ms=3000, sample_us=5, dye={"times_us": [8.5, 115]})
    bright = bright.values.astype(float)
    assert bright.mean() == pytest.approx(0.4, abs=0.01)
    for lag in (1, 4, 20, 80):
        exact = 0.75 * (np.exp(-5 * lag / 8.5) + np.exp(-5 * lag / 115))
        found = np.mean(bright[lag:] * bright[:-lag]) / bright.mean() ** 2 - 1
        assert found == pytest.approx(exact, abs=0.04)


@pytest.mark.parametrize(("rate_khz", "on"), [(200, 0.2), (500, 0.7)])
def test_photons_have_the_markov_correlation(rate_khz, on):
    dye = {"times_us": [5, 40, 150], "weights": [2, 1, 1], "on_fraction": on}
    found = trace(parked(rate_khz=rate_khz, dye=dye, repeats=80), 2)
    assert found.mean() == pytest.approx(rate_khz * 2e-3 * on, rel=0.02)
    x = 2 / np.array([5, 40, 150])
    for lag in (1, 3, 15, 60):
        exact = np.exp(-lag * x) * 2 * (np.cosh(x) - 1) / x**2 @ [0.5, 0.25, 0.25]
        measured = np.mean(found[lag:] * found[:-lag]) / found.mean() ** 2 - 1
        assert measured / (1 / on - 1) == pytest.approx(exact, abs=0.025)


def test_a_dwell_opens_in_the_steady_state():
    dye = {"times_us": [500], "on_fraction": 0.25}
    found = trace(parked(dye=dye, dwell_ms=0.1, repeats=20_000), 10).reshape(-1, 10)
    np.testing.assert_allclose(found.mean(axis=0), 0.5, rtol=0.05)


def test_a_steady_emitter_gives_poisson_counts():
    found = trace(parked(), 10)
    histogram = np.bincount(np.minimum(found, 8))
    chances = np.r_[stats.poisson.pmf(np.arange(8), 2), stats.poisson.sf(7, 2)]
    assert stats.chisquare(histogram, chances * len(found)).pvalue > 1e-3


def test_brightness_and_switching_follow_their_laws_of_power():
    dye = {"times_us": [8.8, 99], "rate_exponents": [0, 0.37]}
    truth = sim.scan("filament", pixels=(1, 2), buffer="mea0_gloxy5", power_uw=6, dye=dye).truth
    assert truth.brightness == pytest.approx(20e3 * 6 / (1 + 6 / 20))
    np.testing.assert_allclose(truth.kinetic_time, [8.8, 99 / 2**0.37])
    assert truth.on_fraction == pytest.approx(1 / (1 + 3 / 7 * 2**-0.7))


def test_emitters_bleach_with_their_dose():
    dye = STEADY | {"bleach_per_s": 2}
    half_nm = float(parked(repeats=1).truth.fwhm.sel(psf="excitation")) / 2
    for place, power_uw, rate in [((0, 0), 3, 2), ((0, half_nm), 3, 1), ((0, 0), 1.5, 1)]:
        found = trace(parked([place] * 3000, 0.2, dye, power_uw=power_uw), 1e5)
        np.testing.assert_allclose(found / found[0], np.exp(-rate * np.arange(10) / 10), atol=0.03)


def test_bleaching_builds_up_over_neighbouring_pixels_and_repeats():
    sample = points(*[(0, 0)] * 3000)
    dye = STEADY | {"bleach_per_s": 20, "brightness_khz_per_uw": 1}
    grid = {"pixels": (15, 17), "step_nm": 100, "dwell_ms": 1, "repeats": 3}
    scan = sim.scan("filament", faults=False, sample=sample, dye=dye, **grid)
    sigma = float(scan.truth.fwhm.sel(psf="excitation")) / 2.3548
    dose = 20e-3 * 2 * np.pi * (sigma / 100) ** 2
    images = counts(scan).sum(axis=1)
    totals = images.sum(axis=(1, 2))
    np.testing.assert_allclose(totals / totals[0], np.exp(-dose * np.arange(3)), atol=0.03)
    assert images[0, 8:].sum() < 0.85 * images[0, :7].sum()


def test_the_spot_is_a_gaussian_of_80_um_on_discs_of_20_um():
    spot = sim.spot()
    y, x = np.mgrid[-10:10:201j, -10:10:201j]
    disc = np.hypot(y, x) <= 10
    exact = np.array(
        [
            np.exp(-2 * ((y + cy) ** 2 + (x + cx) ** 2) / 40**2)[disc].sum()
            for cy, cx in zip(spot.y.values, spot.x.values, strict=True)
        ]
    )
    np.testing.assert_allclose(spot, exact / exact.sum(), rtol=0.01)
    assert np.hypot(spot.y[12], spot.x[12]) == pytest.approx(23)


def test_the_psf_has_the_stated_width_or_the_diffraction_limit():
    def fwhm(profile):
        right = profile.sel(z=0, method="nearest").sel(x=slice(0, None))
        return 2 * np.interp(-0.5, -right.values, right.x.values)

    assert fwhm(sim.psf(optics={"clsm_fwhm_nm": 451}).clsm) == pytest.approx(451, abs=0.5)
    ideal = sim.psf(optics={"ideal": True, "element_um": 0.01}, dye={"emission_nm": 640})
    for name, gain in {"excitation": 1, "ism": np.sqrt(2), "sofism": 2}.items():
        assert fwhm(ideal[name]) == pytest.approx(0.51 * 640 / 1.4 / gain, rel=2e-3)


def test_defocus_dims_an_emitter_as_a_gaussian_beam_does():
    waist = float(parked(repeats=1).truth.fwhm.sel(psf="excitation")) / 1.1774
    rayleigh = np.pi * waist**2 * 1.515 / 640
    near, far = (counts(parked([(0, 0, z)], 1000))[:, 11].sum() for z in (0, rayleigh))
    assert far / near == pytest.approx(1 / 4, rel=0.02)


def test_parallax_is_half_the_detectors_offset():
    scan = sim.scan(
        "filament",
        pixels=(21, 27),
        step_nm=100,
        repeats=1,
        faults=False,
        sample=points((100, -200)),
        dye=STEADY | {"emission_nm": 640, "brightness_khz_per_uw": 2000},
        optics={"rotation_deg": 90, "element_um": 0.01},
    )
    found = centroids(counts(scan)[0], 100)
    np.testing.assert_allclose(found[11], [1100, 1100], atol=2)
    np.testing.assert_allclose([scan.truth.emitter_y, scan.truth.emitter_x], 1100)
    nm_per_pitch = 23 / 20 * float(scan.truth.fwhm.sel(psf="excitation")) / 2.3548
    offsets = scan.layout.positions[:, ::-1] * [1, -1] * nm_per_pitch
    np.testing.assert_allclose(found - 1100, -offsets / 2, atol=4)
    np.testing.assert_allclose(scan.truth["shift"], -offsets / 2, atol=0.01)


def test_dead_time_is_non_paralyzable():
    light = poisson_light(2e7, 0.01)
    time, _ = sim.detect(light, 3, duration_ms=10, faults=False, detector={"dead_time_ns": 50})
    assert len(time) / 0.01 == pytest.approx(2e7 / (1 + 2e7 * 50e-9), rel=0.005)
    assert np.diff(time).min() >= 50_000


def test_crosstalk_reaches_only_neighbours_at_its_fraction_and_delay():
    light, faults = np.arange(400_000) * 10**7, {"crosstalk": 0.01, "crosstalk_ns": 3}
    faults["dead_time_ns"] = 50
    time, element = sim.detect(light, 11, duration_ms=4000, faults=False, detector=faults)
    neighbour = np.isin(element, [6, 7, 10, 12, 15, 16])
    assert neighbour.sum() / len(light) == pytest.approx(0.01, rel=0.05)
    assert np.mean(time[neighbour] % 10**7) == pytest.approx(3000, rel=0.05)
    # Only an echo's echo gets further.
    assert np.sum(~neighbour & (element != 11)) < 0.01 * neighbour.sum()


def test_afterpulses_follow_the_dead_time_on_the_same_element():
    light, faults = np.arange(400_000) * 10**7, {"afterpulsing": 0.01, "dead_time_ns": 50}
    time, element = sim.detect(light, 4, duration_ms=4000, faults=False, detector=faults)
    late = time[time % 10**7 > 0] % 10**7
    assert set(element) == {4} and late.min() >= 50_000
    assert len(late) / len(light) == pytest.approx(0.01, rel=0.05)
    assert late.mean() == pytest.approx(550_000, rel=0.05)


def test_labels_pair_each_photon_with_its_element():
    grid = {"y": [0, 1, 2], "x": [0, 1, 2, 3]}
    element = xr.DataArray(np.arange(12).reshape(3, 4), grid)
    time_ps = 10**6 * element
    flipped = element.isel(y=slice(None, None, -1))
    for pair in [(time_ps, element.T), (time_ps, flipped), (10**6 * flipped.T, element)]:
        time, found = sim.detect(*pair, duration_ms=1, faults=False)
        assert found.tolist() == (time // 10**6).tolist() == list(range(12))
    with pytest.raises(sf.InputError, match="labels that element lacks"):
        sim.detect(time_ps, element.assign_coords(y=[1, 2, 3]), duration_ms=1)


def test_dark_counts_and_one_hot_pixel():
    scan = sim.scan("af647_sparse", power_uw=0)
    found, rates = counts(scan).sum(axis=(0, 2, 3)), scan.truth.dark_rate.values
    assert np.abs((found - 30 * rates) / np.sqrt(30 * rates)).max() < 4
    assert np.flatnonzero(found > 30 * 50).tolist() == [13]
    assert found[13] / 30 == pytest.approx(3000, rel=0.03)


def test_elements_differ_in_efficiency():
    scan = parked(rate_khz=2000, detector={"efficiency_spread": 0.2})
    found = counts(scan).sum(axis=(0, 2, 3)) / 2e6 / sim.spot().values
    np.testing.assert_allclose(found, scan.truth.efficiency, rtol=0.04)
    assert found.std() == pytest.approx(0.2, rel=0.05)


def test_the_beam_settles_after_each_step_and_flies_back():
    scanner = {"settling_us": 400, "flyback_ms": 2}
    path = sim.beam_path(pixels=(2, 3), dwell_ms=4, duration_ms=99, faults=False, scanner=scanner)
    x = path.x.sel(time=[3995, 4400, 8400, 12_400, 14_400])
    np.testing.assert_allclose(
        x, [0, 50 - 50 / np.e, 100 - 50 / np.e, 100 / np.e, 0.248], atol=0.01
    )
    assert path.y[-1] == pytest.approx(50) and path.time[-1] == 25_995


def test_photons_follow_the_moving_beam():
    settings = {
        "pixels": (3, 4),
        "step_nm": 200,
        "dwell_ms": 2,
        "repeats": 1,
        "faults": False,
        "sample": points((0, 0)),
        "dye": STEADY | {"brightness_khz_per_uw": 20_000, "saturation_uw": 1e9},
        "scanner": {"settling_us": 300, "wobble_hz": 700, "wobble_nm": [60, 30]},
    }
    scan, path = sim.scan("filament", **settings), sim.beam_path(sample_us=1, **settings)
    sigma = float(scan.truth.fwhm.sel(psf="ism")) / 2.3548
    peak = 60 * sim.spot().values[11]
    rate = peak * np.exp(-((path.y - 200) ** 2 + (path.x - 300) ** 2) / (2 * sigma**2))
    exact = rate.values.reshape(-1, 50).sum(axis=1)
    time, element = stream(scan)
    found = np.bincount(time[element == 11] // 50_000_000, minlength=len(exact))
    assert np.mean(((found - exact) ** 2 / exact)[exact > 5]) == pytest.approx(1, abs=0.2)


def test_wobble_has_its_frequency_and_amplitude():
    scanner = {"wobble_hz": 300, "wobble_nm": 10, "wobble_deg": 0}
    path = sim.beam_path("af647_sparse", duration_ms=10, scanner=scanner)
    np.testing.assert_allclose(path.x, 10 * np.sin(2 * np.pi * 300e-6 * path.time), atol=0.01)
    assert np.hypot.reduce(sim.recipe().scanner.wobble_nm[2:]) == pytest.approx(2, abs=0.01)


def test_the_sample_drifts_as_the_truth_says():
    grid = {"pixels": (25, 27), "step_nm": 100, "repeats": 4, "dwell_ms": 2}
    scan = sim.scan("bead", faults=False, scanner={"drift_nm": 100}, **grid)
    found = centroids(counts(scan)[:, 11], 100)
    np.testing.assert_allclose(found - found[0], scan.truth.drift, atol=10)
    np.testing.assert_allclose(np.hypot(*np.diff(scan.truth.drift, axis=0).T), 100)


def test_laser_noise_has_its_size_and_time():
    found = trace(parked(rate_khz=1000, scanner={"laser_noise": 0.3, "laser_noise_us": 50}), 5)
    assert found.mean() == pytest.approx(5, rel=0.01)
    for lag in (1, 10, 30):
        measured = np.mean(found[lag:] * found[:-lag]) / found.mean() ** 2 - 1
        assert measured == pytest.approx(0.09 * np.exp(-lag / 10), abs=0.004)


def test_samples_have_their_shapes():
    line = sim.emitters("filament", sample={"angle_deg": 30})
    np.testing.assert_allclose(line.emitter_y, line.emitter_x * np.tan(np.pi / 6), atol=1e-6)
    assert line.sizes["emitter"] == 24 * 40
    pairs = sim.emitters("line_pairs").emitter_x
    assert np.unique(pairs.round(3)).tolist() == [-1600, -1400, -140, 140, 1300, 1700]
    tube = sim.emitters("filament", sample={"width_nm": 50, "z_nm": 300})
    np.testing.assert_allclose(np.hypot(tube.emitter_x, tube.emitter_z - 300), 25)
    bead = sim.emitters("bead")
    assert 18 < np.sqrt(bead.emitter_x**2 + bead.emitter_y**2 + bead.emitter_z**2).max() <= 20


def test_a_coarse_scan_and_a_region_of_it_show_the_same_cell():
    quick = {"dwell_ms": 0.01, "power_uw": 0.1, "repeats": 1}
    coarse = sim.scan(pixels=(100, 100), step_nm=200, **quick).truth
    centre = coarse.origin.values + (5000, 12_000)
    region = sim.scan(pixels=(21, 31), centre_nm=centre, seed=5, **quick).truth
    seen = coarse.emitter_y.values - 4500 + 1j * (coarse.emitter_x.values - 11_250)
    again = region.emitter_y.values + 1j * region.emitter_x.values
    assert len(again) > 100 and np.abs(again[:, None] - seen).min(axis=1).max() < 1e-6


def test_expected_counts_are_the_mean_of_the_photons():
    faults = {
        "dye": STEADY | {"bleach_per_s": 3},
        "detector": {"dark_hz": 500, "efficiency_spread": 0.1},
        "scanner": {"drift_nm": 60},
        "optics": {"clsm_fwhm_nm": 451},
    }
    scan = sim.scan(pixels=(12, 14), step_nm=100, repeats=3, faults=False, **faults)
    mean = sim.expected(scan, trim_start_us=0, trim_end_us=0)
    found = counts(scan)
    assert np.mean((found.sum(0) - mean.counts) ** 2 / mean.counts) == pytest.approx(1, abs=0.07)
    assert mean.counts_repeats[2] < 0.5 * mean.counts_repeats[0]
    np.testing.assert_allclose(found[:, mean.used].sum((1, 2, 3)), mean.counts_repeats, rtol=0.006)
