"""Labels decide: transposed or flipped input gives the same answers. Edges and bad input, too."""

import doctest

import numpy as np
import pytest
import xarray as xr

import sofism_lib as sf
from sofism_lib import imaging, measure

LAGS_PX = [-1.0, 0.0, 1.5]
SECTION = (100, 50), (600, 800), 120


def fitted(data, **how):
    fit = sf.fit_decay(data, 1, resamples=4, max_delay_us=200, **how)
    return fit.curve.assign_attrs(found=[*fit.times_us, *fit.time_errors_us, *fit.amplitudes])


def matched(data):
    max_delay_us, decays = measure.matched_weights(data)
    assert decays
    return np.append(decays, max_delay_us)


CALLS = {
    "robust shifts": imaging.measure_shifts,
    "paper shifts": lambda r: imaging.measure_shifts(r, "paper"),
    "gradient_correlation": lambda r: imaging.gradient_correlation(r, 6, LAGS_PX, LAGS_PX),
    "measure_drift": lambda r: imaging.measure_drift(r).to_dataarray(),
    "bead_psf": lambda r: imaging.bead_psf(r["bead"]),
    "fingerprint_psf": lambda r: imaging.fingerprint_psf(r, r["shift"]),
    "otf": lambda r: imaging.otf(r["psf"], np.linspace(0, 0.004, 5)),
    "reweight": lambda r: imaging.reweight(r["sofism_stretches"], r["psf"]),
    "choose_epsilon": lambda r: imaging.choose_epsilon(r["sofism_stretches"], r["psf"]),
    "filtered fit": fitted,
    "plain fit": lambda r: fitted(r, model="plain", curve="sum"),
    "filtered_decay": lambda r: measure.filtered_decay(r["correlation"], [9, 90], [2, 1]),
    "matched_weights": matched,
    "feature_mask": lambda r: measure.feature_mask(r["ism"]).astype(float),
    "cross_section": lambda r: measure.cross_section(r["ism"], *SECTION),
    "fwhm": lambda r: measure.fwhm(r["bead"].sel(x=500)),
    "undershoot": lambda r: measure.undershoot(r["bead"].sel(x=500), baseline=0.2),
    "ring_correlation": lambda r: measure.ring_correlation(r["ism_stretches"]),
}


def flipped(data, dim):
    return data.isel({dim: slice(None, None, -1)})


@pytest.fixture(scope="module")
def result():
    scan = sf.simulate.scan(pixels=(16, 20), repeats=3, scanner={"drift_nm": 40})
    found = sf.reconstruct(scan, curve_us=300)
    bead = np.exp(-((found.y - 360) ** 2 + (found.x - 520) ** 2) / (2 * 100**2))
    return found.assign(bead=bead)


@pytest.fixture(scope="module")
def rearranged(result):
    dims = ["y", "x", "detector", "axis", "delay", "repeat", "radius"]
    turned = result.assign({name: variable.T for name, variable in result.data_vars.items()})
    return {"transposed": turned} | {dim: flipped(result, dim) for dim in dims}


@pytest.mark.parametrize("name", CALLS)
def test_the_order_in_memory_changes_nothing(name, result, rearranged):
    expected = CALLS[name](result)
    assert np.isfinite(expected).all() and np.any(expected)
    close = {"rel": 1e-6, "abs": 1e-9 * float(np.abs(expected).max())}
    for how, data in rearranged.items():
        found = CALLS[name](data)
        if isinstance(expected, xr.DataArray):
            found = aligned(found, expected)
            for key in {"found", "fwhm", "resolution"} & set(expected.attrs):
                assert found.attrs[key] == pytest.approx(expected.attrs[key]), how
        assert np.asarray(found) == pytest.approx(np.asarray(expected), **close), how


def aligned(found, expected):
    """Return `found` laid out like `expected`, having checked that their labels agree."""
    for dim, labels in expected.indexes.items():
        if found.indexes[dim][0] == labels[-1]:
            found = flipped(found, dim)
        assert found[dim].values.tolist() == pytest.approx(labels.tolist())
    return found.transpose(*expected.dims)


