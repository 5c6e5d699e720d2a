"""Choose the delays that go into an image."""

import math

import xarray as xr

from .._support.labels import warn
from ..imaging.pairs import Delays
from ..plan import Plan, timing_of
from ..scan import Scan
from ..settings import PAPER_DELAY_US
from ..sweep import crossing_us
from .metrics import FEWEST_DETECTORS, metrics
from .verdict import blinking_in
from .weights import matched_weights


def choose_delays(scan: Scan, plan: Plan, data: xr.Dataset, shift: xr.DataArray) -> Delays:
    """Return the plan's delays or, where it leaves them open, the best for the data.

    Any warning goes into `data`, as do `s_pair` and `s_rep` if they decided.
    """
    timing = timing_of(scan, plan)
    swept = plan.beam == "swept"
    longest_us = min(PAPER_DELAY_US, timing.curve_us, crossing_us(scan) if swept else math.inf)
    usual = Delays(max(longest_us, timing.bin_us))
    is_open = plan.max_delay_us == "auto" and not swept  # S_pair needs dwells
    if is_open and data["used"].sum() < FEWEST_DETECTORS:
        chosen = usual
        cause = f"With fewer than {FEWEST_DETECTORS} detectors the maximum delay cannot be chosen"
        warn(data, [f"{cause}, so it is {usual.last_us:g} µs. Set max_delay_us for another."])
    elif plan.delay_weights == "matched" and blinking_in(data).found:
        # Weights fitted to mere noise would turn that noise into a signal.
        chosen = Delays(*matched_weights(data))
    elif plan.delay_weights == "flat" and is_open:
        found = metrics(scan, plan, data, shift, [plan.bin_us]).isel(bin_us=0, drop=True)
        data.update(found[["s_pair", "s_rep"]])
        chosen = Delays(float(found["best_delay"]))
    else:
        chosen = usual
    last_us = chosen.last_us if plan.max_delay_us == "auto" else plan.max_delay_us
    return chosen._replace(last_us=round(timing.delays_to(last_us) * plan.bin_us, 6))
