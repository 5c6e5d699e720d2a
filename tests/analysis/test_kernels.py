"""The sparse kernels against the dense equations."""

from itertools import combinations, permutations

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sofism_lib._diagnostics.intensity_spectra import filtered_traces
from sofism_lib._engine.dwell_correlation import (
    Weights,
    pair_curves,
    pair_sums,
    total_curves,
    triple_sums,
)
from sofism_lib._engine.photons import DROPPED, bin_photons, gate
from sofism_lib._engine.plan import Timing
from sofism_lib.correlation.photon_traces import dense_correlation, highpass
from sofism_lib.scan import Photons


def dwells(seed, timing, width, photons):
    """Random dwells with `photons` each: the kernel's input, and the counts by plain NumPy."""
    rng = np.random.default_rng(seed)
    length = timing.trim_ps + timing.bins * timing.bin_ps + 77_777
    start = 10**15 + length * np.arange(len(photons))
    time = np.concatenate(
        [s + np.sort(rng.integers(0, length, n)) for s, n in zip(start, photons, strict=True)]
    )
    detector = rng.integers(0, width, time.size).astype(np.uint8)
    counts = np.zeros((len(start), timing.bins, width))
    for dwell, begin in enumerate(start + timing.trim_ps):
        index = (time - begin) // timing.bin_ps
        inside = (index >= 0) & (index < timing.bins)
        np.add.at(counts[dwell], (index[inside], detector[inside]), 1)
    return bin_photons(Photons(time, detector), start, timing, np.ones(width, bool)), counts


def dead_time_gain(counts, timing):
    load = counts.sum(0) / (timing.bins * timing.bin_ps) * timing.dead_time_ps
    return (1 - np.minimum(load, 0.9)) ** -timing.dead_time_power


def assert_equal_to_peak(found, expected):
    assert np.abs(found - expected).max() <= 1e-6 * np.abs(expected).max() + 1e-13


@st.composite
def cases(draw):
    bins = draw(st.integers(2, 700))
    timing = Timing(
        gate_ps=0,
        trim_ps=draw(st.sampled_from([0, 123_456, 300_000_000])),
        bin_ps=draw(st.sampled_from([333_333, 2_500_000, 10_000_000, 50_000_000])),
        bins=bins,
        delays=draw(st.integers(1, min(bins - 1, 300))),
        highpass_hz=draw(st.sampled_from([0.0, 5.0, 250.0, 900.0])),
        dead_time_ps=draw(st.sampled_from([0.0, 50e3])),
        dead_time_power=draw(st.integers(1, 2)),
    )
    photons = draw(st.lists(st.sampled_from([0, 1, 2, 40, 2000, 30_000]), min_size=1, max_size=3))
    return draw(st.integers(0, 99)), timing, draw(st.sampled_from([2, 3, 18, 21, 45])), photons


PAPER = Timing(0, 300_000_000, 2_500_000, 3840, 72, 250.0, 50e3, 1)


@settings(max_examples=60)
@given(cases())
@example((0, PAPER, 18, [3000, 0, 1, 400_000]))
@example((0, PAPER._replace(delays=200), 19, [3000]))
@example((0, PAPER._replace(delays=960), 2, [300_000]))
@example((0, PAPER._replace(bins=40, delays=10, bin_ps=250_000_000), 2, [200_000]))
def test_kernels_equal_the_dense_equations(case):
    seed, timing, width, photons = case
    binned, counts = dwells(seed, timing, width, photons)
    resolved, totals = pair_curves(binned, timing), total_curves(binned, timing)
    summed = filtered_traces(binned, binned.gain, timing)
    decaying = Weights(timing.delays, ((1.0, 3.4), (0.5, 46.0)))
    sums = {w: pair_sums(binned, timing, w) for w in (Weights(timing.delays), decaying)}
    i, j = np.triu_indices(width, 1)
    for dwell, traces in enumerate(counts):
        gain = dead_time_gain(traces, timing)
        dense = dense_correlation(traces * gain, timing.bin_us, timing.delays, timing.highpass_hz)
        pairs = (dense[:, i, j] + dense[:, j, i]).T
        assert_equal_to_peak(resolved[dwell, :, : timing.delays + 1], pairs)
        assert_equal_to_peak(totals[dwell, 0], pairs.sum(0))
        assert_equal_to_peak(totals[dwell, 1], np.einsum("tii->t", dense))
        filtered = highpass(traces @ gain, timing.bin_us, timing.highpass_hz)
        # These are in 32 bits, so their rounding follows the counts and not what is left of them.
        np.testing.assert_allclose(summed[dwell], filtered, atol=1e-5 * (traces @ gain).max())
        for weights, (values, tally) in sums.items():
            assert_equal_to_peak(values[dwell].sum(1), pairs[:, 1:] @ weights.values(timing.bins))
            assert np.array_equal(tally[dwell].sum(1), traces.sum(0))


