"""How a beam moves, and what that leaves to tell blinking from the sample's shape.

Under a beam that sweeps, the shape passing by correlates just as blinking does. A slow sweep's
shape changes more slowly than any dye, and a high-pass filter along the line takes it off. A fast
sweep's does not, but it is the same in every frame, so the mean frame is taken off.
"""

import numpy as np

from .scan import Scan

FEWEST_FRAMES = 4  # their mean and trend take two, and an error needs two more
USUAL_BIN_US = 2.5  # the paper's
_HUM_HZ = 250.0  # the paper's cutoff, which takes off the mains
_FINEST_NM = 100.0  # the shortest period that a confocal can pass, λ / 4 NA
_SPOT_NM = 300.0  # the beam has left an emitter once it has moved this far
_UNKNOWN_STEP_NM = 100.0  # a coarse guess, which errs towards filtering too much
_GENTLE_HZ = 1100.0  # up to this cutoff most blinking passes, so the filter is the safer way
_HARSH_HZ = 10_000.0  # past this one next to none does
_NO_STEP_US = 100.0  # no mirror settles within so short a dwell

FAKES_SIGNAL = (
    "The beam sweeps, but each pixel was correlated alone, as the paper does. The sample's shape "
    "passing under the beam then fakes signal, even where nothing blinks. Use beam = 'swept', "
    "with order 2 and no trims."
)


def has_lines(scan: Scan) -> bool:
    """Tell whether a scan's blocks hold lines rather than dwells."""
    return bool(scan.blocks) and scan.blocks[0].length_ps is not None


def sweeps(scan: Scan) -> bool:
    """Tell whether the beam keeps moving: only its lines are marked, or it has no time to stop."""
    is_image = not scan.is_point and scan.images is None
    return is_image and (has_lines(scan) or scan.dwell_ps <= _NO_STEP_US * 1e6)


def pixel_us(scan: Scan) -> float:
    """Return the time from one pixel to the next."""
    # In a part of a scan, the first block may be a mere scrap.
    start_ps = max((block.start_ps for block in scan.blocks[:2]), key=len, default=np.zeros(0))
    if has_lines(scan) or min(scan.shape[1], start_ps.size) < 3:
        return scan.dwell_ps / 1e6
    return float(np.median(np.diff(start_ps))) / 1e6


def _nm_per_us(scan: Scan) -> float:
    return (scan.step_nm[1] if scan.step_nm else _UNKNOWN_STEP_NM) / pixel_us(scan)


def crossing_us(scan: Scan) -> float:
    """Return how long an emitter stays in the beam. No later delay holds its blinking."""
    return _SPOT_NM / _nm_per_us(scan)


def bin_us(scan: Scan, wanted_us: float | None) -> float:
    """Return the bin nearest to the wanted one that divides a pixel; by default, 2.5 µs or less."""
    whole_us = pixel_us(scan)
    wanted = whole_us / wanted_us if wanted_us else np.ceil(whole_us / USUAL_BIN_US - 1e-3)
    if not scan.native_bin_ps:
        return round(whole_us / max(round(wanted), 1), 6)
    native = scan.dwell_ps // scan.native_bin_ps
    divisors = [bins for bins in range(1, native + 1) if native % bins == 0]
    return round(whole_us / min(divisors, key=lambda bins: abs(bins - wanted)), 6)


def cutoff_hz(scan: Scan, wanted_hz: float | None) -> float:
    """Return the cutoff of the filter along the line, or 0 to take off the mean frame instead."""
    needed_hz = 1e6 * _nm_per_us(scan) / _FINEST_NM
    if wanted_hz and wanted_hz >= needed_hz:
        return wanted_hz
    if scan.repeats >= FEWEST_FRAMES and (wanted_hz == 0 or needed_hz > _GENTLE_HZ):
        return 0.0
    return max(needed_hz, _HUM_HZ) if needed_hz <= _HARSH_HZ else 0.0


def why_no_sofism(scan: Scan, whole_frames: int) -> str:
    """Say why a fast sweep with too few frames has no correlation, and what to change."""
    slow_us = pixel_us(scan) * 1e6 * _nm_per_us(scan) / _FINEST_NM / _GENTLE_HZ
    return (
        f"There is no SOFISM image: at {pixel_us(scan):.3g} µs on a pixel, only whole frames, "
        f"repeated, tell blinking from the sample's shape, and the scan has {whole_frames}. Record "
        f"at least {FEWEST_FRAMES}, and better a hundred; or slow down to {slow_us:.0f} µs."
    )
