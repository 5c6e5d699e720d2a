# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Does the finest bin give the best image?
#
# Time tags can be binned at will, and the correlation summed to any delay. The paper chooses both
# by how well parts of the data agree: ten groups of detector pairs (S_pair, Fig. 3e), or the five
# repeats (S_rep, Fig. S5). Both favour its finest bin, 2.5 µs, and S_pair peaks at 180 µs.
#
# Unless `input_path` names a scan, **the photons here are simulated**. They are those of Figs. 3b–d
# and 4. Nothing is set to favour a bin or a delay.

# %% tags=["parameters"]
bins_us = [2.5, 5.0, 10.0, 20.0, 50.0]
curve_us = 500.0  # the longest delay to try
power_uw = 3.0
repeats = 5
pixels = [64, 64]
highpass_hz = None  # type: float|None  250 in the paper; 0 is off
gate_ns = None  # type: float|None  10 in the paper; 0 is off
region_nm = None  # type: tuple[float,float]|None  (y, x) in the coarse scan; by default chosen
sample_seed = 329  # draws the cell; this one was picked for what it shows
seed = 0  # draws the photons

input_path = None  # a scan of your own, from five detectors or more
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}

quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
import numpy as np
import xarray as xr

import sofism_lib as sf

if quick:
    pixels, repeats = np.minimum(pixels, 16).tolist(), min(repeats, 3)
bins_us = sorted(set(bins_us))
study = sf.paper.Study("binning_stability", globals())
paper = sf.paper.published("fig3")
overview = study.overview()
scan = study.fine_scan(overview)
data = sf.correlate(scan, study.settings, bin_us=bins_us[0])
if data["used"].sum() < 5:
    raise sf.InputError(
        f"{scan.name}: ten groups of pairs need five detectors, and {int(data['used'].sum())} are "
        "in use. Give a scan from an array, or run cell_sofism with a max_delay_us of your choice."
    )
shift = sf.imaging.measure_shifts(data, "paper")
ism = sf.imaging.reassign(data, shift)[data["used"].values].sum("detector")
figure = sf.paper.figures.image_row(xr.Dataset({"ism": ism}), ["ism"], simulated=scan.simulated)

# %% [markdown]
# ## The paper's metrics, read in two ways
#
# For each bin and each maximum delay, every part of the data gives its own SOFISM image. A metric
# is the parts' mean over their standard deviation, averaged over the features of the ISM image.
#
# The paper does not say whether its sum begins at zero delay. If that is left out, a wide bin loses
# all blinking that is faster than itself. So take both readings.

# %%
readings = {
    "left out": data,
    "kept": sf.correlate(scan, study.settings, bin_us=bins_us[0], zero_delay=True),
}


def stability(scan):
    each = [sf.measure.stability(scan, one, shift, bins_us) for one in readings.values()]
    return xr.concat(each, "zero_delay").assign_coords(zero_delay=list(readings))


found = stability(scan)
metrics = xr.Dataset({"S_pair": found["s_pair"]})
if scan.repeats > 1:
    metrics["S_rep"] = found["s_rep"]

# %% [markdown]
# Neither metric is a signal-to-noise ratio: pairs share their photons, and repeats differ by
# bleaching. A simulation can measure the same sample twice, and the two images then differ by noise
# alone. Their mean is the signal, and their root-mean-square difference is √2 times the noise.

# %%
if study.simulated:
    again = stability(study.fine_scan(overview, seed=seed + 2**32))
    one, other = found["sofism"], again["sofism"]
    noise = np.sqrt(((one - other) ** 2).mean("point") / 2)
    metrics["true SNR"] = (one + other).mean("point") / 2 / noise

beyond = "(g, h) Beyond the paper: the true signal-to-noise ratio, from two simulations."
study.figure(
    sf.paper.figures.stability(metrics, ["S_pair", "true SNR"], "efgh", paper["best_delay_us"]),
    "fig3e",
    f"""(e) S_pair, the stability across ten groups of detector pairs, in the scan of Fig. 4. Stars
    mark each bin's optimum, and dashes the paper's. (f) The other reading of the paper, with zero
    delay in the sum. {beyond if study.simulated else ""}""",
)
if "S_rep" in metrics:
    study.figure(
        sf.paper.figures.stability(metrics, ["S_rep"]),
        "figS5",
        f"""(a) S_rep, the stability across {scan.repeats} repeats. Stars mark each bin's optimum.
        (b) The other reading of the paper, with zero delay in the sum.""",
    )

# %% [markdown]
# ## Which bin does best?
#
# Compare the stars. The paper reports that shorter bins do better by both metrics, which also tells
# which reading it took.

