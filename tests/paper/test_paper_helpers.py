"""Places chosen from planted images, and the truth against a measurement."""

import matplotlib
import numpy as np
import pytest
import xarray as xr

import sofism_lib as sf

Y, X = (xr.DataArray(np.arange(n) * 50.0, dims=axis) for axis, n in (("y", 50), ("x", 70)))


def line(offset_nm, fwhm_nm, angle=0.5):
    """Return a straight filament that passes `offset_nm` from the field's middle."""
    away = (Y - 1225) * np.sin(angle) + (X - 1725) * np.cos(angle) - offset_nm
    image = np.exp(-4 * np.log(2) * (away / fwhm_nm) ** 2)
    return image.assign_coords(y=Y.assign_attrs(units="nm"), x=X.assign_attrs(units="nm"))


def sample(fwhm_nm):
    """Return a lone filament, and a pair 290 nm apart."""
    return line(-800, fwhm_nm) + line(400, fwhm_nm) + line(690, fwhm_nm)


def test_lone_sections_cross_the_lone_filament_squarely():
    images = xr.Dataset({"clsm": sample(450), "ism": sample(350)})
    sections = sf.paper.lone_sections(images, 4)
    widths = [sf.measure.fwhm(section.of(images["ism"])) for section in sections]
    assert widths == pytest.approx([350] * 4, rel=0.01)


def test_the_pair_is_found_on_ism_and_its_dip_has_the_planted_noise():
    rng, scores = np.random.default_rng(0), []
    truth = xr.Dataset({"ism": sample(350), "sofism": sample(245)})
    section = sf.paper.pair_section(truth)
    for _ in range(30):
        noise = xr.DataArray(rng.normal(0, 0.02, (8, 50, 70)), dims=("stretch", "y", "x"))
        parts = (truth / 8 + noise).transpose("stretch", ...)
        images = parts.sum("stretch").assign(ism=truth["ism"])
        images = images.assign({f"{name}_stretches": parts[name] for name in parts})
        dip, error, known, _ = sf.paper.dips(images, section, truth)["sofism"]
        scores.append((dip - known) / error)
    between, peak = 2 * 0.5 ** (290 / 245) ** 2, 1 + 0.5 ** (580 / 245) ** 2
    assert known == pytest.approx(100 * (1 - between / peak), abs=4)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_a_peak_that_is_lost_in_noise_gives_no_dip():
    truth = xr.Dataset({"ism": sample(350), "sofism": sample(245)})
    swing = xr.DataArray([0.2, -0.2] * 4, dims="stretch")  # a standard error of 0.6, on peaks of 1
    images = truth.assign(
        ism_stretches=(truth["ism"] / 8 + swing / 10).transpose("stretch", ...),
        sofism_stretches=(truth["sofism"] / 8 + swing).transpose("stretch", ...),
    )
    found = sf.paper.dips(images, sf.paper.pair_section(truth))
    assert np.isnan(found["sofism"][:2]).all() and np.isfinite(found["ism"][:2]).all()


def test_dips_say_what_they_lack():
    images = xr.Dataset({"ism": sample(350), "sofism": sample(245)})
    section = sf.paper.pair_section(images)
    with pytest.raises(sf.InputError, match="ism_stretches.*bare_dips"):
        sf.paper.dips(images, section)
    found = sf.paper.bare_dips(images, section)
    assert found["ism"] < 0 and found["sofism"] == pytest.approx(26, abs=4)


def test_a_profiles_error_is_the_scatter_between_measurements():
    section, rng = sf.paper.pair_section(xr.Dataset({"ism": sample(350)})), np.random.default_rng(0)
    noise = xr.DataArray(rng.normal(size=(12, 8, 50, 70)), dims=("run", "stretch", "y", "x"))
    runs = (0 * sample(350) + noise).transpose("run", "stretch", ...)
    scatter = np.sqrt(np.mean([section.of(run.sum("stretch")) ** 2 for run in runs]))
    stated = np.sqrt(np.mean([section.error_of(run) ** 2 for run in runs]))
    assert stated == pytest.approx(scatter, rel=0.15)


def test_a_section_covers_its_strip():
    section = sf.paper.Section(np.array([0.0, 0.0]), np.array([300.0, 400.0]), 100)
    y, x = np.transpose([(150, 200), (182, 176), (198, 164), (-3, -4), (303, 404)])
    assert section.covers(y, x).tolist() == [True, True, False, False, False]


def test_widths_and_gains_with_and_without_the_background():
    planted = {"clsm": 400, "ism": 300, "sofism": 200}
    images = xr.Dataset({name: line(0, width) for name, width in planted.items()})
    sections = sf.paper.lone_sections(images, 2)
    hazy = sf.paper.widths(images + 0.3, sections).mean()
    flat = sf.paper.widths(images + 0.3, sections, flat=True).mean()
    assert flat["total_gain"].values == pytest.approx([1, 4 / 3, 2], rel=0.01)
    assert flat["step_gain", "sofism"] == pytest.approx(1.5, rel=0.01)
    assert hazy["fwhm_nm", "ism"] == pytest.approx(300 * np.sqrt(-np.log2(0.35)), rel=0.01)


def test_a_shifts_error_is_split_along_and_across_the_filament():
    coords = {"detector": [0, 1], "axis": ["y", "x"]}
    true = xr.DataArray([[100.0, 0], [0, 100]], coords, list(coords))
    data = xr.Dataset({"clsm": line(0, 300), "used": ("detector", [True, True])}, coords)
    along_nm = 100 * np.array([np.cos(0.5), -np.sin(0.5)])
    found = sf.paper.shift_errors(data, true + along_nm, true)
    assert [found["along"], found["across"]] == pytest.approx([2, 0], abs=0.03)


