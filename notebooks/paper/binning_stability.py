# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Which bin and which delay give the best image?
#
# Time tags can be binned at will, and the correlation summed to any delay. The paper chooses both
# by how well independent parts of the data agree: ten groups of detector pairs (S_pair, Fig. 3e),
# or the five repeats (S_rep, Fig. S5). Both favour its finest bin, 2.5 µs, and S_pair peaks at
# 180 µs.
#
# Unless `input_path` names a scan, **the photons here are simulated**; nothing is set to favour a
# bin or a delay. A simulation can also measure the same sample twice. That gives the true
# signal-to-noise ratio, and tells whether the metric finds its optimum.

# %% tags=["parameters"]
input_path = None  # a scan of your own, from five detectors or more
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}
bins_us = [2.5, 5.0, 10.0, 20.0, 50.0]
curve_us = 500.0  # the longest delay to try
gate_ns = None  # type: float|None  10 in the paper; 0 is off
highpass_hz = None  # type: float|None  250 in the paper; 0 is off
pixels = [48, 48]  # this and the next two apply to the simulation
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
bins_us = sorted(set(bins_us))
if quick:
    pixels, repeats = np.minimum(pixels, 20).tolist(), min(repeats, 3)

acquisition = {"pixels": pixels, "power_uw": power_uw, "repeats": repeats}
scan = sf.paper.scan(input_path, options, "af647_cell", seed, **acquisition)
report = sf.paper.Report("binning_stability", output_dir, seed, scan)
scan

# %% [markdown]
# ## The paper's two metrics
#
# For each bin and each maximum delay, every part of the data gives its own SOFISM image. A metric
# is the parts' mean over their standard deviation, averaged over the features of the ISM image.
# Zero delay is left out, so a wide bin loses all blinking that is faster than itself.

# %%
settings = sf.paper.settings(
    bin_us=bins_us[0], curve_us=curve_us, gate_ns=gate_ns, highpass_hz=highpass_hz
)
data = sf.correlate(scan, settings)
print(*sf.summary(data), sep="\n")
if data["used"].sum() < 5:
    raise sf.InputError(
        f"{scan.name}: ten groups of pairs need five detectors, and {int(data['used'].sum())} are "
        "in use. Give a scan from an array, or run cell_sofism with a max_delay_us of your choice."
    )
shift = sf.imaging.measure_shifts(data, "paper")
found = sf.measure.stability(scan, data, shift, bins_us)
metrics = {"S_pair": found["s_pair"]} | ({"S_rep": found["s_rep"]} if scan.repeats > 1 else {})

# %% [markdown]
# ## The true signal-to-noise ratio
#
# Neither metric is a signal-to-noise ratio: pairs share their photons, and repeats differ by
# bleaching. Two simulations of one sample differ by noise alone. So their mean over the features is
# the signal, and their root-mean-square difference is √2 times the noise.

# %%
if scan.truth:
    del scan  # makes room for the second one's photons
    scan = sf.paper.scan(None, options, "af647_cell", seed + 2**32, **acquisition)
    one, other = found["sofism"], sf.measure.stability(scan, data, shift, bins_us)["sofism"]
    noise = np.sqrt(((one - other) ** 2).mean("point") / 2)
    metrics["true SNR"] = (one + other).mean("point") / 2 / noise

best = {name: values.max("max_delay") for name, values in metrics.items()}
best_delay = {name: values.idxmax("max_delay") for name, values in metrics.items()}


# %%
def draw(axes, name):
    colours = plt.cm.viridis(np.linspace(0, 0.85, len(bins_us)))
    for width, colour in zip(bins_us, colours, strict=True):
        curve = metrics[name].sel(bin_us=width).dropna("max_delay")
        axes.plot(curve["max_delay"], curve, color=colour, label=f"{width:g} µs")
        axes.plot(
            curve.idxmax(), curve.max(), "*", color=colour, ms=10, mec="white", mew=0.5, zorder=3
        )
    label = {"S_pair": r"$S_\mathrm{pair}$", "S_rep": r"$S_\mathrm{rep}$"}.get(
        name, "True signal-to-noise ratio"
    )
    axes.set(xlabel="Maximum delay (µs)", ylabel=label, xlim=(0, None))
    axes.set_ylim(bottom=min(0, float(metrics[name].min())))


for name, item, parts in (
    ("S_pair", "fig3e", "ten groups of detector pairs"),
    ("S_rep", "figS5", f"{scan.repeats} repeats"),
):
    if name not in metrics:
        continue
    names = [name] + ["true SNR"] * ("true SNR" in metrics)
    figure, panels = plt.subplots(
        1, len(names), figsize=(0.9 + 3.2 * len(names), 2.9), squeeze=False
    )
    for axes, shown in zip(panels[0], names, strict=True):
        draw(axes, shown)
    legend = panels[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside right center", title="Bin", title_fontsize=7.5)
    sf.plot.letters(panels[0])
    if item == "fig3e":
        for axes, letter in zip(panels[0], "ef", strict=False):
            axes.set_title(letter, loc="left", fontweight="bold", fontsize=10)
    caption = f"{name}, the stability across {parts}. Stars mark each bin's optimum."
    if "true SNR" in metrics:
        panels[0, 1].axvline(best_delay[name][0], color="0.4", ls="--", lw=0.8)
        caption += f""" Right, beyond the paper: the true signal-to-noise ratio, from two
        simulations. The dashed line is the delay that {name} chooses with the finest bin."""
    report.figure(figure, item, caption)

# %% [markdown]
# ## The numbers beside the paper's

# %%
paper = sf.paper.published("fig3")
flat = "The optimum is flat, and depends on blinking amplitudes that the paper does not give."
for name in metrics:
    item, is_pair = "figS5" if name == "S_rep" else "fig3", name == "S_pair"
    winner = {"bin_us": float(best[name].idxmax())}
    report.add(
        item,
        f"Best bin by {name}",
        winner["bin_us"],
        unit="µs",
        paper=None if name == "true SNR" else paper["best_bin_us"],
    )
    report.add(
        item,
        f"Best delay by {name}",
        best_delay[name].sel(winner),
        unit="µs",
        paper=paper["best_delay_us"] if is_pair else None,
        why=flat if is_pair else "",
    )
    peaks = ", ".join(f"{float(top):.2f} ({float(top['bin_us']):g} µs)" for top in best[name])
    blinking = data.attrs["verdict"] == "blinking"
    report.finding(
        item,
        f"The finest bin does best by {name}",
        blinking and winner["bin_us"] == bins_us[0],
        f"it peaks at {peaks}",
    )
if "true SNR" in metrics:
    chosen = metrics["S_pair"].argmax(...)
    reached, most = float(metrics["true SNR"][chosen]), float(metrics["true SNR"].max())
    report.finding(
        "fig3",
        "S_pair's choice comes within 5 % of the best true signal-to-noise ratio",
        reached > 0.95 * most,
        f"it gives {reached:.2f}, and the best choice {most:.2f}",
    )
report.table()
