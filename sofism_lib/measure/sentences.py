"""A scan or a result in a few sentences, for the command line, the overview and the report."""

import math

import xarray as xr

from .._support.labels import as_attrs, length_unit
from ..correlation.detectors import choose_detectors
from ..correlation.plan import Plan
from ..correlation.survey import count_photons
from ..scan import Scan
from .cautions import mirrored_lines


def describe(scan: Scan) -> list[str]:
    """Return what a scan holds and anything odd about it, after counting its photons."""
    whole_dwell = Plan(0, 0, scan.dwell_ps, 1, 0, 0.0, 0.0, 1)
    counts = count_photons(scan, whole_dwell) if scan.images is None else scan.images
    totals = counts.sum((1, 2), dtype=float)
    each = ", ".join(
        f"{name}: {total:,.0f}" for name, total in zip(scan.layout.ids, totals, strict=True)
    )
    rows = [
        ("counts", f"{totals.sum():,.0f} in the dwells, before any gate or trim"),
        ("each", each),
    ]
    used, notes = choose_detectors(scan, counts, {"exclude": (), "detectors": None})
    found = {"counts": (("detector", "y", "x"), counts), "visits": (("y", "x"), scan.visits)}
    data = xr.Dataset({**found, "used": ("detector", used)}, attrs=as_attrs(scan.read_with))
    rows += [("note", note) for note in (*notes, *mirrored_lines(data))]
    return [repr(scan), *(f"  {key:<10} {text}" for key, text in rows)]


def summary(result: xr.Dataset) -> list[str]:
    """Return what a result of `correlate` or `reconstruct` says, verdict first, a line each."""
    found, lines = result.attrs, []
    if "verdict" in found:
        lines.append(f"Verdict: {found['verdict']} ({found['significance']:.1f} standard errors).")
    if "snr" in found:
        line, needed = (
            f"Signal-to-noise ratio on features: {found['snr']:.1f}.",
            found["repeats_needed"],
        )
        if math.isfinite(needed):
            line += f" A ratio of {found['target_snr']:g} needs {needed:.0f} repeat"
            line += "." if needed == 1 else "s."
        elif found["verdict"] == "blinking":
            line += f" The sample would bleach before it reached {found['target_snr']:g}."
        lines += [
            line,
            f"Delays to {found['max_delay_us']:g} µs, with {found['delay_weights']} weights.",
        ]
        widths = {name: found[f"{name.lower()}_resolution"] for name in ("ISM", "SOFISM")}
        known = [f"{name} {width:.3g}" for name, width in widths.items() if math.isfinite(width)]
        if known:
            lines.append(f"Ring-correlation resolution: {', '.join(known)} {length_unit(result)}.")
    if "sofism_fr" in result:
        width = f"{result['psf'].attrs['fwhm']:.3g} {length_unit(result)}"
        lines.append(
            f"Reweighted with ε = {found['epsilon']:g}; PSF {width} from {found['psf_source']}."
        )
    if found.get("drift_corrected"):
        most = float((result["drift"] ** 2).sum("axis").max()) ** 0.5
        lines.append(f"Drift of up to {most:.3g} {length_unit(result)} was corrected.")
    used = result["used"].values
    total = f"{float(result['counts'][used].sum()):,.0f} {result['counts'].attrs['units']}"
    return [*lines, f"{total} on {used.sum()} of {used.size} detectors."]