@settings(max_examples=25)
@given(cases())
@example((0, PAPER, 18, [3000, 0, 40_000]))
@example((0, PAPER._replace(bins=40, delays=30, bin_ps=250_000_000), 3, [20_000]))
def test_sums_from_zero_delay_equal_the_dense_equations(case):
    seed, timing, width, photons = case
    timing = timing._replace(zero_weight=1.0)
    binned, counts = dwells(seed, timing, width, photons)
    i, j = np.triu_indices(width, 1)
    for weights in (Weights(timing.delays), Weights(timing.delays, ((1.0, 3.4), (0.5, 46.0)))):
        w = weights.values(timing.bins)
        for found, traces in zip(pair_sums(binned, timing, weights)[0], counts, strict=True):
            traces = traces * dead_time_gain(traces, timing)
            dense = dense_correlation(traces, timing.bin_us, timing.delays, timing.highpass_hz)
            assert_equal_to_peak(found.sum(1), np.r_[w[0], w] @ (dense[:, i, j] + dense[:, j, i]))


def test_each_stretch_holds_the_pairs_that_begin_in_it():
    timing = PAPER._replace(dead_time_ps=0.0)
    binned, (traces,) = dwells(1, timing, 2, [5000])
    values, tally = pair_sums(binned, timing, Weights(72))
    delta = highpass(traces, 2.5)
    by_bin = np.zeros(3840)
    for lag in range(1, 73):
        by_bin[:-lag] += (delta[:-lag] * delta[lag:, ::-1]).sum(1) / (3840 - lag)
    # The last stretch is longer by half the delay range, which lacks partners.
    edges = np.ceil(np.arange(8) * (3840 - 36.6) / 8).astype(int) - (np.arange(8) > 0)
    assert_equal_to_peak(values[0, 0], np.add.reduceat(by_bin, edges))
    assert np.array_equal(tally[0], np.add.reduceat(traces, edges).T)


@pytest.mark.parametrize("weights", [Weights(5), Weights(6, ((1.0, 2.0),))])
def test_third_order_equals_a_dense_cumulant(weights):
    timing = Timing(0, 0, 25_000_000, 200, 9, 250.0, 50e3, 2)
    binned, counts = dwells(3, timing, 4, [900, 0, 50])
    w, last = weights.values(200), weights.delays
    t = np.arange(last, 200 - last)
    for found, traces in zip(triple_sums(binned, timing, weights).sum(2), counts, strict=True):
        d = highpass(traces, 25) * dead_time_gain(traces, timing)
        expected = [
            sum(
                w[a - 1] * w[b - 1] * np.mean(d[t - a, j] * d[t, i] * d[t + b, k])
                for i, j, k in permutations(triple)
                for a in range(1, last + 1)
                for b in range(1, last + 1)
            )
            for triple in combinations(range(4), 3)
        ]
        assert_equal_to_peak(found, np.array(expected))


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 2)), max_size=25))
def test_gate_drops_exactly_the_photons_near_another_detector(events):
    time, detector = np.array(sorted(events), np.int64).reshape(-1, 2).T
    near = (abs(time[:, None] - time) <= 10) & (detector[:, None] != detector)
    found = gate(Photons(time.copy(), detector.astype(np.uint8)), 10)
    assert np.array_equal(found, np.where(near.any(1), DROPPED, detector))


def test_a_photon_on_a_bin_edge_opens_the_next_bin():
    timing = PAPER._replace(trim_ps=0, bin_ps=333_333)
    edges = np.arange(3841) * 333_333
    time = np.sort(np.concatenate([edges, edges - 1]))
    binned = bin_photons(
        Photons(time, np.zeros(time.size, np.uint8)), edges[:1], timing, np.ones(1, bool)
    )
    assert (binned.dense(0, 3840) == 2).all()


def test_filter_has_the_papers_gain():
    t_s = (np.arange(40_000) + 0.5) * 25e-6
    for frequency_hz in (100, 240, 250, 260, 1000):
        wave = np.cos(2 * np.pi * frequency_hz * t_s)
        gain = 1 / (1 + np.exp(-4 * (frequency_hz - 250) / 20))
        assert highpass(3 + wave, 25) == pytest.approx(gain * wave, abs=1e-9)
