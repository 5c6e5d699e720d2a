# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Does the blinking survive a scan?
#
# A scan sees each pixel for only 10 ms, and its mirrors hum at 100 Hz, so the traces must be
# filtered. The paper's Fig. 3b–d finds that the cross-correlation still decays, with times of 8.5
# and 115 µs, that the autocorrelation turns negative, and that the signal fades with each repeat.
#
# Unless `input_path` names a scan, **the photons here are simulated**. The dye is given those two
# times, and a rate of bleaching. Nothing is set to make the autocorrelation negative.

# %% tags=["parameters"]
input_path = None  # a scan of your own: a file, a list of files or a folder
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}
bin_us = None  # type: float|None  2.5 in the paper
gate_ns = None  # type: float|None  10 in the paper; 0 is off
highpass_hz = None  # type: float|None  250 in the paper; 0 is off
pixel = None  # type: tuple[int,int]|None  row and column of the trace; by default the brightest
trace_bin_us = 50.0
pixels = [64, 64]  # this and the next two apply to the simulation
power_uw = 3.0
repeats = 5
seed = 0
quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
import matplotlib.pyplot as plt
import numpy as np

import sofism_lib as sf

sf.plot.use_style()
options = {"step_nm": step_nm, "dwell_ms": dwell_ms, "clock_mhz": clock_mhz} | read_options
given = {"bin_us": bin_us, "gate_ns": gate_ns, "highpass_hz": highpass_hz}
if quick:
    pixels = np.minimum(pixels, 20).tolist()

acquisition = {"pixels": pixels, "power_uw": power_uw, "repeats": repeats}
scan = sf.paper.scan(input_path, options, "af647_cell", seed, **acquisition)
report = sf.paper.Report("scan_correlations", output_dir, seed, scan)
scan

# %% [markdown]
# ## Correlate
#
# One pixel's curve is too noisy to fit, so the curves of all pixels are added: those between
# distinct detectors (cross), and those of each detector with itself (auto).

# %%
settings = sf.paper.settings(**given)
data = sf.correlate(scan, settings)
truth = sf.paper.noise_free(scan, data)  # None for your own files
print(*sf.summary(data), sep="\n")

# %% [markdown]
# ## Fit the decay, twice
#
# The paper fits a plain sum of two exponentials. But the filter removes the curve's area, and so
# pushes its tail below zero, where no such sum can follow. The second fit passes the exponentials
# through the same bins and filter as the data, and so estimates the dye's own times.

# %%
models = ("plain", "filtered")
fits = {model: sf.fit_decay(data, 2, model=model) for model in models}
ideal = {model: truth and sf.fit_decay(truth, 2, model=model, resamples=0) for model in models}
print(*fits.values(), sep="\n")

# %% [markdown]
# ## Why only cross-correlations make the image
#
# An autocorrelation has a tall peak of shot noise at zero delay. The filter brings the whole area
# to zero, so it takes that peak's area away from all other delays. Two detectors share no shot
# noise. Compare the two curves over the delays at which the cross-correlation is still positive.

# %%
cross, auto = data["correlation"][1:], data["autocorrelation"][1:]


def turns_negative_us(curve):
    """Return the delay at which the running sum peaks, which noise moves less than a crossing."""
    return float(curve[1:].cumsum().idxmax())


useful = {"delay": slice(cross["delay"][0], turns_negative_us(data["correlation"]))}
blocks = data["autocorrelation_blocks"].sel(useful).mean("delay")
auto_mean, auto_error = float(blocks.mean()), float(blocks.std(ddof=1) / np.sqrt(blocks.size))

# %% [markdown]
# ## One pixel, and one repeat at a time
#
# A bright pixel's filtered trace shows the fluctuations themselves. Each repeat's own curve shows
# what bleaching leaves of them.

