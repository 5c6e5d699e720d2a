"""The other reading of the paper: sums that begin at zero delay."""

import numpy as np
import pytest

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