def test_shifts_are_matched_to_the_data_by_detector(result):
    expected = imaging.fingerprint_psf(result, result["shift"]).attrs["fwhm"]
    found = imaging.fingerprint_psf(result, flipped(result["shift"], "detector"))
    assert found.attrs["fwhm"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "dim"),
    [("reweight", "y"), ("reweight", "x"), ("feature_mask", "y"), ("filtered_decay", "delay")],
)
def test_an_answer_on_the_given_grid_keeps_its_direction(name, dim, rearranged):
    xr.testing.assert_identical(CALLS[name](rearranged[dim])[dim], rearranged[dim][dim])


@pytest.fixture
def ridge():
    """A ridge along y at x = 100, 1 + y / 40 high, with pixel centres up to (40, 200)."""
    grid = xr.Dataset(coords={"y": np.arange(5) * 10.0, "x": np.arange(41) * 5.0})
    return (1 + grid.y / 40) * np.exp(-0.5 * ((grid.x - 100) / 20) ** 2)


def test_a_section_is_nan_where_it_leaves_the_image(ridge):
    profile = measure.cross_section(ridge - 0.15, (20, -50), (20, 250))
    assert (profile.notnull() == (abs(profile["distance"]) <= 102.5)).all()
    assert measure.fwhm(profile, baseline=-0.15) == pytest.approx(20 * 2.35482, rel=1e-3)
    assert measure.undershoot(profile) == pytest.approx(0.15 / 1.35, rel=1e-3)
    cut_short = measure.cross_section(ridge.sel(x=slice(110)), (20, 0), (20, 200))
    assert np.isnan(measure.fwhm(cut_short))
    assert np.isnan([measure.fwhm(profile * np.nan), measure.undershoot(profile * np.nan)]).all()


def test_a_wide_section_averages_only_what_is_in_the_image(ridge):
    profile = measure.cross_section(ridge, (0, 0), (0, 200), width=400)
    assert profile.sel(distance=0) == pytest.approx(1.5, abs=1e-3)  # the ridge's mean height


def test_a_very_thin_section_stays_on_its_line(ridge):
    thin, line = (measure.cross_section(ridge, (0, 80), (40, 80), width) for width in (2, 0))
    xr.testing.assert_allclose(thin, line)


def test_a_missing_pixel_is_no_feature(ridge):
    mask = measure.feature_mask(ridge.where(ridge.y > 0))
    assert mask.sel(x=100).values.tolist() == [False, True, True, True, True]


PSF = imaging.gaussian_psf(60, "pixels")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda image: measure.cross_section(image, (90, 0), (90, 200)), "outside the image"),
        (lambda image: measure.cross_section(image, (9, 9), (9, 9)), "two different points"),
        (lambda image: measure.cross_section(image, (0, np.nan), (9, 9)), "two different"),
        (lambda image: measure.cross_section(image, (0, 0), (9, 9), -1), "zero or more"),
        (lambda image: measure.cross_section(image.where(image.x), (0, 0), (9, 9)), "NaN"),
        (lambda image: measure.fwhm(image), "one dimension"),
        (lambda image: measure.ring_correlation(image.expand_dims("stretch")), "two or more"),
        (lambda image: imaging.choose_epsilon(image.expand_dims("stretch"), PSF), "two or more"),
        (lambda image: imaging.reweight(image, PSF, 0), "epsilon = 0"),
        (lambda image: imaging.reweight(image, PSF, -0.1), "epsilon = -0.1"),
        (lambda image: imaging.reweight(image, PSF, np.nan), "epsilon = nan"),
        (lambda image: imaging.reweight(image, PSF, order=0), "order = 0"),
        (lambda image: imaging.reweight(image, PSF, form="otf"), "form = 'otf'"),
        (lambda image: imaging.reweight(image, PSF * np.nan), "PSF is empty or holds NaN"),
        (lambda image: imaging.reweight(image.where(image.x), PSF), "in 5 of its pixels"),
        (lambda image: imaging.bead_psf(image.where(image.x)), "in 5 of its pixels"),
        (lambda image: imaging.gaussian_psf(0), "above zero"),
        (lambda image: imaging.gaussian_psf(np.nan), "above zero"),
    ],
)
def test_what_has_no_answer_is_refused(call, message, ridge):
    with pytest.raises(sf.InputError, match=message):
        call(ridge)


@pytest.mark.parametrize("module", [imaging.reweighting, measure.decay, measure.resolution])
def test_the_examples_run(module):
    found = doctest.testmod(module)
    assert found.attempted and not found.failed
