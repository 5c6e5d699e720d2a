"""Which detectors take part: corners, hot pixels and dead elements are left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._support.errors import InputError
from ..scan import Scan

_HOT_CPS = 150.0  # ordinary dark counts differ by less
_DEAD_RATIO = 0.005  # of the median detector's counts


def choose_detectors(
    scan: Scan, counts: NDArray[Any], settings: Mapping[str, Any]
) -> tuple[NDArray[np.bool_], list[str]]:
    """Return which detectors to use, given counts (detector, y, x), and notes on the choice."""
    ids = np.array(scan.layout.ids)
    for name in ("exclude", "detectors"):
        if unknown := sorted(set(settings[name] or ()) - set(scan.layout.ids)):
            raise InputError(
                f"{scan.name}: {name} names detector {_list(unknown)}, but the detectors here "
                f"are {_list(ids)}. Choose among those."
            )
    notes = []
    if settings["detectors"] is not None:
        used = np.isin(ids, settings["detectors"])
    else:
        used = ~np.isin(ids, scan.layout.corners)
        dead = find_dead(counts)
        faults = {"hot": _find_hot(scan, counts, dead), "dead": dead}
        for fault, found in faults.items():
            if (found & used).any():
                notes.append(f"Left out as {fault}: detector {_list(ids[found & used])}.")
            used &= ~found
    used &= ~np.isin(ids, settings["exclude"])
    if not used.any():
        raise InputError(f"{scan.name}: no detector is left. Shorten exclude, or name detectors.")
    return used, notes


def _list(numbers: Any) -> str:
    return ", ".join(map(str, numbers))


def find_dead(counts: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the detectors that count next to nothing where the others count plenty."""
    totals = counts.sum((1, 2), dtype=float)
    return (totals <= _DEAD_RATIO * np.median(totals)) & (np.median(totals) > 100)


def _find_hot(scan: Scan, counts: NDArray[Any], dead: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the detectors that count too much where the sample is darkest.

    A hot pixel adds the same rate everywhere. Under a bright sample its total looks ordinary,
    but not its floor.
    """
    hot, live = np.zeros(len(counts), bool), np.flatnonzero(~dead)
    visits = scan.visits
    if live.size < 5 or not visits.any():
        return hot
    rates = counts[live] / np.maximum(visits, 1)
    light = ndimage.gaussian_filter(np.sqrt(np.abs(rates)).sum(0), 1.5, mode="nearest")
    dark = (visits > 0) & (light <= np.quantile(light[visits > 0], 0.1))
    # One patch only: dark pixels on both sides of a feature would make a spot with two humps.
    patches = ndimage.label(dark, np.ones((3, 3)))[0]
    dark = patches == np.bincount(patches[dark]).argmax()
    floor = counts[live][:, dark].sum(1, dtype=float)
    signal = rates[:, visits > 0].mean(1) * visits[dark].sum() - floor
    # A healthy floor follows the detector's signal, or is as flat or as smooth as haze.
    lit = signal > 5 * np.sqrt(np.abs(floor) + 1)
    contrast = lit.sum() > live.size / 2
    following = np.median(floor[lit] / signal[lit]) * signal if contrast else 0.0
    if scan.layout.positions is not None and live.size > 12:
        ratio = 1.35 if contrast else 2.2  # with no dark place, the spot's own shape can mislead
        expected = _smooth_spot(scan.layout.positions[live], floor, ratio)
    else:
        ratio = 2.0
        expected = np.maximum(following, np.median(floor) if contrast else 2.5 * np.sort(floor)[-2])
    least = _HOT_CPS * visits[dark].sum() * scan.dwell_ps * 1e-12
    clear = floor - expected > least + 6 * np.sqrt(abs(expected) + 1)
    hot[live] = clear & (floor > ratio * expected) & (floor > 1.15 * following)
    return hot


def _smooth_spot(positions: NDArray[Any], counts: NDArray[Any], ratio: float) -> NDArray[Any]:
    """Fit an elliptical Gaussian to the counts, leaving out those that miss it by `ratio`."""
    y, x = positions.T
    terms = np.column_stack([np.ones(y.size), y, x, y * y, x * x, y * x])
    level, kept = np.log(np.abs(counts) + 3), np.ones(y.size, bool)
    while True:
        projection = terms @ np.linalg.pinv(terms * kept[:, None])
        fit = projection @ level
        # How far each element lies from a fit through the others alone.
        miss = np.abs(level - fit) / np.maximum(1 - np.diag(projection), 0.05) * kept
        worst = np.argmax(miss * np.abs(level - fit))
        if miss[worst] < np.log(ratio) or kept.sum() <= 0.75 * y.size:
            return np.exp(fit)
        kept[worst] = False


def central_detector(scan: Scan, counts: NDArray[Any], used: NDArray[np.bool_]) -> int:
    """Return the id of the array's centre, or of the brightest used detector in its place."""
    ids = np.array(scan.layout.ids)
    if scan.layout.centre is not None and scan.layout.centre in ids[used]:
        return scan.layout.centre
    return int(ids[used][counts[used].sum((1, 2)).argmax()])
