"""Several dyes in one sample, a brightness for each point, and a picture as the density."""

import numpy as np
import pytest
import tifffile
import xarray as xr
from matplotlib.image import imsave

import sofism_lib as sf

MODES = [
    {},
    {"optics": {"ideal": True, "model": "diffraction"}},
    {"scanner": {"beam": "swept"}, "dwell_ms": 0.1, "repeats": 200},
]


def point(x_nm, **more):
    return {"kind": "points", "points_nm": [[0, x_nm]], **more}


def halves(**given):
    """Correlate the left and the right half of a field."""
    usual = {"pixels": (12, 30), "repeats": 2, "faults": False, "optics": {"ideal": True}}
    scan = sf.simulate.scan("filament", **usual | given)
    return [sf.reconstruct(scan.part(columns=range(n, n + 15)), restore=False) for n in (0, 15)]


@pytest.mark.parametrize("mode", MODES)
def test_each_dye_blinks_in_its_own_time_and_place(mode):
    other = {"sample": point(375), "dye": {"times_us": 40, "on_fraction": 0.2}}
    first = {"sample": point(-375), "dye": {"times_us": 10, "on_fraction": 0.4}}
    left, right = halves(**first, mixed_with=[other], **mode)
    assert left["counts"].sum() / right["counts"].sum() == pytest.approx(2, rel=0.08)
    times_us = [sf.fit_decay(one, 1, resamples=0).times_us[0] for one in (left, right)]
    assert times_us == pytest.approx([10, 40], rel=0.2)


@pytest.mark.parametrize("mode", MODES)
def test_a_points_counts_follow_its_brightness_and_its_correlation_the_square(mode):
    sample = {"kind": "points", "points_nm": [[0, -375], [0, 375], [0, 0]], "brightness": [3, 1, 0]}
    left, right = halves(sample=sample, dye={"times_us": 20, "on_fraction": 0.4}, **mode)
    assert left["counts"].sum() / right["counts"].sum() == pytest.approx(3, rel=0.05)
    left, right = (one["correlation"][1:9].sum() for one in (left, right))
    assert left / right == pytest.approx(9, rel=0.15)


def test_a_mixture_from_a_file_is_written_and_read_back(tmp_path):
    (tmp_path / "two.toml").write_text(
        'based_on = "filament"\n[[mixed_with]]\nbuffer = "pbs"\nsample.angle_deg = 0\n'
    )
    recipe = sf.simulate.recipe(tmp_path / "two.toml", pixels=(6, 8), repeats=1)
    assert recipe.mixed_with[0].dye.times_us == (2,) and len(recipe.dye.times_us) == 2
    assert sf.simulate.recipe(recipe, faults=False).mixed_with[0].dye.bleach_per_s == 0
    scan = sf.read(sf.simulate.write(tmp_path / "scan", recipe))
    counts = [sf.correlate(one)["counts"].values for one in (scan, sf.simulate.scan(recipe))]
    np.testing.assert_array_equal(*counts)
    truth = xr.load_dataset(tmp_path / "scan" / "truth.nc")
    assert sf.simulate.Recipe.model_validate_json(truth.recipe_json) == recipe
    assert np.ptp(truth["emitter_y"][truth["dye"] == 1].values) < 1e-6
    assert np.ptp(truth["emitter_x"][truth["dye"] == 0].values) < 1e-6


@pytest.mark.parametrize("form", ["array", "labelled", "tif", "png"])
def test_a_picture_gives_the_density(form, tmp_path):
    picture = np.zeros((4, 6))
    picture[0, 1], picture[3, 5] = 1, 0.2
    sample = {"picture": picture, "picture_step_nm": 100, "picture_peak_per_um2": 1e6}
    if form == "labelled":
        coords = [
            (a, 100.0 * np.arange(n), {"units": "nm"}) for a, n in zip("yx", (4, 6), strict=True)
        ]
        sample["picture"] = xr.DataArray(picture, coords)[::-1].T
        del sample["picture_step_nm"]
    elif form != "array":
        sample["picture"] = tmp_path / f"density.{form}"
        whole = (255 * picture).astype(np.uint8)
        tifffile.imwrite(sample["picture"], whole) if form == "tif" else imsave(
            sample["picture"], np.dstack(3 * [whole])
        )
    found = sf.simulate.emitters("filament", sample=sample)
    edges = 100 * np.arange(-2, 3), 100 * np.arange(-3, 4)
    counts = np.histogram2d(found["emitter_y"], found["emitter_x"], edges)[0]
    assert counts.sum() == found.sizes["emitter"]
    assert (abs(counts - 1e4 * picture) <= 4 * np.sqrt(1e4 * picture)).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mixed_with": [{"times_us": 120}]}, "keys sample, dye or buffer"),
        ({"mixed_with": [{"dye": {"time_us": 120}}]}, "times_us"),
        ({"mixed_with": [{"dye": {"emission_nm": 520}}]}, "wavelengths"),
        ({"sample": point(0, brightness=[1, 2])}, "one number for each"),
        ({"sample": {"kind": "picture"}}, "go together"),
        ({"sample": {"picture": "absent.tif"}}, "absent.tif: this picture cannot be read"),
        ({"sample": {"picture": np.ones((2, 3, 4))}}, "one plane"),
        ({"sample": {"picture": [[1, -1]]}}, "negative"),
        ({"sample": {"picture": np.ones((99, 99)), "picture_step_nm": 1e4}}, "2 million"),
    ],
)
def test_wrong_mixtures_are_refused(given, message):
    with pytest.raises(sf.InputError, match=message):
        sf.simulate.recipe("filament", **given)


def test_a_mixture_has_no_noise_free_expectation():
    with pytest.raises(sf.InputError, match="one dye"):
        sf.simulate.expected(sf.simulate.recipe("filament", mixed_with=[{}]))
