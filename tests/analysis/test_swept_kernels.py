"""The sparse kernels of a swept scan against the dense equations."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, linalg

import sofism_lib as sf
from sofism_lib._engine.continuous.lines import frame_groups
from sofism_lib.optics.layout import arranged
from sofism_lib.scan import Block, Photons

BIN_PS = 2_000_000


def planted(seed, frames, shape, per_pixel, width, photons, both_ways, bin_ps=BIN_PS):
    """Return a fading scan of lines, and its counts as (frame, y, detector, bin along x)."""
    rng, (ny, nx) = np.random.default_rng(seed), shape
    bins = nx * per_pixel
    mean = rng.random((ny, width, bins)) * np.linspace(1, 0.4, frames)[:, None, None, None]
    counts = rng.poisson(mean * photons / mean[0].sum())
    counts[:, 0, :, 0] += 1  # no frame and no detector is wholly dark
    backward = both_ways & (np.arange(ny) % 2 == 1)
    line_ps, blocks = np.full(ny, bins * bin_ps), []
    for number, frame in enumerate(counts):
        start_ps = 10**14 + (number * ny + np.arange(ny)) * (2 * bins * bin_ps + 777)
        row, detector, place = np.repeat(np.nonzero(frame), frame[frame > 0], axis=1)
        place = np.where(backward[row], bins - 1 - place, place)
        time_ps = start_ps[row] + place * bin_ps + rng.integers(0, bin_ps, place.size)
        order = np.argsort(time_ps)
        load = partial(Photons, time_ps[order], detector[order].astype(np.uint8))
        pixel = np.arange(ny) * nx + backward * (nx - 1)
        blocks.append(Block(np.full(ny, number), pixel, start_ps, load, line_ps))
    layout = arranged(range(width), "none")
    scan = sf.Scan(shape, frames, per_pixel * bin_ps, layout, tuple(blocks), (50, 50), False)
    return scan, counts.astype(float)


def less_the_mean_frame(counts):
    """Return Σ δI_i(t) δI_j(u) for one frame, as (y, i, j, t, u), averaged over the groups."""
    groups, total = frame_groups(np.arange(len(counts))), 0
    for own in (counts[group] for group in groups):
        light = own.sum((1, 2, 3))
        shapes = np.transpose([light, light * np.arange(len(own))])
        rest = np.eye(len(own)) - shapes @ np.linalg.pinv(shapes)
        delta = np.tensordot(rest, own, 1)
        # What scaling each frame by its own number of photons took from the squared mean.
        shape = np.tensordot(light, own, 1) / (light @ light)
        owed = (np.diag(rest) @ light) * np.einsum("yit,yju->yijtu", shape, shape)
        products = np.einsum("fyit,fyju->yijtu", delta, delta, optimize=True)
        total = total + (products + owed) / (len(own) - 2)
    return total / len(groups)


def high_passed(counts, bin_us, cutoff_hz):
    """The same, with the paper's filter along each line, and no kink at its mirrored ends."""
    bins = counts.shape[-1]
    passed = sf.reference.transfer(np.arange(bins) / (2e-6 * bins * bin_us), cutoff_hz)
    cosines = fft.dct(np.eye(bins), norm="ortho", axis=0)
    matrix = cosines.T @ np.diag(passed) @ cosines
    place = np.linspace(-1, 1, bins)
    kinks = linalg.orth(matrix @ np.transpose([place, place**2]))
    delta = counts @ matrix @ (np.eye(bins) - kinks @ kinks.T)
    return np.einsum("fyit,fyju->yijtu", delta, delta, optimize=True) / len(counts)


def curves_of(products, nx, delays):
    """The cross- and autocorrelation, summed over pixels."""
    every, own = products.sum((0, 1, 2)), np.einsum("yiitu->tu", products)
    return [[nx * np.diag(c, lag).mean() for lag in range(delays + 1)] for c in (every - own, own)]