# %%
light = data["counts"][data["used"].values].sum("detector")
pixel = tuple(pixel or map(int, np.unravel_index(light.values.argmax(), light.shape)))
trace = sf.correlation.traces(scan, pixel, filtered=True, **settings.model_dump(exclude_unset=True))
together = int(np.clip(round(trace_bin_us / data.attrs["bin_us"]), 1, trace.sizes["time"] // 2))
trace = (
    trace[..., data["used"].values].sum("detector").coarsen(time=together, boundary="trim").sum()
)
shown_bin_us = together * data.attrs["bin_us"]

by_repeat = data.get("correlation_repeats", data["correlation"].expand_dims(repeat=[0]))
signal = by_repeat.sel(useful).sum("delay")

# %%
figure, panels = plt.subplot_mosaic("bc;bd", figsize=(7.8, 4.4), height_ratios=[2, 3])
axes = panels["b"]
axes.axhline(0, color="0.7", lw=0.6)
axes.plot(cross["delay"], cross, ".", ms=2.5, label="cross")
axes.plot(auto["delay"], auto, ".", ms=2.5, color="C2", label="auto")
for model, name, look in (("plain", "plain fit", "r-"), ("filtered", "filter-aware fit", "k--")):
    times = ", ".join(f"{time:.3g}" for time in fits[model].times_us)
    label = f"{name}: {times} µs" if fits[model].ok else f"{name}: failed"
    axes.plot(cross["delay"], fits[model].curve, look, lw=1, label=label)
axes.set(xlabel="Delay (µs)", ylabel="Correlation (counts² / bin²)", title="All pixels and pairs")
axes.legend(markerscale=2)

axes, length_ms = panels["c"], trace.sizes["time"] * shown_bin_us / 1e3
first = trace[:10]
axes.plot(np.arange(first.size) * shown_bin_us / 1e3, first.values.ravel(), lw=0.4)
for number in range(1, len(first)):
    axes.axvline(number * length_ms, color="r", ls="--", lw=0.8)
axes.set(xlabel="Time on the pixel, repeat after repeat (ms)", xlim=(0, len(first) * length_ms))
axes.set(ylabel=f"Counts in {shown_bin_us:g} µs", title=f"Pixel {pixel}, filtered")

axes, some = panels["d"], by_repeat[:: -(-len(by_repeat) // 10)]
axes.axhline(0, color="0.7", lw=0.6)
for curve, colour in zip(some, plt.cm.viridis(np.linspace(0, 0.9, len(some))), strict=True):
    axes.semilogx(cross["delay"], curve[1:], color=colour, lw=0.8, label=int(curve["repeat"]) + 1)
axes.set(xlabel="Delay (µs)", ylabel="Cross (counts² / bin²)", title="Each repeat")
axes.legend(title="Repeat", title_fontsize=7.5)
for letter, axes in panels.items():  # the paper's panel a is in sparse_emitters
    axes.set_title(letter, loc="left", fontweight="bold", fontsize=10)
report.figure(
    figure,
    "fig3bcd",
    """(b) Auto- and cross-correlation summed over the image, with the paper's plain bi-exponential
    fit and one that allows for the filter. (c) A bright pixel's high-pass-filtered trace; red
    dashes part the repeats. (d) Each repeat's cross-correlation, summed over the image.""",
)

# %% [markdown]
# ## The numbers beside the paper's

# %%
times_us = sf.paper.published("fig3")["scanned_times_us"]
biased = "The dye is given the paper's fitted times; a plain fit after the filter shortens them."
report.add_times(
    "fig3", "scan, plain fit", fits["plain"], ideal["plain"], times_us, kind="input", why=biased
)
report.add_times(
    "fig3", "scan, filter-aware fit", fits["filtered"], ideal["filtered"], times_us, kind="input"
)
for name, label in (("autocorrelation", "Autocorrelation"), ("correlation", "Cross-correlation")):
    known = truth and turns_negative_us(truth[name])
    report.add(
        "fig3", f"{label} turns negative at", turns_negative_us(data[name]), unit="µs", truth=known
    )
report.finding(
    "fig3",
    "The filtered autocorrelation is negative where the cross-correlation is positive",
    data.attrs["verdict"] == "blinking" and auto_mean < -3 * auto_error,
    f"up to {useful['delay'].stop:g} µs it averages {auto_mean:.3g} ± {auto_error:.2g} "
    f"counts² / bin², against {float(cross.sel(useful).mean()):.3g}",
)
if len(signal) > 1:
    known = truth and truth["correlation_repeats"].sel(useful).sum("delay")
    report.add(
        "fig3",
        "Cross-correlation of the last repeat against the first",
        100 * signal[-1] / signal[0],
        unit="%",
        truth=truth and 100 * known[-1] / known[0],
        kind="input",
        why="The paper shows fading but gives no rate, so the recipe's is assumed.",
    )
report.table()
