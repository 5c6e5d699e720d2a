"""The lag of a scan that runs both ways, against planted lags and controls that have none."""

import numpy as np
import pytest

from sofism_lib._engine.continuous.mirror_lag import measure_lag

Y, X = np.indices((47, 64))
BACKWARD = np.arange(47) % 2 == 1


def filament(degrees, sigma_px, peak):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return lambda x: peak * np.exp(-(((x - 32) * cos - (Y - 24) * sin) ** 2) / 2 / sigma_px**2)


SAMPLES = {
    "spot": lambda x: 100 * np.exp(-((Y - 15.3) ** 2 + (x - 26) ** 2) / 4.5),
    "upright filament": filament(0, 2, 20),
    "slanted filament": filament(45, 2, 1e4),
}
CONTROLS = SAMPLES | {
    "thin, nearly level filament": filament(79, 0.6, 1e3),
    "level filament": filament(90, 2, 50),
    "noise": lambda x: 5 + 0 * x,
    "150 photons": lambda x: 0.05 + 0 * x,
    "10 photons": lambda x: 0.003 + 0 * x,
    "darkness": lambda x: 0 * x,
}


def measured(sample, lag_px, times):
    mean = sample(X - np.where(BACKWARD, -lag_px, lag_px)[:, None])
    rng = np.random.default_rng(0)
    return np.transpose([measure_lag(rng.poisson(mean), BACKWARD) for _ in range(times)])


@pytest.mark.parametrize("lag_px", [0.6, -3, 7.7])
@pytest.mark.parametrize("name", SAMPLES)
def test_a_planted_lag_is_found_within_its_error(name, lag_px):
    pixels, error, earned = measured(SAMPLES[name], lag_px, 12)
    assert earned.all() and error.max() < 0.1
    assert np.sqrt(np.mean(((pixels - lag_px) / error) ** 2)) < 1.6


@pytest.mark.parametrize("name", CONTROLS)
def test_no_lag_is_made_up(name):
    assert not measured(CONTROLS[name], 0, 40)[2].any()


def test_lines_that_all_run_one_way_show_no_lag():
    assert measure_lag(SAMPLES["spot"](X), np.zeros(47, bool)) == (0, np.inf, False)
