"""With `input_path`, each notebook simulates nothing, and computes what the library does."""

from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import xarray as xr

import sofism_lib as sf


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    home = tmp_path_factory.mktemp("files")
    line = {"recipe": "filament", "pixels": (14, 30), "repeats": 2}
    optics = {"clsm_fwhm_nm": 451}
    sf.simulate.write(home / "line", **line, optics=optics, dye={"times_us": [8.5, 115]})
    sf.simulate.write(home / "pbs", **line, optics=optics, buffer="pbs")
    pair = {"distances_nm": [300], "angle_deg": 80}
    sf.simulate.write(home / "pair", "line_pairs", pixels=(10, 28), repeats=4, sample=pair)
    sf.simulate.write(home / "parked", "af647_sparse", repeats=150)
    sf.simulate.write(home / "bead", "bead", pixels=(30, 32), dwell_ms=2, optics=optics)
    return SimpleNamespace(**{folder.name: str(folder) for folder in home.iterdir()})


@pytest.fixture
def run(files, run_cells, monkeypatch):
    monkeypatch.setattr(sf.simulate, "scan", lambda *_, **__: pytest.fail("it simulated"))

    def run(notebook, **parameters):
        run.names, rows = run_cells(notebook, **parameters)
        run.errors = rows["error"]
        assert set(rows["kind"]) == {"measured"} and rows["truth"].isna().all()
        return rows["value"]

    return run


def assert_close(found, expected, tolerance=1e-5):
    found, expected = xr.align(found.transpose(*expected.dims), expected, join="exact")
    assert (found.isnull() == expected.isnull()).all()
    assert abs(found - expected).max() < tolerance * abs(expected).max()


def times_of(fit):
    return sorted(value for name, value in fit.best_values.items() if name.startswith("tau"))


def test_sparse_emitters_writes_out_what_the_library_computes(run, files):
    found, own = run("sparse_emitters", input_path=files.parked), run.names
    assert_close(own.cross, own.data["correlation"][1:])
    np.testing.assert_allclose(own.by_hand.mean("repeat"), own.pair[own.lags], atol=1e-8)
    assert own.trace.sum() == own.data["counts"][own.data["used"]].sum()
    for name, data, how in (
        ("sum", own.data, {"components": 3, "curve": "sum"}),
        ("before", own.data, {"max_delay_us": 500}),
        ("after", own.filtered, {}),
        ("with an offset", own.filtered, {"offset": True}),
    ):
        theirs = sf.paper.fit(data, resamples=0, **how).found
        assert times_of(own.fits[name]) == pytest.approx(theirs.times_us, rel=0.01), name
    assert found["τ2, parked, plain fit after the filter"] == pytest.approx(
        times_of(own.fits["after"])[1], rel=1e-6
    )


def test_sparse_emitters_takes_the_strongest_of_real_point_files(run, real_data):
    paths = {name: real_data / "point" / f"{name}.ptu" for name in ("hydraharp_t3", "picoharp_t2")}
    found = run("sparse_emitters", input_path=paths, gate_ns=0)
    # From a dense computation with no dead-time correction, which adds 0.6 %.
    assert 72 * found["Mean cross-correlation to 180 µs, picoharp_t2"] == pytest.approx(
        0.4034, 0.015
    )


def test_scan_correlations(run, files):
    found = run("scan_correlations", input_path=files.line)
    assert found["τ2, scan, filter-aware fit"] == pytest.approx(115, rel=0.2)
    own, hows = run.names, ({}, {"offset": True}, {"model": "filtered"})
    for (name, fit), how in zip(own.fits.items(), hows, strict=True):
        theirs = sf.fit_decay(own.data, **{"model": "plain"} | how, equal_weights=True)
        assert times_of(fit) == pytest.approx(theirs.times_us, rel=0.002)
        assert run.errors[f"τ2, scan, {name}"] == pytest.approx(theirs.time_errors_us[1], rel=0.02)
    filtered = sf.correlation.traces(own.scan, (own.row, own.column), filtered=True)
    assert_close(own.delta, filtered.sel(detector=own.data["used"]).sum("detector"))


def test_binning_stability(run, files):
    found = run("binning_stability", input_path=files.pair, bins_us=[2.5, 50])
    assert found["Best bin by S_pair"] == 2.5
    assert "Best bin by true SNR" not in found
    own = run.names
    theirs = sf.measure.stability(own.scan, own.data, own.shift, [2.5, 50]).rename(
        max_delay="delay"
    )
    assert_close(own.metrics["S_pair"].sel(zero_weight=0), theirs["s_pair"], 1e-4)
    assert_close(own.metrics["S_rep"].sel(zero_weight=0), theirs["s_rep"], 1e-4)
    half = sf.reconstruct(own.scan, method="paper", zero_delay_weight=0.5, max_delay_us=100)
    image = own.image.sel(bin_us=2.5, zero_weight=0.5, delay=100)
    assert_close(image, half["sofism"].isel(own.inside))


def test_buffer_comparison_reads_buffer_and_power_from_labels(run, files):
    labelled = {"$\\mea$, 3 µW": files.line, "PBS": files.pbs}
    found = run("buffer_comparison", input_path=labelled)
    assert found["τ slow, $\\mea$, filter-aware fit"] == pytest.approx(115, rel=0.2)
    assert np.isnan(found["τ slow, PBS, filter-aware fit"])
    strong, weak = (found[f"Mean cross-correlation on features, {label}"] for label in labelled)
    assert abs(weak) < 0.1 * strong
    label, own = next(iter(labelled)), run.names
    theirs = sf.paper.fit(own.results[label], resamples=0).found.times_us
    assert own.table.loc[label, ["fast", "slow"]].tolist() == pytest.approx(theirs, rel=0.002)


