"""Choose which channels make the detector, and how they lie."""

from collections.abc import Sequence

import numpy as np

from .._support.errors import InputError
from .._support.limits import check_limit
from ..optics.layout import HEXAGONAL_ELEMENTS, Arrangement, Layout, arranged, usual_arrangement
from .events import MARKER, Recording
from .options import ReadOptions

FEWEST_LIVE = 20  # a hexagonal array is still known for one with three dead elements
_CHOICES_SHOWN = 4


def active_channels(recordings: list[Recording]) -> list[int]:
    """List the channels that have photons."""
    photons = np.sum([recording.counts[:MARKER] for recording in recordings], axis=0)
    return np.flatnonzero(photons).tolist()


def array_among(recordings: list[Recording], options: ReadOptions) -> tuple[list[int], Layout]:
    """Return the detector's channels and layout, in files that may hold other detectors too."""
    name = recordings[0].name
    channels = list(options.channels or active_channels(recordings))
    if not options.channels and options.layout in (None, "hexagonal"):
        channels = find_array(name, channels)
    return channels, tagged_layout(name, channels, options)


def find_array(name: str, active: list[int]) -> list[int]:
    """Return the channels of a hexagonal array, or else all that have photons."""
    dead = range(HEXAGONAL_ELEMENTS - FEWEST_LIVE + 1)  # at the array's start
    firsts = sorted({channel - count for channel in active for count in dead})
    firsts = [first for first in firsts if first >= 0 or active[0] < 0]
    places = [range(first, first + HEXAGONAL_ELEMENTS) for first in firsts]
    lit = set(active)
    live = {place: len(lit.intersection(place)) for place in places}
    most = max(live.values())
    if most < FEWEST_LIVE:
        return active
    best = [place for place in places if live[place] == most]
    if len(best) > 1:
        choices = " or ".join(f"{place[0]}-{place[-1]}" for place in best[:_CHOICES_SHOWN])
        raise InputError(
            f"{name}: {len(active)} channels from {active[0]} to {active[-1]} have photons, so a "
            f"23-element array could be on {choices}. Give its --channels, or --layout none or "
            "square."
        )
    return list(best[0])


def tagged_layout(name: str, channels: Sequence[int], options: ReadOptions) -> Layout:
    """Return the layout of a time tagger's channels, which are never guessed to be a square."""
    arrangement = options.layout or usual_arrangement(len(channels), squares=False)
    return choose_layout(name, channels, arrangement, [])


def choose_layout(
    name: str, channels: Sequence[int], given: Arrangement | None, notes: list[str]
) -> Layout:
    """Return the layout of some channels. If none is `given`, guess it and say so in `notes`."""
    count = len(channels)
    check_limit("detectors", count, name, "Choose some with --channels.")
    if len(set(channels)) < count:
        raise InputError(f"{name}: a channel is named twice. Give each in --channels once.")
    layout = arranged(channels, given or usual_arrangement(count, squares=True))
    if layout is None:
        raise InputError(
            f"{name}: {count} detectors make no {given} array with a central element. "
            "Give --channels, or --layout none."
        )
    if not given and layout.positions is not None:
        notes.append(f"The {count} detectors were taken for a {layout.name} array; see --layout.")
    return layout


def check_channels(name: str, channels: Sequence[int], present: Sequence[int]) -> None:
    """Refuse channels that the data cannot have."""
    if absent := sorted(set(channels) - set(present)):
        raise InputError(
            f"{name}: there is no channel {absent[0]}; they run from {min(present)} to "
            f"{max(present)}. Check --channels."
        )
