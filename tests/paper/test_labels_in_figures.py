"""Labels decide: the order of an array in memory changes no picture and no number."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import sofism_lib as sf

SECTION = sf.paper.Section(np.array([150.0, 200.0]), np.array([600.0, 900.0]), 100.0)


def flipped(*names):
    return lambda data: data.isel({name: slice(None, None, -1) for name in names})


CHANGES = {
    "transposed": lambda data: data.transpose(),
    "y falls": flipped("y"),
    "all fall": flipped("y", "x", "axis", "detector", "delay", "frequency"),
}


@pytest.fixture(scope="module")
def result():
    scan = sf.simulate.scan(pixels=(18, 25), repeats=2, dwell_ms=5, seed=1)
    data = sf.correlate(scan, method="paper", curve_us=50)
    made = sf.reconstruct(scan, method="paper", max_delay_us=25, curve_us=50)
    made = made.assign({name: data[name] for name in data if name not in made})
    used = made["used"] & (made["detector"] != 2)  # so that the order of `used` matters
    return made.assign(used=used)


@pytest.fixture(scope="module")
def planted():
    """A lone filament and a close pair, which slant across a field that is not square."""
    y, x = (xr.DataArray(np.arange(n) * 50.0, dims=axis) for axis, n in (("y", 50), ("x", 70)))
    away = (y - 1225) * np.sin(0.5) + (x - 1725) * np.cos(0.5)
    widths = {"clsm": 450, "ism": 350, "sofism": 245}
    images = xr.Dataset(coords={"y": y.assign_attrs(units="nm"), "x": x.assign_attrs(units="nm")})
    rng = np.random.default_rng(0)
    for name, fwhm_nm in widths.items():
        image = sum(0.5 ** (2 * (away - at) / fwhm_nm) ** 2 for at in (-800, 400, 690))
        noise = xr.DataArray(rng.normal(0, 1e-4, (4, 50, 70)), dims=("stretch", "y", "x"))
        images[f"{name}_stretches"] = noise + image / 4
        images[name] = images[f"{name}_stretches"].sum("stretch")
    return images


def pixels(figure):
    figure.set_dpi(40)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def drawn(panel, data):
    figure = Figure((4, 4), layout="none")
    panel(figure.add_subplot(), data)
    return pixels(figure)


PANELS = {
    "image": lambda axes, data: sf.plot.image(axes, data["ism"]),
    "curves": sf.plot.curves,
    "spectrum": sf.plot.spectrum,
    "detectors": sf.plot.detectors,
    "shifts": sf.plot.shifts,
    "draw_image": lambda axes, data: sf.paper.draw_image(axes, data, "sofism", "a", SECTION),
    "draw_profiles": lambda axes, data: sf.paper.draw_profiles(axes, data, SECTION, ["ism"]),
    "mosaic": lambda axes, data: sf.paper.mosaic(axes, data["counts"], data["used"]),
}


@pytest.mark.parametrize("name", PANELS)
def test_a_panel_is_the_same_picture(result, name):
    expected = drawn(PANELS[name], result)
    for how, change in CHANGES.items():
        assert np.array_equal(drawn(PANELS[name], change(result)), expected), how


def test_the_overview_is_the_same_picture(result):
    changed = CHANGES["all fall"](result).transpose()
    assert np.array_equal(pixels(sf.plot.overview(changed)), pixels(sf.plot.overview(result)))


def test_a_mosaic_matches_used_to_its_images_by_label(result):
    def crossed(axes, data):
        sf.paper.mosaic(axes, data["counts"], data["used"][::-1])

    expected = drawn(PANELS["mosaic"], result)
    assert np.array_equal(drawn(crossed, result), expected)
    # The control: the same values under other labels are another picture.
    mislabelled = result.assign(used=result["used"].copy(data=result["used"].values[::-1]))
    assert not np.array_equal(drawn(PANELS["mosaic"], mislabelled), expected)


def ends(*sections):
    return np.array([[section.start, section.end] for section in sections])


PLACES = {
    "choose_region": lambda data: sf.paper.choose_region(data["clsm"], (400, 900)),
    "lone_sections": lambda data: ends(*sf.paper.lone_sections(data, 3)),
    "pair_section": lambda data: ends(sf.paper.pair_section(data)),
}
ACROSS_PAIR = [1200, 1680, 1780, 2730]
NUMBERS = PLACES | {
    "between": lambda data: ends(sf.paper.Section.between(ACROSS_PAIR, data["ism"])),
    "of": lambda data: SECTION.of(data["ism"]).values,
    "dips": lambda data: list(
        sf.paper.dips(data, sf.paper.pair_section(data, ACROSS_PAIR), data).values()
    ),
}


@pytest.mark.parametrize("name", NUMBERS)
def test_places_and_dips_are_the_same_numbers(planted, name):
    expected = np.array(NUMBERS[name](planted))
    assert expected.size and np.isfinite(expected).all()
    for changed in (planted.transpose(), flipped("y")(planted), flipped("x")(planted).transpose()):
        np.testing.assert_allclose(NUMBERS[name](changed), expected, rtol=1e-9)


@pytest.mark.parametrize("name", PLACES)
def test_places_follow_coordinates_that_do_not_start_at_zero(planted, name):
    moved = planted.assign_coords(
        y=planted["y"].copy(data=planted["y"] + 700), x=planted["x"].copy(data=planted["x"] - 300)
    )
    np.testing.assert_allclose(PLACES[name](moved), PLACES[name](planted) + [700, -300])


def test_a_section_outside_a_cropped_image_is_refused(planted):
    with pytest.raises(sf.InputError, match="y from 500 to 2450"):
        sf.paper.Section.between([0, 0, 900, 900], planted["ism"][10:])
