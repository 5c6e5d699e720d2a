"""G(τ), against a closed form, and against its definition on real files."""

import numpy as np
import pytest
import xarray as xr

import sofism_lib as sf
from sofism_lib._engine.curves import _log_edges

PLAIN = {"gate_ns": 0, "dead_time_ns": 0}


def telegraph(random, bins, time_bins):
    """On for half of the time, so G = exp(-τ / time)."""
    flips = random.uniform(size=bins) < (1 - np.exp(-1 / time_bins)) / 2
    return (np.cumsum(flips) + random.integers(2)) % 2


def point(rates, random):
    counts = xr.DataArray(random.poisson(rates[:, None] * [0.3, 0.5]), dims=("time", "detector"))
    return sf.from_binned(counts, bin_us=1, segment_ms=2)


def test_a_telegraph_has_its_closed_form_and_honest_errors():
    # Its 50 µs are slow enough for a segment's own mean to take 0.05 off the curve.
    scores = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        data = sf.correlate(
            point(telegraph(random, 150_000, 50), random), bin_us=1, curve_us=200, **PLAIN
        )
        expected = np.exp(-data["log_delay"] / 50)
        scores += [
            (data[name] - expected) / data[f"{name}_error"] for name in ("g_cross", "g_auto")
        ]
    assert abs(np.mean(scores)) < 0.5 and np.std(scores) == pytest.approx(1, abs=0.2)
    assert data["log_delay"][:4].values.tolist() == [1, 2, 3, 4] and data.sizes["log_delay"] < 50


def test_a_scan_is_normalised_pixel_by_pixel_within_its_mask():
    random = np.random.default_rng(0)
    light = telegraph(random, 6 * 10 * 4000, 4).reshape(6, 10, -1) * random.uniform(
        0, 1, (6, 10, 1)
    )
    light[:, 5:] = 0.5  # steady
    counts = xr.DataArray(
        random.poisson(light[..., None] * [1, 2]), dims=("y", "x", "time", "detector")
    )
    scan = sf.from_binned(counts, bin_us=2.5)
    left = xr.DataArray(np.arange(10) < 5, dims="x")
    for mask, height in ((left, 1), (~left, 0)):
        data = sf.correlate(scan, mask=mask, curve_us=50, highpass_hz=0, **PLAIN)
        for name in ("g_cross", "g_auto"):
            np.testing.assert_allclose(
                data[name], height * np.exp(-data["log_delay"] / 10), atol=0.03
            )


@pytest.mark.parametrize("file", ["picoharp_t2.ptu", "hydraharp_t3.ptu", "hydraharp_t2.ptu"])
def test_real_files_follow_the_definition_on_the_whole_trace(real_data, file):
    scan = sf.read(real_data / "point" / file)
    data = sf.correlate(scan, bin_us=10, curve_us=2000, **PLAIN)
    trace = sf.correlation.traces(scan, bin_us=10, **PLAIN).values.astype(float)
    trace = trace.reshape(-1, trace.shape[-1])
    mean = trace.mean(0)
    delta, edges = trace - mean, _log_edges(200)
    name, pairs = "g_cross", 1 - np.eye(mean.size)
    if mean.size == 1:
        name, pairs = "g_auto", np.ones((1, 1))
    for n in (0, 10, 25, edges.size - 2):
        lags = range(edges[n], edges[n + 1])
        products = np.mean([delta[:-k].T @ delta[k:] / (len(delta) - k) for k in lags], 0)
        expected = (products * pairs).sum() / (mean @ pairs @ mean)
        assert abs(data[name][n] - expected) < data[f"{name}_error"][n]


def test_the_csv_holds_seconds_and_errors_where_pycorrfit_looks(tmp_path):
    random = np.random.default_rng(0)
    data = sf.correlate(point(telegraph(random, 20_000, 5), random), bin_us=1, curve_us=100)
    sf.save(data, tmp_path)
    table = np.loadtxt(tmp_path / "g_cross.csv", delimiter=",")
    expected = [data["log_delay"] / 1e6, data["g_cross"], data["g_cross_error"]]
    np.testing.assert_allclose(table.T[[0, 1, 4]], expected)
    assert "# Type AC/CC: Autocorrelation" in (tmp_path / "g_auto.csv").read_text(encoding="utf-8")


def test_the_csv_is_not_taken_for_photons(real_data, tmp_path):
    (tmp_path / "point.ptu").write_bytes((real_data / "point/hydraharp_t3.ptu").read_bytes())
    before = sf.read(tmp_path)
    sf.save(sf.correlate(before), tmp_path)
    assert sf.read(tmp_path).inputs == before.inputs
