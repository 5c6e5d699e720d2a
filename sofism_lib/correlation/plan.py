"""Turn settings into whole bins and picoseconds for one scan, refusing what cannot work."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._support.errors import InputError
from .._support.limits import check_limit
from ..scan import Scan
from ..settings import METHODS, Settings
from .modes import mode_count

FALLBACK_DELAY_US = 180.0  # the paper's


class Plan(NamedTuple):
    """How each dwell is gated, cut, binned, filtered and corrected."""

    gate_ps: int
    trim_ps: int
    bin_ps: int
    bins: int
    delays: int  # of the curves, not counting zero
    highpass_hz: float
    dead_time_ps: float
    dead_time_power: int

    @property
    def bin_us(self) -> float:
        return self.bin_ps / 1e6

    def delays_to(self, delay_us: float) -> int:
        """Return how many whole bins fit into a delay."""
        return int(delay_us / self.bin_us + 1e-6)


def settle(scan: Scan, settings: Settings) -> tuple[dict[str, Any], list[str]]:
    """Return every setting as it will be used on `scan`, and notes on those that had to give."""
    used = Settings.parse(scan.defaults, "scan.toml").model_dump(exclude_unset=True)
    given = settings.model_dump(exclude_unset=True, exclude_none=True)
    used = Settings(**used | given).model_dump()
    trimmed = scan.stepped and not scan.is_point
    defaults = METHODS[used["method"]] | {
        "bin_us": 2.5,
        "highpass_hz": 0.0 if scan.is_point else 250.0,
        "trim_start_us": 300.0 * trimmed,
        "trim_end_us": 100.0 * trimmed,
    }
    if used["max_delay_us"] != "auto":
        defaults["delay_weights"] = "flat"
    notes = []
    if native_us := scan.native_bin_ps / 1e6:
        for name in ("bin_us", "trim_start_us", "trim_end_us"):
            whole = max(round(defaults[name] / native_us), name == "bin_us")
            defaults[name] = whole * native_us
            if used[name] and abs((used[name] / native_us + 0.5) % 1 - 0.5) > 1e-6:
                raise InputError(
                    f"{scan.name}: {name} = {used[name]:g} would split the data's own bins of "
                    f"{native_us:g} µs. Give a multiple of that."
                )
        if used["gate_ns"]:
            notes.append("The data came binned in time, so the crosstalk gate cannot apply.")
        used["gate_ns"] = 0.0
    used |= {name: value for name, value in defaults.items() if used[name] is None}
    if scan.images is None:
        used["curve_us"] = _curve_us(scan, used)
    return used, notes


def _curve_us(scan: Scan, used: Mapping[str, Any]) -> float:
    plan = make_plan(scan, {**used, "curve_us": 0})
    trace_us = plan.bins * plan.bin_us
    asked = {name: used[name] for name in ("curve_us", "max_delay_us")}
    for name, delay_us in asked.items():
        if delay_us not in (None, "auto") and not 1 <= plan.delays_to(delay_us) < plan.bins:
            raise InputError(
                f"{scan.name}: {name} = {delay_us:g} must be at least one bin ({plan.bin_us:g} µs) "
                f"and shorter than the trimmed dwell ({trace_us:g} µs). Choose a value between."
            )
    curve_us = asked["curve_us"] or min(5000.0 if scan.is_point else 500.0, trace_us / 4)
    if asked["max_delay_us"] != "auto":
        curve_us = max(curve_us, asked["max_delay_us"])
    return make_plan(scan, {**used, "curve_us": curve_us}).delays * plan.bin_us


def make_plan(scan: Scan, used: Mapping[str, Any]) -> Plan:
    """Return the plan for settled settings, such as a result's attributes."""
    bin_ps = round(used["bin_us"] * 1e6)
    start_ps, end_ps = (round(used[name] * 1e6) for name in ("trim_start_us", "trim_end_us"))
    bins = (scan.dwell_ps - start_ps - end_ps) // bin_ps
    if bins < 2:
        raise InputError(
            f"{scan.name}: a dwell of {scan.dwell_ps / 1e6:g} µs, less trims of "
            f"{start_ps / 1e6:g} and {end_ps / 1e6:g} µs, does not hold two bins of "
            f"{bin_ps / 1e6:g} µs. Lower bin_us, trim_start_us or trim_end_us."
        )
    delays = max(1, int(used["curve_us"] * 1e6 / bin_ps + 1e-6))
    check_limit("bins in a dwell", bins, scan.name, "Raise bin_us.")
    check_limit("delays", delays, scan.name, "Raise bin_us, or lower curve_us and max_delay_us.")
    if used["highpass_hz"] >= 0.5e12 / bin_ps:
        raise InputError(
            f"{scan.name}: highpass_hz = {used['highpass_hz']:g} removes all that bins of "
            f"{bin_ps / 1e6:g} µs can show. Keep it below {0.5e12 / bin_ps:g} Hz."
        )
    modes = mode_count(bins, bin_ps / 1e6, used["highpass_hz"])
    cure = "Lower highpass_hz, raise bin_us or shorten the segments."
    check_limit("filter modes", modes, scan.name, cure)
    check_limit("filter modes times bins", modes * bins, scan.name, cure)
    return Plan(
        gate_ps=round(used["gate_ns"] * 1e3),
        trim_ps=start_ps,
        bin_ps=bin_ps,
        bins=int(bins),
        delays=delays,
        highpass_hz=float(used["highpass_hz"]),
        dead_time_ps=float(used["dead_time_ns"]) * 1e3,
        dead_time_power=2 if used["dead_time_model"] == "full" else 1,
    )
