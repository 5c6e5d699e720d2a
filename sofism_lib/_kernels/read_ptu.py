"""Turn the PTU records that ptufile decoded into events."""

import numpy as np
from numpy.typing import NDArray

from .jit import kernel
from .read_events import FARTHEST_PS, TICK, UNKNOWN, Bytes

# A record's top seven bits: one that marks it as special, and six for the channel.
_CHANNEL_SHIFT = 25
_SPECIAL_BIT = 64
# The channels of special records. ptufile gives a T2 sync as a photon of channel 0.
_SYNC, _MARKER_BITS, _OVERFLOW = 0, 15, 63


@kernel
def convert(
    raw: NDArray[np.uint32],
    fields: tuple[NDArray[np.integer], ...],
    ticks: float,
    units_ps: tuple[float, float],
    roles: Bytes,
    has_special_bit: bool,
) -> tuple[NDArray[np.int64], Bytes]:
    """Return each record's time and code, from ptufile's `fields` and the `raw` words."""
    time, delay, channel, marker = fields
    tick_ps, delay_ps = units_ps
    time_ps, code = np.empty(raw.size, np.int64), np.empty(raw.size, np.uint8)
    for at in range(raw.size):
        exact = (ticks + np.int64(time[at])) * tick_ps + max(delay[at], 0) * delay_ps
        time_ps[at] = np.int64(min(exact + 0.5, FARTHEST_PS))
        special = np.int64(raw[at] >> _CHANNEL_SHIFT) - _SPECIAL_BIT if has_special_bit else -1
        if special in (_SYNC, _OVERFLOW):
            code[at] = TICK
        elif special > _MARKER_BITS:
            code[at] = UNKNOWN
        elif channel[at] >= 0:
            code[at] = channel[at]
        else:
            code[at] = roles[marker[at] & _MARKER_BITS] if marker[at] else TICK
    return time_ps, code
