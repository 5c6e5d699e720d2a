# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Does AF647 blink fast enough for a scan?
#
# A scan stays on each pixel for milliseconds, so SOFISM needs a dye that blinks much faster. The
# paper parks the beam on sparse AF647 for 30 s. Its Fig. 2 finds times of 16, 170 and 915 µs, the
# strongest signal at 2 µW, and next to none in PBS. After the high-pass filter that a scan needs,
# its Fig. 3a finds shorter times: 5 and 128 µs.
#
# Unless `input_path` names point measurements, **the photons here are simulated**. The dye is set
# so that the paper's fit gives Fig. 2's times, and comes as near to Fig. 3a's as it then can. Its
# trend with power and its steadiness in PBS are assumed.

# %% tags=["parameters"]
powers_uw = None  # type: list[float]|None  to simulate; by default the paper's
segments = 500  # to simulate
segment_ms = 60.0
highpass_hz = 250.0  # for Fig. 3a
filtered_fit_us = 500.0  # the last delay in that fit; the paper gives none
bin_us = None  # type: float|None  2.5 in the paper
gate_ns = None  # type: float|None  10 in the paper; 0 is off
sample_seed = 0  # draws the molecules
seed = 0  # draws the photons

input_path = None  # a point measurement of your own, or several as {"label": path, ...}
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read

quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
import itertools

import numpy as np
import pandas as pd

import sofism_lib as sf

if quick:
    segments = min(segments, 60)
study = sf.paper.Study("sparse_emitters", globals())
paper = sf.paper.published("fig2") | sf.paper.published("fig3")

scans = study.own_scans(point=True)
if study.simulated:
    powers = powers_uw or paper["powers_uw"]
    conditions = {f"{power:g} µW": {"power_uw": power} for power in powers}
    conditions[f"PBS, {max(powers):g} µW"] = {"power_uw": max(powers), "buffer": "pbs"}
    for number, (label, condition) in enumerate(conditions.items()):
        condition |= {"repeats": segments, "dwell_ms": segment_ms}
        scans[label] = study.scan("af647_sparse", seed=100 * seed + number, **condition)

# %% [markdown]
# ## Which power and buffer give a signal?
#
# Each recording is cut into short segments, and their correlations are averaged. Only each
# segment's mean is subtracted; there is no filter yet. A correlation grows as the square of the
# brightness, so dividing by the squared count rate leaves the depth of the blinking alone.

# %%
results = sf.paper.for_each(lambda scan: sf.correlate(scan, study.settings, highpass_hz=0), scans)
study.figure(
    sf.paper.figures.conditions(results),
    "fig2_conditions",
    """The conditions that the paper compares in its text. (a) Cross-correlation. (b) The same over
    the product of the mean counts, averaged over groups of delays.""",
)

# %% [markdown]
# The rest of the notebook takes the condition with the strongest signal.

# %%
signals = {
    label: sf.paper.early_signal(result, paper["best_delay_us"])
    for label, result in results.items()
}
strongest = max(signals, key=lambda label: signals[label].value)
scan, data = scans[strongest], results[strongest]
print(f"The strongest is {strongest}.", *sf.summary(data), sep="\n")

if study.simulated:
    share = signals[f"PBS, {max(powers):g} µW"].value / signals[strongest].value
    study.finding(
        "fig2",
        "The highest power gives the most signal, and PBS next to none",
        strongest == f"{max(powers):g} µW" and share < 0.05,
        f"Assumed laws of power and an assumed PBS, which gives {100 * share:.1f} % as much.",
        kind="input",
        claimed=True,
    )

# %% [markdown]
# ## How fast does it blink?
#
# The paper fits three plain exponentials to the sum of auto- and cross-correlation. Most bins are
# empty, so the blinking cannot be seen in the trace itself. It shows as bunches of photons, and as
# more full bins than a steady source would give.

# %%
truth = sf.paper.noise_free(scan, data)  # None for your own files
plain = sf.paper.fit(data, truth, 3, curve="sum")
study.figure(
    sf.paper.figures.parked_beam(data, plain, sf.paper.summed_trace(scan, data), scan.dwell_ms),
    "fig2",
    f"""A parked beam, {scan.repeats} segments of {scan.dwell_ms:g} ms ({strongest}). (a) Auto- and
    cross-correlation and their sum, with a plain tri-exponential fit to the sum. (b) The whole
    trace. Inset: counts in a bin, beside the Poisson law of a steady source. Top: each bin that
    holds a photon in the orange window, coloured by the rate in the millisecond around it.""",
)

# %% [markdown]
# Subtracting each segment's mean lowers the curve a little, which a plain fit takes for faster
# decay. A fit that allows for it gives the dye's own times, which are longer.

# %%
aware = sf.paper.fit(data, truth, 3, "filtered")
miss = abs(plain.found.times_us - paper["times_us"])
study.finding(
    "fig2",
    "AF647 blinks with times of 16, 170 and 915 µs",
    plain.found.ok and (miss < 3 * plain.found.time_errors_us).all(),
    f"The plain fit gives {plain}. One that allows for the segments' means gives {aware}.",
    kind="input",
    claimed=True,
)

