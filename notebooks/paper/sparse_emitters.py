# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # How fast does AF647 blink?
#
# A scan stays on each pixel for milliseconds, so SOFISM needs a dye that blinks much faster. The
# paper parks the beam on sparse AF647 for 30 s. Its Fig. 2 finds times of 16, 170 and 915 µs, the
# strongest signal at 2 µW, and next to none in PBS. After the high-pass filter that a scan needs,
# its Fig. 3a finds shorter times: 5 and 128 µs.
#
# Unless `input_path` names point measurements, **the photons here are simulated**. The dye is
# given the three times, its trend with power, and its steadiness in PBS. Nothing is set to give
# the times after the filter.

# %% tags=["parameters"]
input_path = None  # a point measurement, or several as {"label": path, ...}
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read
segment_ms = 60.0
bin_us = None  # type: float|None  2.5 in the paper
gate_ns = None  # type: float|None  10 in the paper; 0 is off
highpass_hz = 250.0  # for Fig. 3a
filtered_fit_us = 500.0  # the last delay in that fit; the paper gives none
powers_uw = None  # type: list[float]|None  to simulate; by default the paper's
segments = 500  # to simulate
seed = 0
quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy import stats

import sofism_lib as sf

sf.plot.use_style()
paper = sf.paper.published("fig2")
if input_path:
    options = {"clock_mhz": clock_mhz, "segment_ms": segment_ms} | read_options
    scans = sf.paper.scans(input_path, options, point=True)
else:
    powers_uw = powers_uw or paper["powers_uw"]
    conditions = {f"{power:g} µW": {"power_uw": power} for power in powers_uw}
    conditions[f"PBS, {max(powers_uw):g} µW"] = {"power_uw": max(powers_uw), "buffer": "pbs"}
    length = {"repeats": min(segments, 60) if quick else segments, "dwell_ms": segment_ms}
    scans = {
        label: sf.simulate.scan("af647_sparse", seed=100 * seed + number, **length, **condition)
        for number, (label, condition) in enumerate(conditions.items())
    }

# %% [markdown]
# ## Correlate each condition
#
# Each recording is cut into segments about as short as a scan's visit, and their correlations are
# averaged. Only each segment's mean is subtracted; there is no filter yet. The rest of the
# notebook takes the condition with the strongest cross-correlation.

# %%
unfiltered = sf.paper.settings(bin_us=bin_us, gate_ns=gate_ns, highpass_hz=0)
results = {label: sf.correlate(scan, unfiltered) for label, scan in scans.items()}
early = {"delay": slice(1e-6, sf.paper.published("fig3")["best_delay_us"])}
signals = {
    label: one["correlation_blocks"].sel(early).mean("delay") for label, one in results.items()
}
strongest = max(signals, key=lambda label: signals[label].mean())
scan, data = scans[strongest], results[strongest]
report = sf.paper.Report("sparse_emitters", output_dir, seed, scan)
print(f"The strongest is {strongest}.", *sf.summary(data), sep="\n")

# %% [markdown]
# ## Fit the decay
#
# The paper fits three plain exponentials to the sum of auto- and cross-correlation. Subtracting
# each segment's mean lowers the curve a little, which a plain fit takes for faster decay. So a
# second fit allows for that, on the cross-correlation alone, which afterpulses cannot reach.

# %%
truth = sf.paper.noise_free(scan, data)  # None for your own files


def fitted(data, truth, components, **how):
    """Return a fit, and the same fit without noise."""
    ideal = truth and sf.fit_decay(truth, components, resamples=0, **how)
    return sf.fit_decay(data, components, **how), ideal


plain = fitted(data, truth, 3, model="plain", curve="sum")
aware = fitted(data, truth, 3, model="filtered", curve="cross")
print(plain[0], aware[0], sep="\n")

# %% [markdown]
# ## Look at the photons
#
# Most bins are empty, so the blinking cannot be seen in the trace. It shows as bunches of photons,
# and as more full bins than a steady source of the same mean would give.

