"""Plain warnings of what fakes or spoils contrast. Each function yields its sentences."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._engine.plan import Plan, pixel_us
from .._support.errors import Fault
from .._support.workers import evenly
from ..correlation import gap_histogram
from ..imaging.registration import SMALLEST
from ..scan import Scan
from .galvo_oscillation import GALVO_SIGNIFICANT, LEAST_GALVO_AMPLITUDE
from .verdict import SIGNIFICANT, Blinking, brightness, image_snr

SATURATED = 0.25  # share of a dwell spent dead
BLEACHED = 0.5  # share of the first repeat's light
_FEWEST_IN_AN_ARRAY = 5  # detectors
_HARMLESS_OSCILLATION = 0.03  # of the whole signal
_PIXEL_BEAT = 0.2  # of the pixel rate; the sample's own detail spreads a stepping beam's peak
_HARMLESS_CHANGE = 0.1  # the same; its estimate is an upper bound

_CHANCE_NS = 100, 300  # gaps between photons in this range are all by chance
_WIDEST_GATE_NS = 90  # beyond it, no gaps are left to look at
_FEWEST_GAPS = 500  # to fit the chance level to
_COMB = 3.0  # χ² for each bin, past which gaps are not those of continuous light
_WINDOW_NS = 8  # over which an excess is summed
_CLEAR_EXCESS = 5.0  # standard errors

_MIRRORED_SIGNIFICANT = 4.0  # standard errors
_MIRRORED_GAIN = 0.1  # share of the difference between lines that reversing them must remove


def about_photons(scan: Scan, plan: Plan, data: xr.Dataset) -> Iterator[str]:
    """Warn of all that the first pass over the photons shows."""
    yield from mirrored_lines(scan, data)
    if scan.images is None:
        yield from _exposure(data)
    if "correlation" in data and not scan.native_bin_ps:
        yield from _crosstalk(scan, plan.gate_ns, data)


def about_shifts(result: xr.Dataset, *, is_given: bool) -> Iterator[str]:
    """Warn of shifts that could not be measured, or that misfit the array."""
    # A few detectors behind beam splitters all look at one place, and are due no shifts.
    if result["shift"].attrs.get("earned") == 0 and result["used"].sum() >= _FEWEST_IN_AN_ARRAY:
        yield (
            "The detectors' shifts do not stand out of the noise, so they are zero, and ISM is no "
            "sharper than CLSM. Give a bright scan with fine detail, or a bead, as shifts_from."
        )
    if is_given:
        return
    if min(result.sizes["y"], result.sizes["x"]) < SMALLEST:
        yield "The field is too narrow to measure shifts, so they are zero. Use shifts_from."
    if off := result["detector"].values[result["off_lattice"] & result["used"]].tolist():
        yield Fault(
            f"The shifts of detectors {off} do not fit the array's lattice. Check the channels' "
            "order, or exclude them."
        )


def about_contrast(scan: Scan, plan: Plan, result: xr.Dataset, blinking: Blinking) -> Iterator[str]:
    """Warn of a steady sample, a hum, and a flickering laser."""
    false = abs(blinking.hum.signal)
    if plan.beam == "swept" and abs(1e-6 * blinking.hum.hz * pixel_us(scan) - 1) < _PIXEL_BEAT:
        yield (
            f"An oscillation near {blinking.hum.hz:.0f} Hz comes about once in each pixel, so the "
            "beam may step although only its lines are marked. That fakes signal along a line. If "
            "it does step, give beam = 'stepped'; if not, look for a laser that ripples."
        )
    elif blinking.hum.cancels:
        yield Fault(
            f"An oscillation near {blinking.hum.hz:.0f} Hz, as from a laser that ripples or "
            "alternates, is in the light. The verdict leaves it out, but it is still in the "
            "curves and in any SOFISM image. Remove its source."
        )
    elif false > max(blinking.error, _HARMLESS_OSCILLATION * abs(blinking.signal)):
        yield Fault(
            f"An oscillation near {blinking.hum.hz:.0f} Hz, from beam wobble, laser noise or room "
            f"light, passes the filter. Its false signal is {false / blinking.error:.1f} standard "
            f"errors, {min(false / abs(blinking.signal), 1):.0%} of the whole. Remove its source, "
            "or raise highpass_hz above it."
        )
    harmless = max(SIGNIFICANT * blinking.error, _HARMLESS_CHANGE * blinking.signal)
    if blinking.change > harmless and "unlike_share" not in result.attrs:
        yield (
            "The sample drifts or bleaches from one frame to the next, which can fake up to "
            f"{min(blinking.change / abs(blinking.signal), 1):.0%} of the signal. The verdict "
            "allows for that, but the image does not. Take smaller frames, or lower the power."
        )
    if "wobble" in result:
        unit = result["wobble"].units
        swing = result["wobble"].where(result["wobble_significance"] > GALVO_SIGNIFICANT, 0)
        if swing.max() > LEAST_GALVO_AMPLITUDE[unit]:
            yield Fault(
                f"Beam wobble of about {float(swing.max()):.2g} {unit} near "
                f"{float(swing.idxmax()):.0f} Hz passes the filter, and fakes contrast on the "
                "flanks of features. Remove its source, or raise highpass_hz or trim_start_us."
            )
    if blinking.common and blinking.has_signal:
        yield Fault(
            "Distant detectors correlate as strongly as neighbours do, which points to laser noise "
            "rather than to blinking. Check the laser on a steady sample."
        )
    if not blinking.found:
        yield (
            "No significant blinking: the sample is steady or too dim, and any pattern in the "
            "correlation is noise or artefact. Check the buffer and power, or take more repeats."
        )
    elif "sofism" in result and image_snr(result) < 1:
        cure = "Use order 2" if plan.order == 3 else "Raise the power or the repeats"
        yield f"The sample blinks, but single pixels of the image are mostly noise. {cure}."


def _crosstalk(scan: Scan, gate_ns: float, data: xr.Dataset) -> Iterator[str]:
    """Warn of more short gaps between photons than chance gives, beyond the gate."""
    some = replace(scan, blocks=tuple(evenly(scan.blocks, 3)))
    gaps = gap_histogram(some, longest_ns=_CHANCE_NS[1])
    gap_ns, numbers = gaps["gap"].values, gaps.values
    is_far = gap_ns > _CHANCE_NS[0]
    far = numbers[is_far].reshape(-1, 2).sum(1)
    if far.sum() < _FEWEST_GAPS or gate_ns > _WIDEST_GATE_NS:
        return
    decay = np.polyfit(gap_ns[is_far][::2] + 0.5, np.log(far + 0.5), 1)
    chance = np.exp(np.polyval(decay, gap_ns)) / 2
    level = chance[is_far].reshape(-1, 2).sum(1)
    variance = level + (0.1 * level) ** 2  # shot noise, and a tenth for the model's faults
    if np.mean((far - level) ** 2 / variance) > _COMB:
        return  # a pulsed laser, for which a peak at short gaps is normal

    beyond, window = (gap_ns > gate_ns) & ~is_far, np.ones(_WINDOW_NS)
    found = np.convolve(numbers[beyond], window, "valid")
    expected = np.convolve(chance[beyond], window, "valid")
    # Chance gaps follow one exponential only roughly, and less so the brighter the scan.
    allowed = 1.03 + (150 * decay[0]) ** 2
    excess = np.flatnonzero(found > allowed * expected + _CLEAR_EXCESS * np.sqrt(expected))
    if excess.size and data["correlation"][0] > data["correlation"][1]:
        yield Fault(
            f"Crosstalk is wider than the gate of {gate_ns:g} ns: photons bunch out to about "
            f"{gate_ns + excess[-1] + _WINDOW_NS:.0f} ns. Raise gate_ns to that."
        )


def _exposure(data: xr.Dataset) -> Iterator[str]:
    """Warn of saturation and of heavy bleaching."""
    load = data["peak_dead_share"][data["used"].values]
    if load.max() > SATURATED:
        yield Fault(
            f"Saturation: detector {int(load.idxmax())} is dead for up to "
            f"{min(float(load.max()), 1):.0%} of a dwell, where the dead-time correction is "
            "unreliable. Lower the power, or check dead_time_ns."
        )
    if "unlike_share" in data.attrs:  # another picture's light says nothing of bleaching
        return
    left = brightness(data).dropna("repeat").values
    tenth = max(left.size // 10, 1)
    if left.size < 2 or not _is_fading(data["frames"].values):
        return
    if (share := left[-tenth:].mean() / left[:tenth].mean()) < BLEACHED:
        yield (
            f"Heavy bleaching: the last repeat has {share:.0%} of the first one's light, so late "
            "repeats add little. Lower the power, or renew the buffer."
        )


def _is_fading(frames: NDArray[np.float32]) -> bool:
    """Return whether later frames hold fewer photons than earlier ones, beyond shot noise."""
    half = len(frames) // 2
    early, late = frames[:half], frames[-half:]
    return bool(np.nansum(early - late) > SIGNIFICANT * np.sqrt(np.nansum(early + late)))


def mirrored_lines(scan: Scan, data: xr.Dataset) -> Iterator[str]:
    """Warn if the image would be smoother with every other line reversed."""
    image = data["counts"].values[data["used"].values].sum(0) / np.maximum(scan.visits, 1)
    lines, complete = np.sqrt(np.abs(image)), scan.visits.min(1) > 0
    both = complete[1:] & complete[:-1]
    above, below = lines[:-1][both], lines[1:][both]
    roughness = (above - below) ** 2
    gain = roughness - (above - below[:, ::-1]) ** 2
    # Each product of two pixels appears in the sum twice.
    noise = np.sqrt(((gain + gain[:, ::-1]) ** 2).sum() / 2)
    needed = max(_MIRRORED_SIGNIFICANT * noise, _MIRRORED_GAIN * roughness.sum())
    if len(gain) > 2 and gain.sum() > needed:
        cure = "Read the scan with --serpentine."
        if scan.read_with.get("serpentine"):
            cure = "They were reversed on reading: try --no-serpentine."
        yield f"Alternate lines look mirrored. {cure}"


# --- Say which corrections did not earn their place, and so were not made.


def skipped_corrections(plan: Plan, result: xr.Dataset) -> str:
    """Return a sentence for each, one on each line."""
    notes = []
    if plan.lag_us == 0 and plan.asked.lag_us is None:
        notes.append("No lag between the two directions stands out, so the lines were not moved.")
    if result["shift"].attrs.get("earned") == 0:
        notes.append("No shifts stand out, so the detectors' images were not moved.")
    if "drift" in result and plan.correct_drift and result.sizes["repeat"] > 1:
        error = result["drift_error"]
        if not result["drift"].earned and error.any():
            known = f"{float(error.max('repeat').min()):.2g} {error.units}"
            notes.append(f"No drift stands out (error {known}), so the repeats were not moved.")
        elif not result["drift"].earned:
            notes.append("Too little was scanned to measure drift, so the repeats were not moved.")
    return "\n".join(notes)
