# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # How much does the buffer matter?
#
# The paper tries three mixtures of MEA and GLOXY, named by their shares of stock in % v/v: 2/5, 5/2
# and 0/5. Its Table 1 and Fig. S3 find nearly the same times in all three, about 8 and 90 µs. Only
# without MEA does the slow time fall with power, and the signal grow about linearly. In PBS
# (Fig. S4) the dye bleaches fast and gives no SOFISM contrast.
#
# Unless `input_path` names scans, **the photons here are simulated**. The simulator knows no
# chemistry: all of this is put into its recipes. So every row here is an input, and shows only
# that the analysis recovers it.

# %% tags=["parameters"]
input_path = None  # scans of your own, labelled "buffer, power": {"2/5, 3 µW": path, ...}
compare = None  # type: list[str]|None  the labels for Fig. S4; by default the first two
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}
bin_us = None  # type: float|None  2.5 in the paper
gate_ns = None  # type: float|None  10 in the paper; 0 is off
highpass_hz = None  # type: float|None  250 in the paper; 0 is off
max_delay_us = 180.0  # of the images in Fig. S4
powers_uw = [2.0, 3.0, 4.0, 5.0, 6.0]  # this and the rest apply to the simulation
scans_each = 4  # for each buffer and power
strip_pixels = [4, 48]  # of those scans, of which only the summed curve is needed
strip_repeats = 2
pixels = [48, 48]  # of Fig. S4
repeats = 10
seed = 0
quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sofism_lib as sf

sf.plot.use_style()
options = {"step_nm": step_nm, "dwell_ms": dwell_ms, "clock_mhz": clock_mhz} | read_options
settings = sf.paper.settings(
    bin_us=bin_us, gate_ns=gate_ns, highpass_hz=highpass_hz, max_delay_us=max_delay_us
)
if quick:
    powers_uw, scans_each, strip_repeats = sorted({min(powers_uw), max(powers_uw)}), 2, 1
    pixels, repeats = np.minimum(pixels, 20).tolist(), min(repeats, 3)

paper = sf.paper.published("table1")
own = sf.paper.scans(input_path, options) if input_path else {}
if unknown := set(compare or ()) - set(own):
    raise sf.InputError(
        f"compare names {sorted(unknown)}. Choose among input_path's labels, {list(own)}."
    )


def simulated(buffer, number, **acquisition):
    name = "pbs" if buffer == "PBS" else "mea{}_gloxy{}".format(*buffer.split("/"))
    return sf.paper.scan(
        None, options, "af647_cell", 10_000 * seed + number, buffer=name, **acquisition
    )


def series():
    """Yield the buffer, the power in µW and the scan of each measurement, one at a time."""
    for label, scan in own.items():
        parts = re.fullmatch(r"(.*?)[\s,]*\b(\d+\.?\d*)\s*[µμu]W\b.*", label)
        yield (parts[1] or "all", float(parts[2]), scan) if parts else (label, np.nan, scan)
    runs = [(buffer, power) for buffer in paper for power in powers_uw] * scans_each
    for number, (buffer, power) in enumerate([] if own else runs):
        size = {"pixels": strip_pixels, "repeats": strip_repeats}
        yield buffer, power, simulated(buffer, number, power_uw=power, **size)


# %% [markdown]
# ## Fit every scan
#
# Each scan's cross-correlation is summed over its pixels and fitted with two exponentials: plainly,
# as in the paper, and allowing for the filter, which gives the dye's own times. The amplitude is
# the curve's mean up to the maximum delay. The errors come from the scatter between scans.


# %%
def fitted(data):
    row = {"amplitude": float(data["correlation"].sel(delay=slice(1e-6, max_delay_us)).mean())}
    for model in ("plain", "filtered"):
        fit = sf.fit_decay(data, 2, model=model, resamples=0)
        usable = fit.ok and data.attrs.get("verdict") != "no blinking"
        row[f"{model} fast"], row[f"{model} slow"] = fit.times_us if usable else (np.nan, np.nan)
    return row


rows, ideal = [], {}
for buffer, power, scan in series():
    data = sf.correlate(scan, settings)
    rows.append({"buffer": buffer, "power": power} | fitted(data))
    if scan.truth and (buffer, power) not in ideal:
        ideal[buffer, power] = fitted(sf.paper.noise_free(scan, data))
