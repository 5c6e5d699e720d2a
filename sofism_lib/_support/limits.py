"""Sizes past which a header or a setting is taken for a mistake, before memory is spent on it."""

from .errors import InputError

LIMITS = {
    "pixels": 4096 * 4096,
    "dwells": 200_000_000,
    "repeats": 1_000_000,
    "detectors": 64,
    "photons in a binned dwell": 50_000_000,
    "bins in a dwell": 4_000_000,
    "delays": 40_000,
    "filter modes": 2_000,
    "filter modes times bins": 50_000_000,
}


def check_limit(what: str, size: float, source: str, cure: str) -> None:
    """Raise an `InputError` if `size` is past the limit on `what`."""
    if not size <= LIMITS[what]:
        raise InputError(f"{source}: {size:,.0f} {what}, but the limit is {LIMITS[what]:,}. {cure}")