def test_other_dyes(run, files):
    found = run("other_dyes", input_path={"red": files.line, "steady": files.pbs})
    assert found["Signal-to-noise ratio, red"] > 3 > 1 > found["Signal-to-noise ratio, steady"]
    assert found["Signal-to-noise ratio, red"] == pytest.approx(run.names.results["red"].snr, 1e-5)


def test_each_cell_of_cell_sofism_can_be_run_twice(run, files):
    found = run("cell_sofism", times=2, input_path=files.line, coarse_path=files.bead)
    assert found["The background is weaker in SOFISM"] == 1
    assert found["SOFISM separates features that ISM does not"] == 0  # there is only one filament


@pytest.mark.parametrize("changes", [{}, {"zero_delay": True}, {"zero_delay_weight": 0.5}])
def test_cell_sofism_writes_out_what_the_library_computes(run, files, changes):
    how = {"psf_fwhm_nm": 320.0, "epsilon": 0.4, "bin_us": 5.0} | changes
    run("cell_sofism", input_path=files.pair, **how)
    own, theirs = run.names, sf.reconstruct(sf.read(files.pair), method="paper", **how)
    for name in ("ism", "sofism", "sofism_fr"):
        assert_close(own.images[name], theirs[name])
    dips = sf.paper.dips(sf.paper.reweighted(theirs, own.psf, 0.4), own.line.section)
    for name in dips:
        assert own.dips.loc[name].tolist() == pytest.approx(dips[name][:2], abs=1e-3)


def test_cell_sofism_takes_a_continuous_scan(run, tmp_path):
    sf.simulate.write(tmp_path / "fast", "commercial_confocal", pixels=(16, 24), repeats=40)
    run("cell_sofism", input_path=tmp_path / "fast")
    assert run.names.data.beam == "swept"
    assert_close(run.names.images["sofism"], run.names.data["sofism"], 1e-4)


def test_pixel_reassignment_writes_out_what_the_library_computes(run, files):
    run("pixel_reassignment", input_path=files.bead)
    own = run.names
    theirs = sf.imaging.measure_shifts(own.data, "paper")[own.used]
    assert abs(own.shift[own.used] - theirs).max() < 0.011 * 50  # one step of the fine search
    ism = sf.imaging.reassign(own.data, own.shift)[own.used].sum("detector")
    assert_close(own.images["ism"], ism)


def test_crosstalk(run, files):
    found = run("crosstalk", input_path=files.parked)
    # The recipe's 0.25 %, less what the rim's missing neighbours would have got.
    assert 0.15 < found["Crosstalk pairs for each photon"] < 0.28
    theirs = sf.paper.gap_peak(run.names.before)
    assert_close(run.names.accidental, theirs.accidental)
    assert run.names.reach_ns == theirs.reach_ns


def test_pixel_reassignment_takes_a_real_stack_of_images(run, real_data, tmp_path):
    stack = tifffile.imread(real_data / "airyscan" / "celegans_elements.tif")
    tifffile.imwrite(tmp_path / "ring.tif", stack[:7, 80:240, 60:260], photometric="minisblack")
    found = run("pixel_reassignment", input_path=tmp_path / "ring.tif", detector=1)
    assert 0.3 < np.hypot(*(found[f"Shift of detector 1 along {axis}"] for axis in "yx")) < 2


def test_resolution(run, files):
    found = run("resolution", input_path=files.line, bead_path=files.bead)
    assert found["FWHM of the ISM PSF, from the bead"] == pytest.approx(found["FWHM, ISM"], rel=0.1)
    assert found["FWHM, CLSM"] == pytest.approx(451, rel=0.05)
    assert found["Total gain, SOFISM"] == pytest.approx(1.86, rel=0.12)
    assert found["Undershoot, Reweighted SOFISM"] > 0
    own = run.names
    for table, flat in ((own.widths, False), (own.above_background, True)):
        theirs = sf.paper.widths(own.images, own.sections, flat=flat)["fwhm_nm"]
        np.testing.assert_allclose(table, theirs, rtol=1e-9)


@pytest.mark.parametrize(
    ("notebook", "kind", "parameters", "message"),
    [
        ("sparse_emitters", "line", {}, "needs a point measurement"),
        ("cell_sofism", "line", {"epsilon": 0}, "epsilon = 0 is not allowed"),
        ("cell_sofism", "parked", {}, "needs a scan"),
        ("cell_sofism", "line", {"section_nm": [0, 0, 0, 9e3]}, "no line in the image"),
        ("pixel_reassignment", "line", {"detector": 40}, "no detector 40"),
    ],
)
def test_a_wrong_input_is_refused_with_its_cause(run, files, notebook, kind, parameters, message):
    with pytest.raises(sf.InputError, match=message):
        run(notebook, input_path=getattr(files, kind), **parameters)


def test_two_detectors_are_too_few_for_the_stability_metric(run, real_data):
    with pytest.raises(sf.InputError, match="five detectors"):
        run("binning_stability", input_path=real_data / "beads" / "beads.ptu")


def test_labelled_paths_are_refused_where_one_scan_is_read(run, files):
    with pytest.raises(sf.InputError, match="without labels"):
        run("cell_sofism", input_path={files.pbs: files.line})
