"""Eq. 1 as a labelled array, and the translation of images, against the plain reference."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import xarray as xr

import sofism_lib as sf
from sofism_lib import reference
from sofism_lib.correlation import pairs
from sofism_lib.scan import Block

DETECTORS = [5, 6, 10, 11, 16]
HOW = {"method": "paper", "detectors": DETECTORS, "curve_us": 40}


def assert_close(found, expected, tolerance=1e-6):
    found, expected = xr.align(found, expected, join="exact")
    assert set(found.dims) == set(expected.dims) and abs(expected).max() > 0
    assert abs(found.variable - expected.variable).max() <= tolerance * abs(expected).max()


def by_the_reference(scan, trims_ps, cutoff_hz):
    """Return C_ij as (repeat, y, x, delay, i, j)."""
    found = {}
    for block in scan.blocks:
        photons = reference.gate(block.load())
        for repeat, pixel, start_ps in zip(block.repeat, block.pixel, block.start_ps, strict=True):
            span = start_ps + trims_ps[0], start_ps + scan.dwell_ps - trims_ps[1]
            counts = reference.bin_counts(photons, *span, scan.layout.ids).sel(detector=DETECTORS)
            raw = reference.correlate(reference.highpass(counts, cutoff_hz), HOW["curve_us"])
            found[repeat, pixel] = reference.correct_dead_time(raw, counts.mean("time") / 2.5e-6)
    dwells = [found[key] for key in sorted(found)]
    values = np.reshape(dwells, (scan.repeats, *scan.shape, *dwells[0].shape))
    return xr.DataArray(values, dwells[0].coords, ("repeat", "y", "x", *dwells[0].dims))


@pytest.fixture(scope="module")
def scan():
    return sf.simulate.scan(pixels=(5, 7), repeats=3, dwell_ms=3, step_nm=80, seed=2)


@pytest.fixture(scope="module")
def C(scan):
    return sf.pair_correlations(scan, **HOW)


@pytest.mark.parametrize("point", [False, True])
def test_each_value_is_the_references(scan, point):
    scan = sf.simulate.scan("af647_sparse", repeats=6, dwell_ms=20) if point else scan
    plain = by_the_reference(scan, *(((0, 0), 0) if point else ((300_000_000, 100_000_000), 250)))
    each = sf.pair_correlations(scan, by_repeat=True, **HOW)
    assert each.dims == ("repeat", "y", "x", "pair", "delay") and (each.i < each.j).all()
    i, j = (xr.DataArray(each[name].values, dims="pair") for name in "ij")
    expected = plain.sel(i=i, j=j, drop=True) + plain.sel(i=j, j=i, drop=True)
    assert_close(each, expected)
    assert_close(sf.pair_correlations(scan, **HOW), expected.mean("repeat"))


def test_three_lines_give_the_references_image(scan, C):
    plain = reference.reconstruct(scan, DETECTORS, 300, max_delay_us=40)
    midpoint = (plain["shift"].sel(detector=C.i) + plain["shift"].sel(detector=C.j)) / 2
    image = sf.imaging.translate(C, -midpoint).sel(delay=slice(2.5, 40)).sum(["pair", "delay"])
    assert_close(image, plain["sofism"])


def test_it_leaves_out_the_detectors_that_correlate_does():
    scan = sf.simulate.scan(pixels=(20, 24), repeats=1, dwell_ms=2, detector={"hot_hz": 30_000})
    data, C = sf.correlate(scan, curve_us=20), sf.pair_correlations(scan, curve_us=20)
    assert {*C.i.values, *C.j.values} == set(data.detector[data.used].values) - {13}
    assert_close(C.astype(float).sum(["y", "x", "pair"]), data["correlation"])


@pytest.mark.parametrize("edges_us", [[0, 40], [-1, 0, 2.5, 11, 40], [6, 7.5, 30]])
def test_delays_are_summed_as_xarray_would(scan, C, edges_us):
    summed = sf.pair_correlations(scan, delay_edges_us=edges_us, **HOW)
    assert (
        summed.delay.values.tolist()
        == C.delay.groupby_bins("delay", edges_us).max().values.tolist()
    )
    expected = C.groupby_bins("delay", edges_us).sum().transpose(..., "delay_bins")
    np.testing.assert_allclose(summed, expected, atol=1e-6 * float(abs(expected).max()))


def test_auto_sums_only_as_much_as_it_must(scan, C, monkeypatch):
    xr.testing.assert_identical(sf.pair_correlations(scan, delay_edges_us="auto", **HOW), C)
    monkeypatch.setattr(pairs, "_AUTO_BYTES", C.nbytes / 2)
    summed = sf.pair_correlations(scan, delay_edges_us="auto", **HOW)
    assert summed.nbytes <= C.nbytes / 2 and summed.delay.values[[0, -1]].tolist() == [0, 40]
    assert_close(summed.cumsum("delay"), C.cumsum("delay").sel(delay=summed.delay))


def test_a_missing_dwell_leaves_the_mean_as_it_is(scan):
    *whole, last = scan.blocks
    cut = Block(last.repeat[:-4], last.pixel[:-4], last.start_ps[:-4], last.load)
    stopped = replace(scan, blocks=(*whole, cut))
    each, mean = (sf.pair_correlations(stopped, by_repeat=apart, **HOW) for apart in (True, False))
    assert_close(each.mean("repeat"), mean)
    assert_close(mean[-1, -4:], sf.pair_correlations(scan.part(repeats="0-1"), **HOW)[-1, -4:])


@pytest.mark.parametrize("recipe", [{"repeats": 30}, {"repeats": 2, "dwell_ms": 0.5}])
def test_a_continuous_scan_gives_the_image_that_is_formed_along_lines(recipe):
    scan = sf.simulate.scan("commercial_confocal", pixels=(9, 14), **recipe)
    data = sf.correlate(scan, beam="swept", detectors=DETECTORS)
    C = sf.pair_correlations(scan, beam="swept", detectors=DETECTORS, curve_us=12)
    shift = scan.truth["shift"]
    moved = sf.imaging.translate(C, -(shift.sel(detector=C.i) + shift.sel(detector=C.j)) / 2)
    for last_us in C.delay.values[[1, -1]]:
        image = sf.imaging.form_images(scan, data, shift, last_us)["sofism"]
        assert_close(moved.sel(delay=slice(0, last_us)).sum(["pair", "delay"]), image, 1e-5)
    late = sf.pair_correlations(scan, beam="swept", detectors=DETECTORS, delay_edges_us=[5, 12])
    assert_close(late.sum("delay"), C.sel(delay=slice(5.01, 12)).sum("delay"), 1e-5)


def test_an_array_too_large_is_refused_before_any_photon_is_read(scan, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=30_000))
    unread = replace(scan, blocks=tuple(replace(block, load=None) for block in scan.blocks))
    with pytest.raises(sf.InputError, match="of memory are free. Sum delays with delay_edges_us"):
        sf.pair_correlations(unread, **HOW)
    assert sf.pair_correlations(scan, delay_edges_us=[0, 40], **HOW).sizes["delay"] == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delay_edges_us": [40]}, "two or more rising"),
        ({"delay_edges_us": [40, 10]}, "two or more rising"),
        ({"delay_edges_us": "log"}, "two or more rising"),
        ({"delay_edges_us": [0, 1, 10]}, "no delay lies above 0 and up to 1 µs"),
        ({"delay_edges_us": [0, 5000]}, "shorter than the trimmed dwell"),
        ({"detectors": [11]}, "one detector alone"),
        ({"beam": "swept", "by_repeat": True}, "by_repeat cannot"),
        ({"bufer": "pbs"}, "unknown key"),
    ],
)
def test_what_cannot_be_done_is_refused(scan, changes, message):
    with pytest.raises(sf.InputError, match=message):
        sf.pair_correlations(scan, **changes)


@pytest.fixture
def stack():
    rng = np.random.default_rng(0)
    grid = {"colour": ["red", "blue", "green"], "y": 40.0 * np.arange(6), "x": 70.0 * np.arange(9)}
    by = xr.DataArray(rng.normal(0, 90, (3, 2)), {"colour": grid["colour"], "axis": ["y", "x"]})
    return xr.DataArray(rng.random((3, 6, 9)), grid), by


def test_translate_is_the_references_move_whatever_the_order_in_memory(stack):
    images, by = stack
    moved = [reference.move(one, -vector) for one, vector in zip(images, by, strict=True)]
    expected = xr.concat(moved, "colour").transpose(*images.dims)
    assert_close(sf.imaging.translate(images, by), expected, 1e-12)
    scrambled = images.isel(y=slice(None, None, -1), colour=[2, 0]).transpose("x", "colour", "y")
    found = sf.imaging.translate(scrambled, by.sel(axis=["x", "y"]).T)
    assert found.dims == scrambled.dims
    assert_close(found, expected.reindex_like(scrambled), 1e-12)


def test_translate_broadcasts_either_way(stack):
    images, by = stack
    one_image = sf.imaging.translate(images.sel(colour="red", drop=True), by)
    one_vector = sf.imaging.translate(images, by.sel(colour="blue", drop=True))
    assert_close(one_image.sel(colour="blue"), one_vector.sel(colour="red"), 1e-12)


def test_translate_refuses_vectors_that_do_not_fit(stack):
    images, by = stack
    for wrong, message in (
        (by[:2], "no vector for colour green"),
        (by[:2].drop_vars("colour"), "2 vectors along colour"),
        (by * np.nan, "not a finite number"),
        (by.rename(axis="direction"), "need .'axis'."),
    ):
        with pytest.raises(sf.InputError, match=message):
            sf.imaging.translate(images, wrong)
