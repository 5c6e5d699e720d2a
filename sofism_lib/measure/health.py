"""Plain answers to the two questions that a lab asks of a scan. Each comes with its reasons."""

import xarray as xr

from .verdict import BLINKING

Answer = tuple[str, list[str]]

_CLEAR_SNR = 3.0  # the usual three standard errors, here for one pixel of a feature


def instrument(result: xr.Dataset) -> Answer:
    """Say whether the instrument is well, as far as this scan can show."""
    if faults := result.attrs.get("instrument_faults", "").splitlines():
        return "The instrument needs attention.", faults
    if "correlation" not in result:
        reason = "Hum, wobble, laser noise and crosstalk show only in two detectors' timed photons."
        return "This scan cannot tell whether the instrument is well.", [reason]
    reasons = [
        "It gave no warning of hum, beam wobble, laser noise, crosstalk beyond the gate, "
        "saturation, or a dead or misplaced detector. A dim or short scan can hide these."
    ]
    if result.attrs["warnings"]:
        reasons.append("Read the other warnings below all the same.")
    return "The instrument looks well.", reasons


def believable(result: xr.Dataset) -> Answer:
    """Say whether the SOFISM image shows the sample."""
    if "sofism" not in result:
        return "There is no SOFISM image.", []
    if result.attrs["verdict"] != BLINKING:
        return "Do not believe the SOFISM image.", ["No significant blinking was found."]
    snr = result.attrs["snr"]
    reason = f"The sample blinks, and features have a signal-to-noise ratio of {snr:.1f} per pixel."
    if result.attrs.get("instrument_faults"):
        return "Doubt the SOFISM image.", [reason, "The faults above may have changed it."]
    if not snr >= _CLEAR_SNR:
        return "Believe the SOFISM image's broad features, but not its single pixels.", [reason]
    return "The SOFISM image can be believed.", [reason]
