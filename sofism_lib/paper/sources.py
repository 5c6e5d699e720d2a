"""Where a notebook's photons come from, and what they would give without noise."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import imaging, measure, simulate
from .._support.errors import InputError, log
from .._support.workers import ordered_map
from ..calibration import given_psf
from ..correlation import traces
from ..correlation.plan import FALLBACK_DELAY_US
from ..imaging.moving import move
from ..imaging.reassignment import in_pixels
from ..io import read
from ..measure.metrics import FEWEST_DETECTORS
from ..pipeline import correlate
from ..scan import Block, Photons, Scan
from ..settings import Settings

_HELD_BLOCKS = 320  # 800 MB at most


def settings(**given: Any) -> Settings:
    """Return the paper's method with these changes. None keeps the paper's or scan.toml's value."""
    changes = {name: value for name, value in given.items() if value is not None}
    return Settings(**changes, method="paper")


def scan(
    input_path: Any,
    options: Mapping[str, Any],
    recipe: str = "af647_cell",
    seed: int = 0,
    *,
    point: bool | None = False,
    **overrides: Any,
) -> Scan:
    """Read `input_path` with these `ReadOptions` or, if it is None, simulate the recipe.

    The options ``step_nm`` and ``dwell_ms`` also apply to a simulation. Files must hold a scan
    or, with `point`, a parked beam; None takes either.
    """
    if input_path is None:
        shared = {name: options.get(name) for name in ("step_nm", "dwell_ms")}
        return _held(simulate.scan(recipe, seed=seed, **shared | overrides))
    if isinstance(input_path, Mapping):
        raise InputError("This notebook analyses one scan. Give input_path without labels.")
    found = read(input_path, **options)
    if len(found.layout.ids) < 2:
        raise InputError(
            f"{found.name}: one detector alone cannot give cross-correlations. "
            "Use sofism correlate for its autocorrelation."
        )
    if point not in (None, found.is_point):
        need = "a parked beam" if point else "a scan, with its markers"
        raise InputError(f"{found.name}: this notebook needs {need}. Give another input_path.")
    return found


def _held(made: Scan) -> Scan:
    """Keep photons that the simulator would make again on each pass, at 5 bytes each and not 9."""
    first = made.blocks[0]
    if len(made.blocks) > _HELD_BLOCKS or first.load().time_ps is first.load().time_ps:
        return made

    def packed(block: Block) -> Block:
        time_ps, detector = block.load()
        start_ps = time_ps[:1].copy()
        gaps = np.diff(time_ps, prepend=start_ps)
        gaps = gaps.astype(np.uint32) if gaps.max(initial=0) < 2**32 else gaps
        return replace(
            block, load=lambda: Photons(start_ps + gaps.cumsum(dtype=np.int64), detector)
        )

    return replace(made, blocks=tuple(ordered_map(packed, made.blocks, "simulating", local=True)))


def scans(input_path: Any, options: Mapping[str, Any], *, point: bool = False) -> dict[str, Scan]:
    """Read labelled paths as scans, or as point measurements. Without labels there is one."""
    paths = input_path if isinstance(input_path, Mapping) else {"": input_path}
    found = {label: scan(path, options, point=point) for label, path in paths.items()}
    if not found:
        raise InputError("input_path names no file. Give a path, or labelled paths.")
    return {label or one.name: one for label, one in found.items()}


def choose_delay(scan: Scan, data: xr.Dataset, shift: xr.DataArray) -> float:
    """Return the maximum delay in µs: that of the settings, or else the optimum of S_pair."""
    if data.attrs["max_delay_us"] != "auto":
        return float(data.attrs["max_delay_us"])
    if data["used"].sum() >= FEWEST_DETECTORS:
        return float(measure.stability(scan, data, shift)["best_delay"][0])
    delay_us = float(data["delay"][1:].sel(delay=FALLBACK_DELAY_US, method="nearest"))
    log.warning("S_pair needs %d detectors, so the delay is %g µs.", FEWEST_DETECTORS, delay_us)
    return delay_us


