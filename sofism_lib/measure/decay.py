"""Fit exponential decays to a correlation curve."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._support.errors import InputError
from .models import best_of_grid, filtered_shapes, lags_of, weighted_points

_CURVES = {
    "cross": ["correlation"],
    "auto": ["autocorrelation"],
    "sum": ["correlation", "autocorrelation"],
}


@dataclass(frozen=True, eq=False, repr=False)
class DecayFit:
    """The outcome of `fit_decay`. Components run from the fastest to the slowest.

    Attributes
    ----------
    times_us, time_errors_us, amplitudes, amplitude_errors : ndarray (component,)
        Values and standard errors. Amplitudes are in the curve's unit.
    curve : xarray.DataArray (delay,)
        The fitted curve, from one bin on.
    reduced_chi_square : float
        Near or below 1 if the model describes the curve.
    model : str
    problem : str
        Why the fit should not be trusted; empty if nothing is wrong.
    """

    times_us: NDArray[np.float64]
    time_errors_us: NDArray[np.float64]
    amplitudes: NDArray[np.float64]
    amplitude_errors: NDArray[np.float64]
    curve: xr.DataArray
    reduced_chi_square: float
    model: str
    problem: str

    @property
    def ok(self) -> bool:
        """Whether the fit converged and tells its components apart."""
        return not self.problem

    def __repr__(self) -> str:
        lines = [f"Decay fit ({self.model} model), reduced χ² {self.reduced_chi_square:.3g}"]
        columns = self.times_us, self.time_errors_us, self.amplitudes, self.amplitude_errors
        for number, row in enumerate(zip(*columns, strict=True), 1):
            lines.append(
                "  τ{} = {:.4g} ± {:.2g} µs, amplitude {:.4g} ± {:.2g}".format(number, *row)
            )
        return "\n".join(lines + [f"  Do not trust this fit: {self.problem}"] * (not self.ok))


def fit_decay(
    data: xr.Dataset,
    components: int = 2,
    *,
    model: Literal["filtered", "plain"] = "filtered",
    curve: Literal["cross", "auto", "sum"] | None = None,
    max_delay_us: float | None = None,
    offset: bool = False,
    resamples: int = 60,
) -> DecayFit:
    """Fit one to three exponentials to a correlation curve, from a delay of one bin on.

    Parameters
    ----------
    data : xarray.Dataset
        From `correlate` or `reconstruct`, or opened from a result.nc.
    model : {"filtered", "plain"}
        "filtered" passes the exponentials through the same bins and filter as the data, and so
        gives the dye's own times. "plain" is the paper's sum, which the filter biases.
    curve : {"cross", "auto", "sum"}, optional
        Default: the cross-correlation or, with one detector, the autocorrelation.
    max_delay_us : float, optional
        The last delay to fit. Default: the whole curve.
    offset : bool
        Add a free constant.
    resamples : int
        Errors come from refitting this many resamplings of the data's blocks; 0 gives none.
    """
    curve = curve or ("cross" if "correlation" in data else "auto")
    if components not in (1, 2, 3) or model not in ("filtered", "plain") or curve not in _CURVES:
        raise InputError(
            f"Cannot fit {components!r} components of the {model!r} model to the {curve!r} curve. "
            "Give 1 to 3, 'filtered' or 'plain', and 'cross', 'auto' or 'sum'."
        )
    if missing := [
        n + end for n in _CURVES[curve] for end in ("", "_blocks") if n + end not in data
    ]:
        raise InputError(f"The data hold no '{missing[0]}'. Fit a result of time-resolved photons.")
    # Zero delay has its own height (shot noise, crosstalk), which the filter spreads to the others.
    data = data.sel(delay=slice(0 if model == "filtered" else 1e-9, max_delay_us))
    if (data["delay"] > 0).sum() <= 2 * components + offset:
        raise InputError(f"The curve has too few delays for {components} components. Extend it.")
    measured = data[_CURVES[curve][0]].copy(data=sum(data[name].values for name in _CURVES[curve]))
    blocks: Any = sum(data[f"{name}_blocks"] for name in _CURVES[curve])
    return _fit(measured, blocks, components, model, offset, resamples)


def _fit(
    measured: xr.DataArray,
    blocks: xr.DataArray,
    count: int,
    model: str,
    offset: bool,
    resamples: int,
) -> DecayFit:
    import lmfit
    from scipy.interpolate import CubicSpline

    points, delay = weighted_points(measured, blocks), measured["delay"].values
    limits = np.log([measured.attrs["bin_us"] / 4, 10 * delay[-1]])
    grid = np.linspace(limits[0], limits[1], 76)
    always = np.ones((int(offset), delay.size))
    if model == "plain":
        shapes = np.exp(-np.outer(np.exp(-grid), delay))
    else:
        white, *rest = filtered_shapes(measured.attrs, lags_of(measured), [0, *np.exp(grid)])
        shapes, always = np.array(rest), np.vstack([always, white])
    # The shapes change smoothly with log T, so a spline through them is exact enough, and quick.
    shape_at, fixed = CubicSpline(grid, shapes @ points.average), always @ points.average
    names = [f"log_time_{n}" for n in range(count)]

    def amplitudes(times: Any, values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        terms = np.vstack([shape_at(times), fixed])
        found = np.linalg.lstsq(terms.T, values)[0]
        return found, found @ terms - values

    def solve(start: NDArray[Any], values: NDArray[Any]) -> tuple[Any, ...]:
        free = lmfit.create_params(
            **{
                name: {"value": value, "min": limits[0], "max": limits[1]}
                for name, value in zip(names, np.clip(start, grid[1], grid[-2]), strict=True)
            }
        )
        fit = lmfit.minimize(
            lambda p: amplitudes([p[name].value for name in names], values)[1], free, max_nfev=400
        )
        times = np.sort([fit.params[name].value for name in names])
        return times, *amplitudes(times, values), fit.success

    coarse = grid[3::4]
    start = best_of_grid(shape_at(coarse), fixed, points.values, count)
    guess = np.linspace(grid[0], grid[-1], count + 2)[1:-1] if start is None else coarse[start[0]]
    times, sizes, residual, converged = solve(guess, points.values)
    errors, n = np.full(2 * count, np.nan), len(points.scatter)
    if resamples > 1 and n >= 4:
        draws = np.random.default_rng(0).integers(n, size=(resamples, n))
        noise = points.scatter[draws].mean(1) * np.sqrt(n / (n - 1))
        refits = [solve(times, points.values + one) for one in noise]
        spread = np.array([[*np.exp(refit[0]), *refit[1][:count]] for refit in refits])
        # The central 90 % give a standard error that one runaway refit cannot spoil.
        errors = np.ptp(np.quantile(spread, [0.05, 0.95], axis=0), axis=0) / 3.29
    problem = _problem(np.exp(times), sizes[:count], errors, np.exp(grid[[1, -2]]), converged)
    if resamples > 1 and n < 4:
        problem = problem or "too few segments or pixels for errors; measure for longer."
    fitted = measured.copy(data=sizes @ np.vstack([CubicSpline(grid, shapes)(times), always]))
    freedom = max(residual.size - count - sizes.size, 1)
    return DecayFit(
        times_us=np.exp(times),
        time_errors_us=errors[:count],
        amplitudes=sizes[:count],
        amplitude_errors=errors[count:],
        curve=fitted[delay > 0],
        reduced_chi_square=float(residual @ residual / freedom),
        model=model,
        problem=problem,
    )


def _problem(times: Any, sizes: Any, errors: Any, limits_us: Any, converged: bool) -> str:
    time_errors, size_errors = errors.reshape(2, -1)
    fewer = "try fewer components." if times.size > 1 else "the curve may hold no decay."
    if not converged:
        return f"it did not converge; {fewer}"
    if (sizes <= 0).any() or (size_errors > sizes / 2).any():
        return f"an amplitude is not clearly above zero; {fewer}"
    if times[0] < limits_us[0] or times[-1] > limits_us[1]:
        return f"a time lies outside what the bins and the curve's range can show; {fewer}"
    if (times[1:] < 1.5 * times[:-1]).any() or (time_errors > times / 2).any():
        return f"the data cannot separate the components; {fewer}"
    return ""
