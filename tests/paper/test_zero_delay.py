"""The other reading of the paper: sums that begin at zero delay."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import sofism_lib as sf

HOW = {"method": "paper", "bin_us": 20, "max_delay_us": 60, "gate_ns": 0, "dead_time_ns": 0}


@pytest.fixture(scope="module")
def scan():
    return sf.simulate.scan("filament", pixels=(10, 26), repeats=2, faults=False)


def test_the_image_the_metrics_and_the_truth_all_gain_zero_delay(scan):
    without, kept = (sf.reconstruct(scan, **HOW, zero_delay=keep) for keep in (False, True))
    curve = kept["correlation"].values
    gain = curve[:4].sum() / curve[1:4].sum()
    assert gain > 1.5 and kept["delay_weight"].values[:5].tolist() == [1, 1, 1, 1, 0]
    assert float(kept["pair_signal"].sum() / without["pair_signal"].sum()) == pytest.approx(gain)

    on_mask = sf.measure.stability(scan, kept, kept["shift"])["sofism"].sel(bin_us=20, max_delay=60)
    image = kept["sofism"].sel(y=on_mask["y"], x=on_mask["x"])
    np.testing.assert_allclose(on_mask, image, atol=1e-4 * float(image.max()))

    means = [sf.simulate.expected(scan, like=one)["sofism"].sum() for one in (kept, without)]
    assert float(means[0] / means[1]) == pytest.approx(gain, rel=0.03)
    assert "crosstalk enters the image" in kept.attrs["warnings"]


def test_it_is_refused_where_it_would_be_ignored(scan):
    swept = sf.simulate.scan("commercial_confocal", pixels=(8, 12), repeats=20)
    data = sf.correlate(scan, zero_delay=True)
    shift = sf.imaging.measure_shifts(data)
    for call in (
        lambda: sf.reconstruct(swept, zero_delay=True),
        lambda: sf.reconstruct(scan, zero_delay=True, order=3),
        lambda: sf.imaging.form_images(scan, data, shift, 20, order=3),
    ):
        with pytest.raises(sf.InputError, match="zero_delay"):
            call()


def test_a_weight_of_a_half_counts_each_photon_pair_once():
    # Two photons in one bin are one pair, and so are two photons one bin apart.
    def image(second_bin, **how):
        counts = np.zeros((1, 2, 4000, 2), int)
        counts[:, :, 100, 0] = counts[:, :, second_bin, 1] = 1
        scan = sf.from_binned(xr.DataArray(counts, dims=("y", "x", "time", "detector")), bin_us=20)
        data = sf.correlate(scan, **HOW | how, highpass_hz=0, trim_start_us=0, trim_end_us=0)
        shift = sf.imaging.measure_shifts(data)
        return float(sf.imaging.form_images(scan, data, shift, 20)["sofism"].sum())

    once = image(101)
    assert image(100, zero_delay_weight=0.5) == pytest.approx(once, rel=0.01)
    assert image(100, zero_delay=True) == pytest.approx(2 * once, rel=0.01)


def test_the_weight_reaches_the_image_the_metrics_and_the_truth(scan):
    none, half, whole = (sf.reconstruct(scan, **HOW, zero_delay_weight=w) for w in (0, 0.5, 1))
    assert half["delay_weight"].values[:2].tolist() == [0.5, 1]
    assert whole["sofism"].equals(sf.reconstruct(scan, **HOW, zero_delay=True)["sofism"])
    for image in (
        lambda one: one["sofism"],
        lambda one: sf.simulate.expected(scan, like=one)["sofism"],
        lambda one: sf.measure.stability(scan, one, one["shift"])["sofism"],
    ):
        between = (image(none) + image(whole)) / 2
        np.testing.assert_allclose(image(half), between, atol=1e-5 * float(between.max()))
        assert image(whole).sum() > 1.05 * image(none).sum()


def test_a_flag_wins_over_the_other_spelling_in_scan_toml(scan):
    for stored, given, weight in (
        ({"zero_delay_weight": 0.5}, {"zero_delay": False}, 0),
        ({"zero_delay": True}, {"zero_delay_weight": 0.5}, 0.5),
    ):
        result = sf.reconstruct(replace(scan, defaults=stored), **HOW | given)
        assert result["delay_weight"][0] == weight
