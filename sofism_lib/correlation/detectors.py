"""Which detectors take part: corners, hot pixels and dead elements are left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import InputError
from ..scan import Scan

_HOT_RATIO = 1.7  # of the background that its fellows predict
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
    dark = (visits > 0) & (light <= np.quantile(light[visits > 0], 0.15))
    floor = counts[live][:, dark].sum(1, dtype=float)
    signal = rates[:, visits > 0].mean(1) * visits[dark].sum() - floor
    # A healthy floor is flat (dark counts, haze), or follows the signal, or the spot's shape.
    expected = np.full(live.size, np.median(floor))
    lit = signal > 5 * np.sqrt(np.abs(floor) + 1)
    if contrast := lit.sum() > live.size / 2:
        expected = np.maximum(expected, np.median(floor[lit] / signal[lit]) * signal)
    if scan.layout.positions is not None and live.size > 8:
        expected = np.maximum(expected, _spot_from_others(scan.layout.positions[live], floor))
    elif not contrast:
        expected[:] = 3 * np.sort(floor)[-2]
    least = _HOT_CPS * visits[dark].sum() * scan.dwell_ps * 1e-12
    excess = floor - expected
    hot[live] = (floor > _HOT_RATIO * expected) & (excess > least + 6 * np.sqrt(abs(expected) + 1))
    return hot


def _spot_from_others(positions: NDArray[np.float64], counts: NDArray[np.float64]) -> NDArray[Any]:
    """Predict each element's counts from a smooth spot through the other elements."""
    radius = np.hypot(*(positions - positions.mean(0)).T)
    # The term in the radius itself lets the spot be more pointed than a Gaussian, as over haze.
    terms = np.column_stack([np.ones(len(counts)), positions, radius**2, radius])
    level, expected = np.log(np.abs(counts) + 1), np.empty(len(counts))
    for n in range(len(counts)):
        others = np.arange(len(counts)) != n
        for _ in range(2):  # once more without the worst, which may be hot as well
            fit = terms @ np.linalg.lstsq(terms[others], level[others])[0]
            others[np.argmax(np.where(others, level - fit, -np.inf))] = False
        expected[n] = np.exp(fit[n])
    return expected


def central_detector(scan: Scan, counts: NDArray[Any], used: NDArray[np.bool_]) -> int:
    """Return the id of the array's centre, or of the brightest used detector in its place."""
    ids = np.array(scan.layout.ids)
    if scan.layout.centre in ids[used]:
        return int(scan.layout.centre)
    return int(ids[used][counts[used].sum((1, 2)).argmax()])