# %%
trace = sf.paper.summed_trace(scan, data)
native_us, segment = data.attrs["bin_us"], len(trace) // 3
per_ms = int(np.clip(round(1000 / native_us), 1, trace.sizes["time"]))
rate_khz = 1e3 / native_us * trace.coarsen(time=per_ms, boundary="trim").mean()
time_s = (trace["repeat"] * scan.dwell_ms / 1e3 + rate_khz["time"] / 1e6).values.ravel()
probability = np.bincount(trace.values.ravel()) / trace.size
window = trace[segment]
local_khz = 1e3 / native_us * window.rolling(time=per_ms, center=True, min_periods=1).mean()


# %%
def draw_fit(axes, fit, colour="r", name="fit"):
    times = ", ".join(f"{time:.3g}" if time < 1000 else f"{time:.0f}" for time in fit.times_us)
    label = f"{name}: {times} µs" if fit.ok else f"{name}: not to be trusted"
    axes.plot(fit.curve["delay"], fit.curve, color=colour, lw=1, label=label)
    axes.axhline(0, color="0.7", lw=0.6, zorder=0)
    axes.set(xlabel="Delay (µs)", ylabel="Correlation (counts² / bin²)")
    axes.legend(markerscale=2, loc="upper right")


figure, panels = plt.subplot_mosaic(
    "as;ab", figsize=(7.6, 3.5), height_ratios=[1, 7], width_ratios=[1, 1.25]
)
cross, auto = data["correlation"][1:], data["autocorrelation"][1:]
for curve, label, colour in (
    (cross + auto, "sum", "0.3"),
    (cross, "cross", "C0"),
    (auto, "auto", "C2"),
):
    panels["a"].semilogx(
        curve["delay"], curve, ".", ms=2.5, color=colour, label=label, rasterized=True
    )
draw_fit(panels["a"], plain[0])
panels["a"].set_title(sf.plot.plain(strongest))

axes, lit = panels["s"], window.values > 0
stripe = axes.vlines(
    window["time"][lit] / 1e3,
    0,
    1,
    lw=0.15,
    array=local_khz[lit].values,
    color=None,
    cmap="viridis",
)
axes.set(xlim=(0, scan.dwell_ms), ylim=(0, 1), yticks=[])
axes.set_xlabel("Time in the window (ms)", labelpad=1)
axes.spines[:].set(visible=True, color="C4")
figure.colorbar(stripe, axes.inset_axes((1.02, 0, 0.025, 1)), label="kHz").ax.locator_params(
    nbins=2
)

axes, start_s = panels["b"], float(window["repeat"]) * scan.dwell_ms / 1e3
axes.plot(time_s, rate_khz.values.ravel(), lw=0.2, color="0.35", rasterized=True)
axes.axvspan(start_s, start_s + scan.dwell_ms / 1e3, 0, 0.52, color="C4", lw=1.2, zorder=3)
axes.set(xlim=(0, time_s[-1]), ylim=(0, 2 * float(rate_khz.max())))
axes.set(xlabel="Time (s)", ylabel=f"Count rate in {per_ms * native_us / 1e3:.2g} ms (kHz)")
inset, counts = axes.inset_axes((0.52, 0.69, 0.46, 0.3)), np.arange(probability.size)
inset.bar(counts, probability, log=True)
inset.plot(
    counts, stats.poisson.pmf(counts, float(trace.mean())), "k.-", lw=0.6, ms=2.5, label="steady"
)
inset.set_ylim(0.5 / trace.size, 2)
inset.set_xlabel(f"Counts in {native_us:g} µs", size=7, labelpad=1)
inset.set_ylabel("Probability", size=7, labelpad=1)
inset.tick_params(labelsize=6.5, length=2, pad=1)
inset.locator_params("x", integer=True)
inset.legend(fontsize=6.5, borderaxespad=0)
sf.plot.letters([panels["a"], panels["s"]])
report.figure(
    figure,
    "fig2",
    f"""A parked beam, {scan.repeats} segments of {scan.dwell_ms:g} ms ({strongest}). (a) Auto- and
    cross-correlation and their sum, with a plain tri-exponential fit to the sum. (b) The whole
    trace. Inset: counts in a bin, beside the Poisson law of a steady source. Top: each bin that
    holds a photon in the orange window, coloured by the rate in the millisecond around it.""",
)

# %% [markdown]
# ## Power and buffer
#
# A correlation grows as the square of the brightness, and with the depth of the blinking. Dividing
# by the squared count rate leaves the depth alone.