def image_of(products, nx, weights):
    """Put each product of two detectors at the pixel midway between its bins."""
    cross = products.sum((1, 2)) - np.einsum("yiitu->ytu", products)
    per_pixel = cross.shape[1] // nx
    image, met = np.zeros((len(cross), nx)), np.zeros(nx)
    for lag, weight in enumerate(weights, 1):
        for t in range(cross.shape[1] - lag):
            for side in (-0.25, 0.25):  # a midpoint on a border goes half to each pixel
                x = int((t + 0.5 + lag / 2 + side) // per_pixel)
                image[:, x] += weight * cross[:, t, t + lag] / 2
                met[x] += weight / 2
    return image * np.sum(weights) / met


def assert_equal_to_peak(found, expected):
    assert np.abs(np.asarray(found) - expected).max() <= 1e-6 * np.abs(expected).max() + 1e-13


def check(scan, counts, dense, delays, decays, bin_us, **how):
    nx = scan.shape[1]
    how |= {
        "gate_ns": 0,
        "dead_time_ns": 0,
        "lag_us": 0,
        "detectors": scan.layout.ids,
        "bin_us": bin_us,
    }
    data = sf.correlate(scan, curve_us=delays * bin_us, **how)
    pixels = counts.sum(0).reshape(*counts.shape[1:3], nx, -1).sum(3).transpose(1, 0, 2)
    assert (data["counts"].values == pixels).all()
    products = dense(counts[:, :, data["used"].values], data)
    cross, auto = curves_of(products, nx, delays)
    assert_equal_to_peak(data["correlation"], cross)
    assert_equal_to_peak(data["autocorrelation"], auto)

    still = xr.zeros_like(data["used"], float).expand_dims({"axis": ["y", "x"]})
    images = sf.imaging.form_images(scan, data, still, delays * bin_us, decays=decays)
    delay_us = bin_us * np.arange(1, delays + 1)
    weights = sum(size * np.exp(-delay_us / time_us) for size, time_us in decays)
    assert_equal_to_peak(
        images["sofism"], image_of(products, nx, weights if decays else delay_us**0)
    )
    assert_equal_to_peak(images["ism"], pixels[data["used"].values].sum(0))


SHAPES = st.sampled_from([(2, 5), (3, 7), (9, 4)])
DECAYS = st.lists(st.tuples(st.floats(0.1, 3), st.floats(1, 300)), max_size=3)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 99),
    frames=st.sampled_from([4, 7, 10, 20, 64, 171]),
    shape=SHAPES,
    per_pixel=st.sampled_from([1, 2, 3, 8]),
    width=st.sampled_from([2, 3, 9, 23]),
    photons=st.sampled_from([1, 30, 3000]),
    both_ways=st.booleans(),
    reach=st.floats(0, 1),
    decays=DECAYS,
)
def test_a_fast_sweep(seed, frames, shape, per_pixel, width, photons, both_ways, reach, decays):
    scan, counts = planted(seed, frames, shape, per_pixel, width, photons, both_ways)
    delays = 1 + int(reach * (shape[1] * per_pixel - 2))
    check(scan, counts, lambda counts, _: less_the_mean_frame(counts), delays, decays, 2.0)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 99),
    frames=st.sampled_from([1, 3, 9]),
    shape=SHAPES,
    per_pixel=st.sampled_from([24, 41]),
    width=st.sampled_from([2, 9]),
    photons=st.sampled_from([20, 30_000]),
    both_ways=st.booleans(),
    delays=st.integers(1, 60),
    decays=DECAYS,
)
def test_a_slow_sweep(seed, frames, shape, per_pixel, width, photons, both_ways, delays, decays):
    scan, counts = planted(seed, frames, shape, per_pixel, width, photons, both_ways, 25_000_000)

    def dense(counts, data):
        assert data.highpass_hz == pytest.approx(1e6 / (2 * 25 * per_pixel))  # a period of 100 nm
        return high_passed(counts, 25, data.highpass_hz)

    check(scan, counts, dense, delays, decays, 25.0)
