"""Say which corrections did not earn their place, and so were not made."""

import xarray as xr

from ..plan import Plan


def left_alone(plan: Plan, result: xr.Dataset) -> str:
    """Return a sentence for each, one on each line."""
    notes = []
    if plan.lag_us == 0 and plan.asked.lag_us is None:
        notes.append("No lag between the two directions stands out, so the lines were not moved.")
    if result["shift"].attrs.get("earned") == 0:
        notes.append("No shifts stand out, so the detectors' images were not moved.")
    if "drift" in result and plan.correct_drift and result.sizes["repeat"] > 1:
        error = result["drift_error"]
        if not result["drift"].earned and error.any():
            known = f"{float(error.max('repeat').min()):.2g} {error.units}"
            notes.append(f"No drift stands out (error {known}), so the repeats were not moved.")
        elif not result["drift"].earned:
            notes.append("Too little was scanned to measure drift, so the repeats were not moved.")
    return "\n".join(notes)