def test_the_images_of_an_unpicked_cell_are_what_its_photons_give():
    recipe = next(sf.paper.unpicked(pixels=(30, 34), repeats=3, power_uw=5))
    ideal = sf.paper.ideal_images(recipe)
    found = sf.reconstruct(sf.simulate.scan(recipe), method="paper", max_delay_us=180)
    inside = {"y": slice(5, -5), "x": slice(5, -5)}
    for name, least in {"clsm": 0.99, "ism": 0.99, "sofism": 0.9}.items():
        assert xr.corr(ideal[name][inside], found[name][inside]) > least


def test_a_warning_names_its_conditions(caplog):
    def work(dye):
        return sf.correlate(sf.simulate.scan(pixels=(8, 10), repeats=2, dye=dye)).attrs["verdict"]

    verdicts = sf.paper.for_each(work, {"lively": {}, "steady": {"times_us": []}})
    assert verdicts == {"lively": "blinking", "steady": "no blinking"}
    (warning,) = (message for message in caplog.messages if "No significant" in message)
    assert warning.startswith("steady: ")


def test_the_sample_seed_draws_the_cell(tmp_path):
    given = {"input_path": None, "seed": 0, "output_dir": tmp_path, "pixels": (4, 6), "repeats": 1}
    with matplotlib.rc_context():
        usual, other = (sf.paper.Study("nb", given | {"sample_seed": n}) for n in (329, 5))
    assert usual.picked and not other.picked
    same = sf.simulate.scan(pixels=(4, 6), repeats=1, sample={"seed": 5}).truth["emitter_x"]
    assert other.scan().truth["emitter_x"].equals(same)
    assert not usual.scan().truth["emitter_x"].equals(same)


def test_the_region_avoids_both_emptiness_and_a_bright_clump():
    coarse = 0 * line(0, 100)
    coarse[5:15, 45:55], coarse[30:40, 10:20], coarse[35, 15] = 1, 1, 100
    assert sf.paper.choose_region(coarse, (500, 500)) == pytest.approx([500, 2500], abs=50)


def test_the_truth_allows_for_the_gate_and_for_short_shifts():
    scan = sf.simulate.scan(pixels=(24, 30), repeats=2, power_uw=8, seed=1)
    data = sf.correlate(scan, method="paper", gate_ns=30, curve_us=50)
    images = sf.imaging.form_images(scan, data, sf.imaging.measure_shifts(data, "paper"), 50)
    truth = sf.paper.noise_free(scan, data, images)
    lossless = sf.simulate.expected(scan, like=data, max_delay_us=50)
    inside = {"y": slice(4, -4), "x": slice(4, -4)}
    assert images["sofism"][inside].sum() < 0.9 * lossless["sofism"][inside].sum()
    for name, tolerance in (("ism", 0.01), ("sofism", 0.05)):
        assert float(images[name][inside].sum() / truth[name][inside].sum()) == pytest.approx(
            1, abs=tolerance
        )


def test_the_summed_trace_holds_every_photon():
    scan = sf.simulate.scan("af647_sparse", repeats=37, dwell_ms=5)
    data = sf.correlate(scan, method="paper", gate_ns=50)
    trace = sf.paper.summed_trace(scan, data)
    assert trace["repeat"].values.tolist() == list(range(37))
    assert trace.sum() == data["counts"][data["used"].values].sum()


def test_a_dip_stays_within_100_percent_where_an_image_rings():
    section = sf.paper.Section(np.array([1225.0, 1125]), np.array([1225.0, 2325]), 100)
    for heights, dip in (
        ((1, 0.75, 1), 25),
        ((1, -0.5, 1), 100),
        ((1, -0.5, 0.01), 34),
        ((0.01, 1, 1), -99),
    ):
        image = sum(h * line(at, 100, 0) for h, at in zip(heights, (-325, -25, 275), strict=True))
        found = sf.paper.bare_dips(xr.Dataset({"ism": image}), section, [-325, -25, 275])
        assert found["ism"] == pytest.approx(dip, abs=0.1)


def test_the_close_pair_is_the_planted_one_at_the_limit_of_ism():
    sample = {"distances_nm": [180, 255, 400], "spacing_nm": 1500, "angle_deg": 70}
    scan = sf.simulate.scan("line_pairs", sample=sample, pixels=(30, 96), repeats=1, dwell_ms=0.5)
    blank = xr.DataArray(
        np.ones(scan.shape), {axis: scan.coords[axis] for axis in "yx"}, ("y", "x")
    )
    section, places, chosen = sf.paper.close_pair(scan, blank)
    assert places == pytest.approx([-127.5, 0, 127.5], abs=8) and "ground truth" in chosen
    dy, dx = section.end - section.start
    assert np.degrees(np.arctan2(dy, dx)) == pytest.approx(70 - 90, abs=3)
    crossed = section.covers(scan.truth["emitter_y"], scan.truth["emitter_x"])
    assert set(scan.truth["filament"].values[crossed]) == {2, 3}


def test_a_region_is_given_in_the_coarse_scans_image():
    coarse = sf.simulate.scan(**sf.paper.published("fig4")["coarse"] | {"dwell_ms": 0.5})
    centre = sf.paper.field_centre((3200, 3200), 329, (4000, 700))
    assert centre == pytest.approx(coarse.truth["origin"].values + (4000, 700))