# %%
def depth(result):
    """Return the cross-correlation over the product of the means, in groups of delays."""
    means = result["counts"][result["used"].values].sum(["y", "x"])
    means = means / (result.attrs["repeats"] * result["correlation"].attrs["trace_bins"])
    curve = result["correlation"][1:] / (means.sum() ** 2 - (means**2).sum())
    group = xr.DataArray(np.floor(4 * np.log(np.arange(1, curve.size + 1))), curve.coords, name="n")
    return curve["delay"].groupby(group).mean(), curve.groupby(group).mean()


figure, (left, right) = plt.subplots(1, 2, figsize=(7.2, 2.8))
for label, result in results.items():
    left.semilogx(
        result["delay"][1:], result["correlation"][1:], lw=0.9, label=sf.plot.plain(label)
    )
    right.semilogx(*depth(result), ".-", lw=0.9)
left.set(xlabel="Delay (µs)", ylabel="Cross-correlation (counts² / bin²)")
right.set(xlabel="Delay (µs)", ylabel="Divided by the squared mean")
left.legend()
sf.plot.letters([left, right])
report.figure(
    figure,
    "fig2_conditions",
    """The conditions that the paper compares in its text. (a) Cross-correlation. (b) The same over
    the product of the mean counts, averaged over groups of delays.""",
)

# %% [markdown]
# ## The same photons, filtered
#
# A scan's mirrors hum, so its traces are high-pass filtered. To see what the filter alone does to
# the times, the same two-component fit is made over the same delays, with and without it.

# %%
filtered = sf.correlate(scan, unfiltered, highpass_hz=highpass_hz, curve_us=filtered_fit_us)
how = {"model": "plain", "curve": "cross", "max_delay_us": filtered_fit_us}
after = fitted(filtered, sf.paper.noise_free(scan, filtered), 2, **how)
before = fitted(data, truth, 2, **how)
print("Before:", before[0], "\nAfter:", after[0])

# %%
figure, axes = plt.subplots(figsize=(4.2, 3))
shown = filtered.sel(delay=slice(1e-6, filtered_fit_us))
axes.plot(shown["delay"], shown["correlation"], ".", ms=2.5, label="cross")
axes.plot(shown["delay"], shown["autocorrelation"], ".", ms=2.5, color="C2", label="auto")
draw_fit(axes, before[0], "0.6", "fit before the filter")
draw_fit(axes, after[0], "r", "fit after the filter")
sf.plot.letters([axes])
report.figure(
    figure,
    "fig3a",
    f"""The photons of Fig. 2 after the {highpass_hz:g} Hz high-pass filter, with a plain
    bi-exponential fit to the cross-correlation. Grey is the same fit before the filter.""",
)

# %% [markdown]
# ## The numbers beside the paper's

# %%
lowered = (
    "The dye is given the paper's times; subtracting each segment's mean shortens a plain fit's."
)
report.add_times(
    "fig2", "plain fit to the sum", *plain, paper["times_us"], kind="input", why=lowered
)
report.add_times("fig2", "filter-aware fit", *aware, paper["times_us"], kind="input")
for label, blocks in signals.items():
    error = blocks.std(ddof=1) / np.sqrt(blocks.size)
    quantity = f"Mean cross-correlation to {early['delay'].stop:g} µs, {label}"
    report.add("fig2", quantity, blocks.mean(), unit="counts² / bin²", error=error, kind="input")
unknown = "It depends on the amplitudes and the fit's range, which the paper does not give."
report.add_times("fig3", "parked, plain fit before the filter", *before)
report.add_times(
    "fig3",
    "parked, plain fit after the filter",
    *after,
    sf.paper.published("fig3")["parked_times_us"],
    why=unknown,
)
old, new = before[0], after[0]
margin = 3 * np.hypot(old.time_errors_us, new.time_errors_us)
report.finding(
    "fig3",
    "The filter shortens the fitted times",
    old.ok
    and new.ok
    and new.times_us[0] < old.times_us[0]
    and (old.times_us - new.times_us)[1] > margin[1],
    "; ".join(
        f"τ{n + 1} goes from {old.times_us[n]:.3g} ± {old.time_errors_us[n]:.2g} "
        f"to {new.times_us[n]:.3g} ± {new.time_errors_us[n]:.2g} µs"
        for n in range(2)
    ),
)
report.table()