report = sf.paper.Report("buffer_comparison", output_dir, seed, scan)
table = pd.DataFrame(rows)
buffers = dict(list(table.groupby("buffer", sort=False)))
table.groupby(["buffer", "power"], sort=False, dropna=False).mean().round(2)

# %%
figure, panels = plt.subplots(1, 3, figsize=(8.2, 3))
powers = np.unique(table["power"])
width = 0.8 / len(buffers)
for number, (buffer, group) in enumerate(buffers.items()):
    colour = f"C{number}"
    for axes, column in zip(panels, ("plain fast", "plain slow"), strict=False):
        for power, times in group.dropna(subset=column).groupby("power", dropna=False)[column]:
            place = np.searchsorted(powers, power) - 0.4 + (number + 0.5) * width
            line = {f"{part}props": {"color": colour} for part in ("box", "whisker", "median")}
            axes.boxplot(
                times, positions=[place], widths=0.8 * width, whis=(0, 100), showcaps=False, **line
            )
            axes.plot(np.full(len(times), place), times, ".", color=colour, ms=2.5)
    means = group.groupby("power", dropna=False)["amplitude"].agg(["mean", "sem"])
    at = np.searchsorted(powers, means.index) if np.isnan(powers).any() else means.index
    panels[2].errorbar(
        at, means["mean"], means["sem"], fmt="o-", color=colour, label=sf.plot.plain(buffer)
    )
labels = "Fast time (µs)", "Slow time (µs)", "Amplitude (counts² / bin²)"
for axes, label in zip(panels, labels, strict=True):
    axes.set(xlabel="Power (µW)", ylabel=label)
    if axes is not panels[2] or np.isnan(powers).any():
        axes.set_xticks(
            range(len(powers)), [f"{power:g}".replace("nan", "not given") for power in powers]
        )
        axes.set_xlim(-0.6, len(powers) - 0.4)
panels[2].axhline(0, color="0.7", lw=0.6)
panels[2].legend(title="Buffer" if own else "MEA/GLOXY", title_fontsize=7.5)
sf.plot.letters(panels)
failed = table["plain slow"].isna().sum()
left_out = f"Failed fits are left out: {failed} of {len(table)}." if failed else ""
report.figure(
    figure,
    "figS3",
    f"""(a, b) Times of the plain bi-exponential fit against power, for each buffer. Each dot is a
    scan, and boxes span the quartiles. {left_out} (c) The cross-correlation's mean to
    {max_delay_us:g} µs, whose trend the paper describes in its text.""",
)

# %% [markdown]
# ## PBS against buffer
#
# ISM needs only light, but SOFISM needs blinking. The curves are averaged over each scan's own
# features, found by Otsu's threshold on its ISM image. Both SOFISM images get one colour scale,
# since a scale of its own would blow noise up into a picture.

# %%
results = {}
for number, label in enumerate((compare or list(own)[:2]) if own else ["PBS", "0/5"]):
    del scan  # makes room for the next one's photons
    scan = own[label] if own else simulated(label, 9000 + number, pixels=pixels, repeats=repeats)
    data = sf.correlate(scan, settings)
    shift = sf.imaging.measure_shifts(data, "paper")
    images = sf.imaging.form_images(scan, data, shift, max_delay_us)
    features = sf.measure.feature_mask(images["ism"])
    inside = sf.correlate(scan, settings, mask=features)
    curves = {name: inside[name] / features.sum() for name in ("correlation", "correlation_blocks")}
    results[label] = images.assign(curves).assign(left=100 * sf.measure.brightness(data))
    if truth := sf.paper.noise_free(scan, data):
        results[label]["left_truth"] = 100 * truth["counts_repeats"] / truth["counts_repeats"][0]

# %%
columns = [1] * len(results) + [1.3]
figure, panels = plt.subplots(
    2, len(columns), figsize=(0.6 + 2.1 * sum(columns), 5.6), width_ratios=columns
)
pictures, (decay, fading) = panels[:, :-1], panels[:, -1]
for axes in (decay, fading):
    axes.set_box_aspect(0.78)
