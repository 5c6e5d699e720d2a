# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Is the blinking much the same in each switching buffer?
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
powers_uw = [2.0, 3.0, 4.0, 5.0, 6.0]
scans_each = 4  # for each buffer and power
strip_pixels = [4, 48]  # of those scans, of which only the summed curve is needed
strip_repeats = 2
pixels = [48, 48]  # of Fig. S4
repeats = 10
max_delay_us = 180.0  # of the amplitudes, and of the images in Fig. S4
bin_us = None  # type: float|None  2.5 in the paper
gate_ns = None  # type: float|None  10 in the paper; 0 is off
highpass_hz = None  # type: float|None  250 in the paper; 0 is off
sample_seed = 329  # draws the cell; this one was picked for what it shows
seed = 0  # draws the photons

input_path = None  # scans of your own, labelled "buffer, power": {"2/5, 3 µW": path, ...}
compare = None  # type: list[str]|None  the labels for Fig. S4; by default the first two
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}

quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
import itertools
import re

import numpy as np
import pandas as pd

import sofism_lib as sf

if quick:
    powers_uw, scans_each, strip_repeats = sorted({min(powers_uw), max(powers_uw)}), 2, 1
    pixels, repeats = np.minimum(pixels, 20).tolist(), min(repeats, 3)
study = sf.paper.Study("buffer_comparison", globals())
paper = sf.paper.published("table1")
own = study.own_scans()
if unknown := set(compare or ()) - set(own):
    raise sf.InputError(
        f"compare names {sorted(unknown)}. Choose among input_path's labels, {list(own)}."
    )


def simulated(buffer, number, **acquisition):
    name = "pbs" if buffer == "PBS" else "mea{}_gloxy{}".format(*buffer.split("/"))
    return study.scan(seed=10_000 * seed + number, buffer=name, **acquisition)


# %% [markdown]
# ## Is a buffer needed at all?
#
# ISM needs only light, but SOFISM needs blinking. The curves are averaged over each scan's own
# features, found by Otsu's threshold on its ISM image. Both SOFISM images get one colour scale,
# since a scale of its own would blow noise up into a picture.


# %%
def imaged(label):
    scan = own[label] if own else simulated(label, 9000 + pair.index(label))
    data = sf.correlate(scan, study.settings)
    shift = sf.imaging.measure_shifts(data, "paper")
    images = sf.imaging.form_images(scan, data, shift, max_delay_us)
    features = sf.measure.feature_mask(images["ism"])
    inside = sf.correlate(scan, study.settings, mask=features)
    images.update(inside[["correlation", "correlation_blocks"]] / features.sum())
    return images.assign(left=100 * sf.measure.brightness(data)), sf.paper.noise_free(scan, data)


pair = (compare or list(own)[:2]) if own else ["PBS", "0/5"]
compared = sf.paper.for_each(imaged, {label: label for label in pair})
results = {label: result for label, (result, _) in compared.items()}
study.figure(
    sf.paper.figures.pbs_and_buffer(results),
    "figS4",
    f"""ISM (top) and SOFISM to {max_delay_us:g} µs (bottom, on one colour scale) for
    {" and ".join(results)}. Right: the cross-correlation of a mean pixel on the features, and the
    counts of each repeat. {study.picked}""",
)

# %%
signals = {label: sf.paper.early_signal(result, max_delay_us) for label, result in results.items()}
if study.simulated:
    share = 100 * signals["PBS"].value / signals["0/5"].value
    study.finding(
        "figS4",
        "In PBS the dye bleaches fast and gives no SOFISM contrast",
        share < 5 and results["PBS"]["left"][-1] < results["0/5"]["left"][-1],
        f"""An assumed PBS. It gives {share:.1f} % of the buffer's signal, and keeps
        {results["PBS"]["left"][-1]:.0f} % of its light against {results["0/5"]["left"][-1]:.0f}
        %.""",
        kind="input",
        claimed=True,
    )

# %% [markdown]
# ## Do the times depend on buffer and power?
#
# Each scan's cross-correlation is summed over its pixels and fitted with two exponentials: plainly,
# as in the paper, and allowing for the filter, which gives the dye's own times. The amplitude is
# the curve's mean up to the maximum delay.


# %%
def fitted(data):
    row = {"amplitude": sf.paper.early_signal(data, max_delay_us).value}
    for model in ("plain", "filtered"):
        fit = sf.paper.fit(data, model=model, resamples=0).found
        usable = fit.ok and data.attrs.get("verdict") != "no blinking"
        row[f"{model} fast"], row[f"{model} slow"] = fit.times_us if usable else (np.nan, np.nan)
    return row


def measured(condition):
    """Return a row for each scan of one buffer and power, and one row without noise."""
    about, rows = {"buffer": condition[0], "power": condition[1]}, []
    for scan in condition[2]:
        data = sf.correlate(scan, study.settings)
        rows.append(about | fitted(data))
    truth = sf.paper.noise_free(scan, data)
    return rows, about | fitted(truth) if truth else about


# %% jupyter={"source_hidden": true}
conditions = {}  # the buffer, the power in µW and the scans, under a label
for label, scan in own.items():
    parts = re.fullmatch(r"(.*?)[\s,]*\b(\d+\.?\d*)\s*[µμu]W\b.*", label)
    buffer, power = (parts[1] or "all", float(parts[2])) if parts else (label, np.nan)
    conditions[label] = buffer, power, [scan]
runs = [] if own else list(itertools.product(paper, powers_uw))
for first, (buffer, power) in enumerate(runs):
    size = {"pixels": strip_pixels, "repeats": strip_repeats, "power_uw": power}
    numbers = range(first, scans_each * len(runs), len(runs))
    scans = [simulated(buffer, number, **size) for number in numbers]
    conditions[f"{buffer}, {power:g} µW"] = buffer, power, scans