# %%
peaks = metrics.max("max_delay")
best_bin = peaks.idxmax("bin_us")
lead = 100 * (peaks.isel(bin_us=0) / peaks.isel(bin_us=-1) - 1)  # of the finest, over the coarsest
blinking = data.attrs["verdict"] == "blinking"
for name in metrics:
    study.finding(
        "figS5" if name == "S_rep" else "fig3",
        f"The finest bin does best by {name}",
        blinking and best_bin[name][0] == bins_us[0],
        f"""Leaving out zero delay, which the paper does not state. Its lead over {bins_us[-1]:g} µs
        is then {lead[name][0]:+.0f} %. With zero delay kept it is {lead[name][1]:+.0f} %, and
        {best_bin[name][1]:g} µs does best.""",
        claimed=name != "true SNR",
    )
study.finding(
    "fig3",
    "The paper's best bin favours leaving out zero delay",
    blinking and best_bin["S_pair"][0] == bins_us[0] != best_bin["S_pair"][1],
    "S_pair chooses {:g} µs without it, and {:g} µs with it.".format(*best_bin["S_pair"]),
)

# %% [markdown]
# ## Which delay does best?
#
# Late delays add more noise than signal. From here on, zero delay is left out.

# %%
usual = metrics.sel(zero_delay="left out")
at_best_bin = {name: usual[name].sel(bin_us=best_bin[name][0].item()) for name in usual}
best_delay = {name: float(curve.idxmax()) for name, curve in at_best_bin.items()}
s_pair = at_best_bin["S_pair"].dropna("max_delay")
at_papers = 100 * s_pair.sel(max_delay=paper["best_delay_us"], method="nearest") / s_pair.max()
second = ""
if study.simulated:
    second = f"Other photons move it to {again['best_delay'][0, 0]:g} µs."
study.finding(
    "fig3",
    "S_pair peaks at 180 µs",
    blinking and abs(best_delay["S_pair"] / paper["best_delay_us"] - 1) < 0.1,
    f"""It peaks at {best_delay["S_pair"]:g} µs; within 10 % of 180 counts as holding. But the peak
    is flat: at 180 µs, S_pair has {at_papers:.1f} % of its height. {second}""",
    claimed=True,
)

# %% [markdown]
# The best delay follows the dye's slow time. Had the paper's fit an offset, its 8.5 and 115 µs
# would be nearly the dye's own times. So scan such a dye too, and see which comes nearer to 180 µs.

# %%
if study.simulated:
    faster = study.fine_scan(overview, dye={"times_us": paper["scanned_times_us"]})
    other_us = float(sf.measure.stability(faster, data, shift)["best_delay"][0])
    misses = abs(np.array([best_delay["S_pair"], other_us]) - paper["best_delay_us"])
    study.finding(
        "fig3",
        "The paper's best delay favours a fit with no offset",
        misses[0] < misses[1],
        f"""S_pair peaks at {best_delay["S_pair"]:g} µs for the dye that this reading gives, and at
        {other_us:g} µs for a dye whose own times are 8.5 and 115 µs. The paper has 180 µs.""",
    )

# %% [markdown]
# ## Does the metric find the best image?

# %%
if study.simulated:
    snr = usual["true SNR"]
    reached = 100 * snr[usual["S_pair"].argmax(...)] / snr.max()
    study.finding(
        "fig3",
        "S_pair's choice comes within 5 % of the best true signal-to-noise ratio",
        reached > 95,
        f"""Among sums without zero delay, it gives {reached:.1f} % of the best, which lies at
        {best_delay["true SNR"]:g} µs. The best sum with zero delay is
        {100 * (peaks["true SNR"][1].max() / snr.max() - 1):+.0f} % from that.""",
    )

# %% [markdown]
# ## The numbers beside the paper's

# %% jupyter={"source_hidden": true}
study.add("fig3", "Photons in the scan of panel e", data["counts"].sum(), kind="input")
for name in metrics:
    item = "figS5" if name == "S_rep" else "fig3"
    theirs = None if name == "true SNR" else paper["best_bin_us"]
    study.add(item, f"Best bin by {name}", best_bin[name][0], unit="µs", paper=theirs)
    study.add(item, f"Best bin by {name}, zero delay kept", best_bin[name][1], unit="µs")
    theirs = paper["best_delay_us"] if name == "S_pair" else None
    flat = f"The peak is flat: 180 µs gives {at_papers:.1f} % of it." if theirs else ""
    study.add(item, f"Best delay by {name}", best_delay[name], unit="µs", paper=theirs, note=flat)
if study.simulated:
    study.add("fig3", "Best delay by S_pair, dye of 8.5 and 115 µs", other_us, unit="µs")
    study.add("fig3", "True SNR at S_pair's choice, against the best", reached, unit="%")
study.table()

# %% [markdown]
# ## Conclusion

# %%
study.conclude(
    blinking and best_bin["S_pair"][0] == bins_us[0],
    f"""With zero delay left out, S_pair is highest for a bin of {best_bin["S_pair"][0]:g} µs,
    summed to {best_delay["S_pair"]:g} µs. The finest bin's lead over the coarsest is
    {lead["S_pair"][0]:+.0f} %; with zero delay kept, it is {lead["S_pair"][1]:+.0f} %.""",
)