def ism_psf(scan: Scan, data: xr.Dataset, shift: xr.DataArray, seed: int) -> xr.DataArray | None:
    """Return the ISM PSF against radius, or None if nothing tells it.

    It comes from the settings `bead` or `psf_fwhm_nm`; else from a bead under the same simulated
    optics; else from how the detectors' counts fall with their shifts.
    """
    bead = data.attrs["bead"]
    if (psf := given_psf(scan, data.attrs | {"bead": bead and Path(bead)})) is not None:
        return psf
    if scan.truth is None:
        if (psf := imaging.fingerprint_psf(data, shift)) is None:
            log.warning("There is no reweighted image. Give bead_path or psf_fwhm_nm.")
        return psf
    own = simulate.Recipe.model_validate_json(scan.truth.attrs["recipe_json"]).model_dump()
    colour = {name: own["dye"][name] for name in ("excitation_nm", "emission_nm")}
    alike = {"dye": colour, "optics": own["optics"], "detector": own["detector"]}
    log.disabled = True  # it would warn that the bead does not blink
    try:
        seen = correlate(simulate.scan("bead", seed=seed, **alike), settings(curve_us=5))
    finally:
        log.disabled = False
    moved = imaging.reassign(seen, imaging.measure_shifts(seen, "paper"))
    return imaging.bead_psf(moved[seen["used"].values].sum("detector"))


def noise_free(scan: Scan, data: xr.Dataset, images: xr.Dataset | None = None) -> xr.Dataset | None:
    """Return what the paper's method would give without noise, or None for a scan from files.

    As `simulate.expected`, except that the images lose what the gate and dead time take, and are
    reassigned by the `shift` that the paper's estimator finds without noise. Give the measured
    `images` to get `sofism` at their delay.
    """
    if scan.truth is None:
        return None
    delay: Any = {}
    if images is not None:
        delay["max_delay_us"] = float(images["delay"][images["delay_weight"].values > 0][-1])
    mean = simulate.expected(scan, like=data, **delay)
    if scan.is_point:
        return mean
    used, (kept, steady) = data["used"].values, _losses(scan, data, mean["counts"])
    mean = mean.assign(counts=mean["counts"] * kept, clsm=mean["clsm"] * kept)
    shift = imaging.measure_shifts(data.assign(counts=mean["counts"]), "paper")
    mean = mean.assign(shift=shift, ism=imaging.reassign(mean, shift)[used].sum("detector"))
    if images is None:
        return mean.drop_vars("sofism")
    # Each pair's image lands beside its place, by as much as its shift is wrong.
    miss = in_pixels(data, shift - scan.truth["shift"].values)
    ends = [data.indexes["detector"].get_indexer(images[f"pair_{n}"]) for n in ("first", "second")]
    share = images["pair_signal"].sum("stretch").values
    copies = move(np.array([mean["sofism"].values] * share.size), miss[ends].mean(0))
    return mean.assign(sofism=mean["sofism"].copy(data=np.average(copies, 0, share)) * steady)


def _losses(scan: Scan, data: xr.Dataset, counts: xr.DataArray) -> tuple[Any, Any]:
    """Return the shares (y, x) of counts and of correlation that survive the gate and dead time."""
    rates = counts / (scan.repeats * data["correlation"].attrs["trace_bins"] * data.attrs["bin_us"])
    own = (rates**2).sum("detector") / rates.sum("detector")
    gated = 2e-3 * data.attrs["gate_ns"] * (rates.sum("detector") - own)
    dead = 1e-3 * data.attrs["dead_time_ns"] * own
    # A fluctuation loses twice what the mean does, on each of two detectors. The paper's
    # correction gives back half of the dead time's part.
    return np.exp(-gated - dead), np.exp(-4 * gated - 2 * dead)


def summed_trace(scan: Scan, data: xr.Dataset) -> xr.DataArray:
    """Return a point measurement's photons in each bin, over the used detectors: (repeat, time)."""
    given = {name: data.attrs[name] for name in ("bin_us", "gate_ns")}
    parts = []
    for block in scan.blocks:
        # A few segments at a time: all detectors' traces together would fill a gigabyte.
        for few in np.array_split(np.arange(block.pixel.size), -(-block.pixel.size // 16)):
            dwells = {name: getattr(block, name)[few] for name in ("repeat", "pixel", "start_ps")}
            counts = traces(replace(scan, blocks=(replace(block, **dwells),)), **given)
            parts.append(counts.dot(data["used"].astype(np.float32)).astype(np.int32))
    return xr.concat(parts, "repeat")
