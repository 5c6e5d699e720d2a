"""Numbers with their errors, and the paper's way to fit."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..measure import DecayFit, fit_decay

_SURE_ERRORS = 3  # chance takes a number this far to one side about once in 700 times


@dataclass(frozen=True)
class Estimate:
    """A `value` with its standard `error`. A format such as ``.2f`` applies to both."""

    value: float
    error: float

    @classmethod
    def mean_of(cls, parts: ArrayLike) -> Self:
        """Return the mean of independent `parts`."""
        values = np.asarray(parts, float)
        error = values.std(ddof=1) / np.sqrt(values.size) if values.size > 1 else np.nan
        return cls(float(values.mean()), float(error))

    def above(self, level: float) -> bool:
        """Tell whether the value lies over three errors above `level`."""
        return bool(self.value - _SURE_ERRORS * self.error > level)

    def below(self, level: float) -> bool:
        """Tell whether the value lies over three errors below `level`."""
        return bool(self.value + _SURE_ERRORS * self.error < level)

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.error:{spec if spec.endswith('f') else '.2g'}}"


class Fitted(NamedTuple):
    """A fit to a curve, and the same fit without noise. It formats as its times."""

    found: DecayFit
    ideal: DecayFit | None

    def __format__(self, spec: str) -> str:
        return listed_us(self.found.times_us) if self.found.ok else "no times to be trusted"


def listed_us(times_us: ArrayLike) -> str:
    """Return times in words, to three digits: "16, 170 and 915 µs"."""
    *first, last = (f"{float(f'{time:.3g}'):g}" for time in np.atleast_1d(times_us))
    return f"{', '.join(first)} and {last} µs" if first else f"{last} µs"


def fit(
    data: xr.Dataset,
    truth: xr.Dataset | None = None,
    components: int = 2,
    model: Literal["plain", "filtered"] = "plain",
    **how: Any,
) -> Fitted:
    """Fit a curve, and its truth. The plain model gets ordinary least squares, as in the paper.

    Parameters
    ----------
    data, components, model, **how
        As for `fit_decay`.
    truth : xarray.Dataset, optional
        From `noise_free`.
    """
    how |= {"model": model, "equal_weights": model == "plain"}
    no_errors: dict[str, Any] = how | {"resamples": 0}
    ideal = None if truth is None else fit_decay(truth, components, **no_errors)
    return Fitted(fit_decay(data, components, **how), ideal)


def early_signal(data: xr.Dataset, last_us: float, curve: str = "correlation") -> Estimate:
    """Return the mean of a `curve` of `data` from one bin to `last_us`, in counts² / bin²."""
    blocks = data[f"{curve}_blocks"].sortby("delay").isel(delay=slice(1, None))
    return Estimate.mean_of(blocks.sel(delay=slice(0, last_us)).mean("delay"))
