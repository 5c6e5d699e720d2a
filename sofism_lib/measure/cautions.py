"""Plain warnings of what fakes or spoils contrast. Each function yields its sentences."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from .verdict import SIGNIFICANT, brightness, common_to_all_pairs, hum, summed_signal

SATURATED = 0.25  # share of a dwell spent dead
WOBBLING = {"nm": 3.5, "pixels": 0.07}  # a smaller amplitude is lost in the noise
WOBBLE_SIGNIFICANT = 6.0  # high, since thousands of frequencies are tried
BLEACHED = 0.5  # share of the first repeat's light


def contrast(result: xr.Dataset) -> Iterator[str]:
    """Warn of a steady sample, a hum, and a flickering laser."""
    signal, error = summed_signal(result)
    frequency_hz, false = hum(result)
    if abs(false) > max(error, 0.03 * abs(signal)):
        yield (
            f"An oscillation near {frequency_hz:.0f} Hz, from beam wobble, laser noise or room "
            f"light, passes the filter. Its false signal is {abs(false) / error:.1f} standard "
            f"errors, {min(abs(false / signal), 1):.0%} of the whole. Remove its source, or raise "
            "highpass_hz above it."
        )
    if "wobble" in result:
        unit = result["wobble"].attrs["units"]
        swing = result["wobble"].where(result["wobble_significance"] > WOBBLE_SIGNIFICANT, 0)
        if swing.max() > WOBBLING[unit]:
            yield (
                f"Beam wobble of about {float(swing.max()):.2g} {unit} near "
                f"{float(swing.idxmax()):.0f} Hz passes the filter, and fakes contrast on the "
                "flanks of features. Remove its source, or raise highpass_hz or trim_start_us."
            )
    if signal > SIGNIFICANT * error and common_to_all_pairs(result):
        yield (
            "Distant detectors correlate as strongly as neighbours do, which points to laser noise "
            "rather than to blinking. Check the laser on a steady sample."
        )
    if result.attrs["verdict"] != "blinking":
        yield (
            "No significant blinking: the sample is steady or too dim, and any pattern in the "
            "correlation is noise or artefact. Check the buffer and power, or take more repeats."
        )
    elif result.attrs.get("snr", np.inf) < 1:
        cure = "Use order 2" if result.attrs["order"] == 3 else "Raise the power or the repeats"
        yield f"The sample blinks, but single pixels of the image are mostly noise. {cure}."


def crosstalk(gaps: xr.DataArray, data: xr.Dataset) -> Iterator[str]:
    """Warn of crosstalk beyond the gate, given gaps to 300 ns in steps of 1 ns."""
    gap, numbers, gate_ns = gaps["gap"].values, gaps.values, data.attrs["gate_ns"]
    far = numbers[gap > 100].reshape(-1, 2).sum(1)
    if far.sum() < 500 or gate_ns > 90:
        return
    slope = np.polyfit(gap[gap > 100][::2] + 0.5, np.log(far + 0.5), 1)
    chance = np.exp(np.polyval(slope, gap)) / 2
    level = chance[gap > 100].reshape(-1, 2).sum(1)
    if np.mean((far - level) ** 2 / (level + (0.1 * level) ** 2)) > 3:
        return  # a pulsed laser's comb, in which a peak at short gaps is normal
    found, expected = (
        np.convolve(v[(gap > gate_ns) & (gap < 100)], np.ones(8), "valid")
        for v in (numbers, chance)
    )
    # Chance gaps follow one exponential only roughly, and less so the brighter the scan.
    allowed = 1.03 + (150 * slope[0]) ** 2
    excess = np.flatnonzero(found > allowed * expected + 5 * np.sqrt(expected))
    if excess.size and data["correlation"][0] > data["correlation"][1]:
        reach_ns = gate_ns + excess[-1] + 8
        yield (
            f"Crosstalk is wider than the gate of {gate_ns:g} ns: photons bunch out to about "
            f"{reach_ns:.0f} ns. Raise gate_ns to that."
        )


def exposure(data: xr.Dataset) -> Iterator[str]:
    """Warn of saturation and of heavy bleaching."""
    load = data["peak_dead_share"][data["used"].values]
    if load.max() > SATURATED:
        yield (
            f"Saturation: detector {int(load.idxmax())} is dead for up to "
            f"{min(float(load.max()), 1):.0%} of a dwell, where the dead-time correction is "
            "unreliable. Lower the power, or check dead_time_ns."
        )
    left = brightness(data).dropna("repeat").values
    tenth = max(left.size // 10, 1)
    if left.size > 1 and (share := left[-tenth:].mean() / left[:tenth].mean()) < BLEACHED:
        yield (
            f"Heavy bleaching: the last repeat has {share:.0%} of the first one's light, so late "
            "repeats add little. Lower the power, or renew the buffer."
        )


def mirrored_lines(data: xr.Dataset) -> Iterator[str]:
    """Warn if the image would be smoother with every other line reversed."""
    complete = data["visits"].values.min(1) > 0
    image = data["counts"].values[data["used"].values].sum(0) / np.maximum(data["visits"].values, 1)
    lines = np.sqrt(np.abs(image))
    above, below = (side[complete[1:] & complete[:-1]] for side in (lines[:-1], lines[1:]))
    gain = (above - below) ** 2 - (above - below[:, ::-1]) ** 2
    # Each product of two pixels appears in the sum twice.
    if len(gain) > 2 and gain.sum() > max(
        4 * np.sqrt(((gain + gain[:, ::-1]) ** 2).sum() / 2), 0.1 * ((above - below) ** 2).sum()
    ):
        cure = "Read the scan with --serpentine."
        if data.attrs.get("serpentine"):
            cure = "They were reversed on reading: try --no-serpentine."
        yield f"Alternate lines look mirrored. {cure}"