top = max(float(result["sofism"].max()) for result in results.values())
decay.axhline(0, color="0.7", lw=0.6)
for column, (label, result) in zip(pictures.T, results.items(), strict=True):
    sf.paper.draw_image(column[0], result, "ism", label)
    sf.paper.draw_image(column[1], result, "sofism", label, vmax=top)
    decay.plot(result["delay"][1:], result["correlation"][1:], label=sf.plot.plain(label))
    fading.plot(result["repeat"] + 1, result["left"], "o-", label=sf.plot.plain(label))
decay.set(xlabel="Delay (µs)", ylabel="Cross (counts² / bin²)")
fading.set(xlabel="Repeat", ylabel="Counts (% of repeat 1)", ylim=(0, None))
fading.locator_params("x", integer=True)
decay.legend()
fading.legend(loc="lower left")
sf.plot.letters([*pictures.ravel(), decay, fading])
report.figure(
    figure,
    "figS4",
    f"""ISM (top) and SOFISM to {max_delay_us:g} µs (bottom, on one colour scale) for
    {" and ".join(results)}. Right: the cross-correlation of a mean pixel on the features, and the
    counts of each repeat.""",
)

# %% [markdown]
# ## The numbers beside the paper's
#
# Each time is a mean over all of a buffer's scans, at all powers.

# %%
biased = "The dye is given the paper's fitted times; a plain fit after the filter shortens them."
for buffer, group in buffers.items():
    known = pd.DataFrame([row for key, row in ideal.items() if key[0] == buffer])
    for model, name in (("plain", "plain fit"), ("filtered", "filter-aware fit")):
        for n, speed in enumerate(("fast", "slow")):
            times, theirs = group[f"{model} {speed}"], paper.get(buffer)
            failed, why = times.isna().sum(), biased if model == "plain" else ""
            if (buffer, times.name) == ("0/5", "filtered slow"):
                why = "The paper's time is set at 3 µW, and falls with power."
            report.add(
                "table1",
                f"τ {speed}, {buffer}, {name}",
                times.mean(),
                unit="µs",
                error=times.sem(),
                paper=theirs and f"{theirs['times_us'][n]} ± {theirs['spread_us'][n]}",
                truth=known[times.name].mean() if ideal else None,
                kind="input",
                note=f"{failed} of {len(times)} fits failed." if failed else "",
                why=why,
            )
    rising = group[(group["power"] > 0) & (group["amplitude"] > 0)]
    if rising["power"].nunique() > 1:
        slope = np.polyfit(np.log(rising["power"]), np.log(rising["amplitude"]), 1)[0]
        linear = "about 1" if buffer == "0/5" else None
        why = "The recipe's laws of power are assumed; saturation and bleaching lower the exponent."
        report.add(
            "figS3",
            f"Exponent of the signal against power, {buffer}",
            slope,
            paper=linear,
            kind="input",
            why=why,
        )

trend = sf.paper.published("figS3")
for power, time_us in zip(trend["powers_uw"], trend["slow_without_mea_us"], strict=True):
    times = table[(table["buffer"] == "0/5") & (table["power"] == power)]["filtered slow"]
    if len(times):
        known = ideal["0/5", power]["filtered slow"] if ideal else None
        quantity = f"τ slow, 0/5 at {power:g} µW, filter-aware fit"
        report.add(
            "figS3",
            quantity,
            times.mean(),
            unit="µs",
            error=times.sem(),
            paper=time_us,
            truth=known,
            kind="input",
        )

for label, result in results.items():
    blocks = result["correlation_blocks"].sel(delay=slice(1e-6, max_delay_us)).mean("delay")
    error = blocks.std(ddof=1) / np.sqrt(blocks.size)
    report.add(
        "figS4",
        f"Mean cross-correlation on features, {label}",
        blocks.mean(),
        unit="counts² / bin²",
        error=error,
        kind="input",
    )
    known = result["left_truth"][-1] if "left_truth" in result else None
    report.add(
        "figS4",
        f"Counts left in the last repeat, {label}",
        result["left"][-1],
        unit="%",
        truth=known,
        kind="input",
    )
report.table()
