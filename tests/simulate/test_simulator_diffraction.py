"""Diffraction optics and local switching, against closed forms and against their own photons."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import j1

import sofism_lib as sf

sim = sf.simulate
AIRY = {"model": "diffraction", "ideal": True}
APERTURE, INDEX, EXCITATION_NM, EMISSION_NM = 1.4, 1.515, 640, 670


def airy(r_nm, wavelength_nm):
    v = 2 * np.pi * APERTURE * np.maximum(np.abs(r_nm), 1e-9) / wavelength_nm
    return (2 * j1(v) / v) ** 2


def beams(**optics):
    return sim.optics.beams(sim.recipe(optics=AIRY | optics))


def test_an_element_sees_two_airy_patterns():
    optics = AIRY | {"element_um": 0.01}
    found = sim.element_psfs(optics=optics, step_nm=30).isel(z=0)
    array = sim.spot(optics=optics)
    nm_per_um = 2 * 2.5838 * EMISSION_NM / (2 * np.pi * APERTURE) / 80  # the 1/e² diameter
    y, x = (nm_per_um * array[axis].reset_coords(drop=True) for axis in "yx")
    exact = airy(np.hypot(found.y + y, found.x + x), EMISSION_NM)
    exact *= airy(np.hypot(found.y, found.x), EXCITATION_NM)
    exact /= airy(np.hypot(y, x), EMISSION_NM).sum()
    assert abs(found - exact).max() < 1e-3 * found.max()


def test_an_element_is_a_disc():
    light = beams()
    y, x = np.meshgrid(*[np.linspace(-0.5, 0.5, 201) * light.element_nm] * 2)
    disc = np.hypot(y, x) <= light.element_nm / 2
    r = np.arange(0, 600, 50)
    exact = np.array([airy(np.hypot(y, x + at)[disc], EMISSION_NM).mean() for at in r])
    found = light.seen(r, 0)
    np.testing.assert_allclose(found / found[0], exact / exact[0], atol=5e-4)


@pytest.mark.parametrize(("z_nm", "spherical_nm"), [(0, 0), (300, 50)])
def test_the_band_limit(z_nm, spherical_nm):
    optics = AIRY | {"spherical_nm": spherical_nm}
    image = sim.element_psfs(optics=optics, z_nm=z_nm, step_nm=40, size=200).sel(detector=11)[0]
    spectrum = np.abs(np.fft.rfft(image.sum("y")))
    limit = 2 * APERTURE * (1 / EXCITATION_NM + 1 / EMISSION_NM)
    frequency = np.fft.rfftfreq(200, 40) / limit
    assert spectrum[frequency > 1].max() < 1e-4 * spectrum[0]  # profiles hold to 3e-4
    assert spectrum[frequency > 0.7].max() > 1e-3 * spectrum[0]


@pytest.mark.parametrize("aperture", [0.3, 1.4])
def test_defocus_on_the_axis(aperture):
    light = beams(numerical_aperture=aperture)
    rim = np.sqrt(INDEX**2 - aperture**2)
    for z_nm in np.array([0.2, -0.5, 1, 1.5, 4.5]) * EXCITATION_NM / (INDEX - rim):
        # The field is the integral of 2 c exp(i a c) / aperture² over c = n cos θ.
        a, c = 2 * np.pi * z_nm / EXCITATION_NM, np.array([rim, INDEX])
        field = np.diff(np.exp(1j * a * c) * (1 - 1j * a * c)) * 2 / (a * aperture) ** 2
        assert light.lit(0, z_nm) == pytest.approx(abs(field[0]) ** 2, rel=1e-6)


def test_an_aberration_moves_light_out_of_the_peak():
    # The peak is kept at 1, so the beam's power grows by one over Maréchal's Strehl ratio.
    r = np.arange(0, 30_000, 5.0)
    clean, aberrated = beams(), beams(spherical_nm=40)
    strehl = (clean.lit(r, 0) @ r) / (aberrated.lit(r, 0) @ r)
    assert strehl == pytest.approx(np.exp(-((2 * np.pi * 40 / EXCITATION_NM) ** 2)), abs=0.003)
    assert np.abs(aberrated.lit(r, 400) - aberrated.lit(r, -400)).max() > 0.05


def test_the_stated_width_holds():
    truth = sim.scan("filament", pixels=(2, 3), repeats=1, optics={"model": "diffraction"}).truth
    assert truth.fwhm.sel(psf="clsm") == pytest.approx(sim.recipe().optics.clsm_fwhm_nm, rel=1e-3)


def points(places=((30, -60, 0),), **changes):
    settings = {
        "pixels": (12, 15),
        "repeats": 2,
        "sample": {"kind": "points", "points_nm": places},
        "optics": {"ideal": True},
    }
    return sim.recipe("filament", faults=False, **settings | changes)


def test_tables_agree_with_the_closed_forms():
    # With no law of power, local switching changes nothing but the way to the answer.
    def mean(local, **changes):
        dye = {"dark_exponent": 0, "local_switching": local}
        return sim.expected(sim.recipe("filament", dye=dye, **changes))

    for changes in ({"pixels": (9, 14), "repeats": 2}, {"pixels": (1, 1), "repeats": 900}):
        closed, tabled = mean(False, **changes), mean(True, **changes)
        for name in set(closed.data_vars) - {"used"}:
            # Only the closed forms move the place where an emitter bleaches with each element.
            error = 0.02 if name in ("ism", "sofism") else 0.005
            assert abs(tabled[name] - closed[name]).max() < error * abs(closed[name]).max(), name


@pytest.mark.parametrize("beam", ["stepped", "swept"])
def test_photons_follow_the_psfs(beam):
    places = [(25, -50, 0), (-125, 100, 350)]
    recipe = points(
        places,
        optics=AIRY | {"spherical_nm": 50},
        dye={"times_us": [], "brightness_khz_per_uw": 100},
        scanner={"beam": beam, "flyback_ms": 0},
    )
    found = sum(np.bincount(b.load().detector, minlength=23) for b in sim.scan(recipe).blocks)
    psfs = sim.element_psfs(recipe, z_nm=[0, 350], size=101)
    # A swept beam runs on for 1.9 pixels past each end.
    y, x = 50 * np.arange(12) - 275, 50 * np.arange(*{"stepped": (15,), "swept": (-2, 17)}[beam])
    mean = sum(psfs.sel(z=z, y=y - at_y, x=x - 350 - at_x).values for at_y, at_x, z in places)
    mean = mean.sum(axis=(1, 2)) * sim.dyes.brightness_hz(recipe) * 0.02
    assert ((found - mean) ** 2 / mean).mean() < 2


@pytest.mark.parametrize(
    "changes", [{"optics": AIRY | {"spherical_nm": 40}}, {"dye": {"local_switching": True}}]
)
def test_the_expectation_is_the_photons_mean(changes):
    # In a pixel's 40 ms, blinking alone scatters the counts by √(2 · 1.5 · 15 µs / 40 ms) = 3.4 %.
    dye = {"brightness_khz_per_uw": 300, "times_us": [15]} | changes.get("dye", {})
    scan = sim.scan(points([(30, -60, 0), (-50, 90, 250)], **changes | {"dye": dye}, repeats=4))
    result = sf.reconstruct(scan, max_delay_us=30, correct_drift=False, method="paper")
    mean = sim.expected(scan, like=result)
    xr.testing.assert_allclose(result.counts.sum(), mean.counts.sum(), rtol=0.02)
    for name, error in {"clsm": 0.06, "ism": 0.06, "sofism": 0.1}.items():
        found, exact = (images[name].values[2:-2, 2:-2] for images in (result, mean))
        assert found.sum() == pytest.approx(exact.sum(), rel=0.04), name
        assert np.linalg.norm(found - exact) < error * np.linalg.norm(exact), name


def test_switching_follows_the_light_at_the_emitter():
    dye = {"times_us": [50], "on_fraction": 0.2, "rate_exponents": 0.5, "dark_exponent": 1}
    dye |= {"local_switching": True, "brightness_khz_per_uw": 1000}
    at_half_nm = 0.51 * EXCITATION_NM / APERTURE / 2
    recipe = points([(0, at_half_nm, 0)], pixels=(1, 1), repeats=150, dye=dye)
    time_ps = np.concatenate([block.load().time_ps for block in sim.scan(recipe).blocks])
    trace = np.bincount(np.unique(time_ps) // 5_000_000)
    bright = sim.dyes.brightness_hz(recipe) * sim.spot(recipe, emitter_nm=(0, at_half_nm, 0)).sum()
    assert trace.mean() / 5e-6 == pytest.approx(float(bright) / 3, rel=0.03)
    change = trace / trace.mean() - 1
    for lag in (1, 10, 25):
        exact = 2 * np.exp(-lag * 5 / (50 * np.sqrt(2)))
        assert (change[:-lag] * change[lag:]).mean() == pytest.approx(exact, abs=0.08)


@pytest.mark.parametrize(
    ("call", "changes", "message"),
    [
        (sim.recipe, {"optics": {"spherical_nm": 20}}, 'needs model = "diffraction"'),
        (sim.scan, {"optics": {"model": "diffraction", "clsm_fwhm_nm": 150}}, "allows no"),
        (sim.recipe, {"dye": {"local_switching": True}, "scanner": {"beam": "swept"}}, "stepped"),
        (sim.element_psfs, {"size": 0}, "size = 0"),
        (sim.element_psfs, {"z_nm": []}, "one or more"),
    ],
)
def test_what_cannot_be_done_is_refused(call, changes, message):
    with pytest.raises(sf.InputError, match=message):
        call(**changes)


def test_no_expectation_if_the_times_vary_over_the_spot():
    with pytest.raises(sf.InputError, match="rate_exponents are 0"):
        sim.expected(sim.recipe(buffer="mea0_gloxy5", dye={"local_switching": True}))