# %%
found = sf.paper.for_each(measured, conditions).values()
table = pd.DataFrame([row for rows, _ in found for row in rows])
ideal = pd.DataFrame([row for _, row in found]).reindex(columns=table.columns)
failed = table["plain slow"].isna().sum()
strip = "" if own else " of {} × {} pixels and {} repeats".format(*strip_pixels, strip_repeats)
study.figure(
    sf.paper.figures.buffer_times(table),
    "figS3",
    f"""(a, b) Times of the plain bi-exponential fit against power, for each buffer (MEA/GLOXY).
    Each dot is a scan{strip}. Boxes span the quartiles; fits that failed
    ({failed} of {len(table)}) are left out. (c) Beyond the paper's figure: the cross-correlation's
    mean to {max_delay_us:g} µs, whose trend the paper describes in its text. The axes are
    logarithmic, and the dotted line is linear.""",
)

# %% [markdown]
# Table 1 is taken to be the mean over all of a buffer's scans, at all powers. On logarithmic axes,
# the slope of the amplitude is its exponent.

# %%
times = table.groupby("buffer", sort=False)[["plain fast", "plain slow"]].mean()
exponents = {}
for buffer, group in table[(table["power"] > 0) & (table["amplitude"] > 0)].groupby("buffer"):
    if group["power"].nunique() > 1:
        exponents[buffer] = np.polyfit(np.log(group["power"]), np.log(group["amplitude"]), 1)[0]
times.assign(exponent=pd.Series(exponents, dtype=float)).round(2)

# %% jupyter={"source_hidden": true}
each = ", ".join(
    f"{fast:.1f}/{slow:.0f} µs in {buffer}" for buffer, (fast, slow) in times.iterrows()
)
if study.simulated:
    study.finding(
        "table1",
        "Three buffers give nearly the same times",
        all(
            (abs(times.loc[name] - row["times_us"]) < row["spread_us"]).all()
            for name, row in paper.items()
        ),
        f"Table 1 itself, within whose spreads they must lie: {each}.",
        kind="input",
        claimed=True,
    )

# %% jupyter={"source_hidden": true}
if study.simulated and "0/5" in exponents:
    slow = table[table["buffer"] == "0/5"].groupby("power")["plain slow"].mean()
    study.finding(
        "figS3",
        "Without MEA, the slow time falls with power",
        slow.iloc[-1] < slow.iloc[0],
        f"""A law of power that is set from the figure. The time goes from {slow.iloc[0]:.0f} to
        {slow.iloc[-1]:.0f} µs.""",
        kind="input",
        claimed=True,
    )
    study.finding(
        "figS3",
        "Without MEA, the signal is about linear in power",
        abs(exponents["0/5"] - 1) < 0.25,
        f"""Assumed laws of power, which were not solved for it. The exponent is
        {exponents["0/5"]:.2f}, against {exponents["2/5"]:.2f} in 2/5; up to 1.25 counts as
        linear.""",
        kind="input",
        claimed=True,
    )

# %% [markdown]
# ## The numbers beside the paper's
#
# The errors come from the scatter between scans.


# %% jupyter={"source_hidden": true}
def add_time(item, quantity, column, theirs, **which):
    """Record the mean of a column over the scans that are picked out by `which`."""
    values, known = (
        rows[(rows[list(which)] == pd.Series(which)).all(axis=1)][column] for rows in (table, ideal)
    )
    note = f"{values.isna().sum()} of {len(values)} fits failed." if values.isna().any() else ""
    row = {"paper": theirs} if "plain" in column else {"why": "The dye's own time."}
    row |= {"unit": "µs", "error": values.sem(), "truth": known.mean(), "note": note}
    if len(values):
        study.add(item, quantity, values.mean(), kind="input", **row)


trend = sf.paper.published("figS3")
for model, name in {"plain": "plain fit", "filtered": "filter-aware fit"}.items():
    for buffer, (n, speed) in itertools.product(times.index, enumerate(("fast", "slow"))):
        row = paper.get(buffer)
        theirs = row and f"{row['times_us'][n]} ± {row['spread_us'][n]}"
        add_time(
            "table1", f"τ {speed}, {buffer}, {name}", f"{model} {speed}", theirs, buffer=buffer
        )
    for power, theirs in zip(trend["powers_uw"], trend["slow_without_mea_us"], strict=True):
        quantity = f"τ slow, 0/5 at {power:g} µW, {name}"
        add_time("figS3", quantity, f"{model} slow", theirs, buffer="0/5", power=power)

# %% jupyter={"source_hidden": true}
for buffer, exponent in exponents.items():
    row = {"paper": "about 1" if buffer == "0/5" else None, "why": "The laws of power are assumed."}
    study.add(
        "figS3", f"Exponent of the signal against power, {buffer}", exponent, kind="input", **row
    )
for label, (result, truth) in compared.items():
    row = {"unit": "counts² / bin²", "error": signals[label].error, "kind": "input"}
    study.add("figS4", f"Mean cross-correlation on features, {label}", signals[label].value, **row)
    known = truth and 100 * truth["counts_repeats"][-1] / truth["counts_repeats"][0]
    row = {"unit": "%", "truth": known, "kind": "input"}
    study.add("figS4", f"Counts left in the last repeat, {label}", result["left"][-1], **row)
study.table()

# %% [markdown]
# ## Conclusion

# %%
ratio = (times.max() / times.min()).max()
study.conclude(
    times.count().min() > 1 and ratio < 1.5,
    f"""The paper's fit gives {each}. Between buffers the times differ by a factor of {ratio:.2f} at
    most, where under 1.5 counts as much the same.""",
)
