"""Whether to believe a SOFISM image: is there blinking, how strong, and how long to scan."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._support.labels import lattice
from ..correlation.plan import FALLBACK_DELAY_US
from ..imaging.psf_estimates import spot_sigma
from .features import feature_mask

SIGNIFICANT = 3.0  # standard errors
HUM_SIGNIFICANT = 3.7  # noise passes it once in a million frequencies


def _tested(data: xr.Dataset) -> NDArray[np.bool_]:
    """Mark the delays of the test. They are fixed: a delay chosen to look best would flatter."""
    delay = data["delay"].values
    return (delay > 0) & (delay <= max(FALLBACK_DELAY_US, delay[1]) + 1e-6)


def summed_signal(data: xr.Dataset) -> tuple[float, float]:
    """Return the cross-correlation summed to 180 µs, and its standard error."""
    blocks = data["correlation_blocks"].values[:, _tested(data)].sum(1)
    if blocks.size < 4:
        return float(blocks.mean()), np.inf
    # With few blocks the error is itself uncertain; this widens it as Student's t does.
    widen = 1 + (SIGNIFICANT**2 + 1) / (4 * (blocks.size - 1)) + 12 / (blocks.size - 1) ** 2
    return float(blocks.mean()), float(blocks.std(ddof=1) / np.sqrt(blocks.size) * widen)


def hum(data: xr.Dataset) -> tuple[float, float]:
    """Return the strongest steady oscillation's frequency in Hz, and the false signal of all."""
    power, frequency = data["hum"].values, data["frequency"].values
    clear = power > HUM_SIGNIFICANT * data["hum_error"].values
    delay_s = data["delay"].values[_tested(data)] * 1e-6
    false = power[clear] @ np.cos(2 * np.pi * np.outer(frequency[clear], delay_s)).sum(1)
    near = clear & (np.abs(np.arange(power.size) - np.argmax(power * clear)) <= 1)
    return float(np.average(frequency[near], weights=power[near])) if near.any() else np.nan, float(
        false
    )


def common_to_all_pairs(result: xr.Dataset) -> bool:
    """Return whether far pairs correlate as well as near ones, as under a flickering laser.

    Far pairs see different emitters of an extended sample, so they share less of its blinking
    than of its light. Among lone emitters the two cannot be told apart, and the answer is no.
    """
    positions = lattice(result)
    if "pair_signal" not in result or positions is None:
        return False
    used, totals = result["used"].values, result["counts"].sum(["y", "x"]).values.astype(float)
    if (sigma := spot_sigma(positions[used], totals[used])) is None:
        return False
    i, j = (
        result.indexes["detector"].get_indexer(result[end]) for end in ("pair_first", "pair_second")
    )
    apart = np.hypot(*(positions[i] - positions[j]).T)
    # What two detectors share of one emitter, with Gaussian PSFs that are alike.
    blinking = totals[i] * totals[j] * np.exp(-((apart / sigma) ** 2) / 4)
    light = result["pair_light"].values
    near, far = (
        pairs / max(light[pairs].sum(), 1e-300)
        for pairs in (apart <= np.quantile(apart, 0.25), apart >= np.quantile(apart, 0.6))
    )
    expected = (1 - far @ blinking / (near @ blinking)) * near @ result["pair_signal"].values
    loss = (near - far) @ result["pair_signal"].values
    short = expected - loss
    return bool(
        far @ blinking < 0.8 * near @ blinking
        and loss.sum() < 0.4 * expected.sum()
        and short.sum() > SIGNIFICANT * short.std(ddof=1) * np.sqrt(short.size)
    )


def judge(result: xr.Dataset) -> dict[str, Any]:
    """Return the verdict on a result of `correlate` or `reconstruct`.

    Returns
    -------
    dict
        `verdict` is "blinking" or "no blinking". `significance` is the cross-correlation summed
        to 180 µs, less any hum's part, in standard errors. With an image, `snr` is the mean of
        `sofism` over the root-mean-square of its error, inside the ISM image's Otsu mask.
    """
    signal, error = summed_signal(result)
    # A hum changes from one pixel to the next, so its part is known only roughly.
    false = max(hum(result)[1], 0)
    significance = (signal - false) / max(float(np.hypot(error, false / 5)), 1e-300)
    blinking = significance > SIGNIFICANT and not common_to_all_pairs(result)
    found = {"verdict": "blinking" if blinking else "no blinking", "significance": significance}
    if "sofism" in result:
        inside = feature_mask(result["ism"]).values
        noise = np.sqrt(np.mean(result["sofism_error"].values[inside] ** 2))
        snr = result["sofism"].values[inside].mean() / max(noise, 1e-300)
        # A third cumulant's sign tells only whether the dye is mostly on or mostly off.
        found["snr"] = float(abs(snr) if result.attrs.get("order") == 3 else snr)
    return found


def brightness(data: xr.Dataset) -> xr.DataArray:
    """Return each repeat's photons as a share of the first's, over the pixels that both have."""
    frames = data["frames"].values.reshape(data.sizes["repeat"], -1)
    first = frames[np.isfinite(frames).any(1).argmax()]
    both = np.isfinite(frames) & np.isfinite(first)
    own, before = (np.where(both, values, 0).sum(1, dtype=float) for values in (frames, first))
    share = np.divide(own, before, out=np.full(own.size, np.nan), where=before > 0)
    return xr.DataArray(share, {"repeat": data["repeat"]}, "repeat", "brightness")


def repeats_needed(result: xr.Dataset, snr: float) -> float:
    """Return how many repeats would bring the image's signal-to-noise ratio to `snr`.

    Signal and noise are both taken to fade at the measured rate of bleaching, so each repeat adds
    less than the last. The answer is infinite if there is no blinking, or if the sample would
    bleach first.
    """
    found, taken = judge(result), result.sizes["repeat"]
    if found["verdict"] != "blinking" or found["snr"] <= 0:
        return np.inf
    left = brightness(result).dropna("repeat")
    left = left[left > 0]
    fade = -np.polyfit(left["repeat"], np.log(left), 1)[0] if left.size > 1 else 0.0
    fade = max(fade, 1e-9) / 2
    # (Σ qʳ)² / Σ q²ʳ over n repeats is proportional to tanh(n · fade).
    needed = np.tanh(taken * fade) * (snr / found["snr"]) ** 2
    return float(np.ceil(np.arctanh(needed) / fade - 1e-6)) if needed < 1 else np.inf