# %% [markdown]
# ## What does the filter do to the times?
#
# A scan's mirrors hum, so its traces are high-pass filtered. That pushes the curve's tail below
# zero. The paper does not say whether its fit has an offset to follow it there, so both are shown.

# %%
filtered = sf.correlate(scan, study.settings, curve_us=filtered_fit_us)
filtered_truth = sf.paper.noise_free(scan, filtered)
after = sf.paper.fit(filtered, filtered_truth)
with_offset = sf.paper.fit(filtered, filtered_truth, offset=True)
before = sf.paper.fit(data, truth, max_delay_us=filtered_fit_us)
study.figure(
    sf.paper.figures.filtered_point(filtered, {"plain fit": after, "with an offset": with_offset}),
    "fig3a",
    f"""The photons of Fig. 2 after the {highpass_hz:g} Hz high-pass filter, with the two readings
    of the paper's bi-exponential fit to the cross-correlation, and their residuals. The paper has
    5 and 128 µs, and the fast time's error here is {after.found.time_errors_us[0]:.1f} µs. Before
    the filter, the plain fit over the same delays gives {before}.""",
)

# %%
old, new = before.found, after.found
slow_change = sf.paper.Estimate(
    new.times_us[1] - old.times_us[1], np.hypot(old.time_errors_us[1], new.time_errors_us[1])
)
study.finding(
    "fig3",
    "The filter shortens the fitted times",
    old.ok and new.ok and new.times_us[0] < old.times_us[0] and slow_change.below(0),
    f"""A fit with no offset, which goes from {before} to {after}. With one, it gives {with_offset}.
    {"The paper's 5 and 128 µs after the filter are put in." if study.simulated else ""}""",
    claimed=True,
)

# %% [markdown]
# ## Which fit did the paper use?
#
# Its own numbers tell. Take a dye with Fig. 2's three times, and try many weights for them, without
# noise. Which of the two fits can bring the fast time from 16 µs down towards 5 µs?


# %%
def filtered_mean(recipe, last_us=filtered_fit_us):
    return sf.simulate.expected(recipe, highpass_hz=highpass_hz, curve_us=last_us)


def fast_time_us(mean, offset=False):
    return sf.paper.fit(mean, offset=offset, resamples=0).found.times_us[0]


if study.simulated:
    weights = [shares for shares in itertools.product(range(1, 4), repeat=3) if sum(shares) == 5]
    dyes = [{"times_us": paper["times_us"], "weights": shares} for shares in weights]
    trials = [filtered_mean(sf.simulate.recipe("af647_sparse", dye=dye)) for dye in dyes]
    shortest = pd.Series(
        {
            reading: min(fast_time_us(trial, offset=offset) for trial in trials)
            for reading, offset in {"no offset": False, "an offset": True}.items()
        }
    )
    study.finding(
        "fig3",
        "The paper's filtered times favour a fit with no offset",
        abs(shortest - paper["parked_times_us"][0]).idxmin() == "no offset",
        f"""With Fig. 2's times and weights in fifths, the fast time gets down to
        {shortest.iloc[0]:.1f} µs with no offset, and to {shortest.iloc[1]:.1f} µs with one. The
        paper has 5 µs.""",
    )

# %% [markdown]
# ## The numbers beside the paper's

# %% jupyter={"source_hidden": true}
own_times = "These are the dye's own times, which the paper does not give."
study.add_times("fig2", "plain fit to the sum", *plain, paper["times_us"], kind="input")
study.add_times("fig2", "filter-aware fit", *aware, kind="input", why=own_times)
for label, signal in signals.items():
    name = f"Mean cross-correlation to {paper['best_delay_us']:g} µs, {label}"
    study.add("fig2", name, signal.value, unit="counts² / bin²", error=signal.error, kind="input")

why = ""
if study.simulated:
    long_us = fast_time_us(filtered_mean("af647_sparse", 5000))
    why = f"""The dye is set to give the times of Figs. 2 and 3a, so Found differs from them by
    noise. The paper gives no range for this fit: to 5 ms, τ1 would be {long_us:.1f} µs."""
    for reading, time_us in shortest.items():
        study.add("fig3", f"Shortest τ1 of a fit with {reading}", time_us, unit="µs")
theirs, why = paper["parked_times_us"], " ".join(why.split())
study.add_times("fig3", "parked, plain fit before the filter", *before)
study.add_times("fig3", "parked, plain fit after the filter", *after, theirs, kind="input", why=why)
study.add_times("fig3", "parked, fit with an offset after the filter", *with_offset)
study.table()

# %% [markdown]
# ## Conclusion

# %%
study.conclude(
    data.attrs["verdict"] == "blinking" and after.found.ok,
    f"""At best ({strongest}), the paper's fit finds {plain}. After the filter that a scan needs it
    finds {after}, to be held against a dwell of 10,000 µs.""",
)
