# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 3. From photons to correlations
#
# In lesson 1 the light was a smooth number and only the molecules made it flicker. A real
# detector gives a list of clicks, and it flickers for many reasons. **What else looks like
# blinking, and how do we get rid of it?**
#
# We shall light two detectors *steadily*, so that the right answer is zero, and switch the
# faults on one by one. They are made far stronger here than in a good instrument.
#
# Each cure is a step of the paper's method. We take them from `sofism_lib/reference.py`, which
# holds the whole method in a few pages, and read each before we use it.

# %%
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import sofism_lib as sf
from sofism_lib import reference

sf.plot.use_style()

# %% [markdown]
# ## Photons, bins and the correlation
#
# Photons arrive at random, at a rate that follows the light. A **dwell** is the time that the beam
# stays on one pixel. We record 100 dwells of 10 ms, and count each detector's photons in bins of
# 2.5 µs. The counts are an xarray: a NumPy array whose axes have names, so that
# `counts.sel(detector=0)` picks one detector and `counts.mean("time")` averages over time.

# %%
t = np.arange(1_000_000)  # µs
steady = np.full(len(t), 0.4)  # photons in each µs


def photons(rate, seed=0):
    """Return each photon's time in µs, and its detector, 0 or 1."""
    rng = np.random.default_rng(seed)
    times = np.repeat(t, rng.poisson(rate))
    return times + rng.random(len(times)), rng.integers(2, size=len(times))


def binned(times, detector):
    """Return the counts as (dwell, time, detector)."""
    dwell, time_us = np.arange(101), np.arange(4001) * 2.5
    places = np.c_[times // 10_000, times % 10_000, detector][times < len(t)]
    counts = np.histogramdd(places, [dwell, time_us, [0, 1, 2]])[0]
    return xr.DataArray(counts, {"dwell": dwell[:-1], "time": time_us[:-1], "detector": [0, 1]})


counts = binned(*photons(steady))
print(counts[0, :30].values.T.astype(int))

# %% [markdown]
# These are the first 30 bins of each detector. A bin holds half a photon on average, and there is
# nothing to see by eye. The **correlation** asks whether a bin with more photons than usual tends
# to be followed, a delay $\tau$ later, by another one:
#
# $$C_{ij}(\tau) = \langle\delta I_i(t)\;\delta I_j(t + \tau)\rangle$$
#
# With $i = j$ it is an *auto*correlation, and with two different detectors a *cross*-correlation.
# The variance of lesson 1 is the autocorrelation at zero delay.

# %%
sf.course.source(reference.correlate)

# %%
delays = 2.5 * np.unique(np.r_[0, np.geomspace(1, 200, 30).round()])  # those that we plot, in µs


def correlation(delta):
    """Return C as (delay, i, j), averaged over the dwells."""
    return reference.correlate(delta, max_delay_us=500).mean("dwell").sel(delay=delays)


def unfiltered(counts):
    return correlation(counts - counts.mean(["dwell", "time"]))


# %% jupyter={"source_hidden": true}
# Draws the curves, here and below.
def draw(*cases, top=0.06):
    """Plot the auto- and cross-correlation of each case: a title, and its C."""
    fig, axes = plt.subplots(1, len(cases), figsize=(7, 2.4), sharey=True, squeeze=False)
    for ax, (title, curves) in zip(axes[0], cases, strict=True):
        ax.axhline(0, color="0.7", lw=0.6)
        ax.plot(delays, curves.sel(i=0, j=0), "o-", color="C1", label="auto")
        ax.plot(delays, curves.sel(i=0, j=1), "s-", color="C0", label="cross")
        ax.set_xscale("symlog", linthresh=2.5, linscale=0.4)
        ax.set(xticks=[0, 2.5, 10, 100, 500], xticklabels=[0, 2.5, 10, 100, 500])
        ax.set(xlim=(-0.5, 600), ylim=(-0.15 * top, top), xlabel="delay (µs)", title=title)
    axes[0, 0].set_ylabel("C (counts² / bin²)")
    axes[0, -1].legend(loc="upper right")
    sf.plot.stamp(fig)
    return fig


# %%
fig = draw(("Steady light, perfect detectors", unfiltered(counts)), top=0.55)

# %% [markdown]
# ## Shot noise
#
# The spike at zero delay is every photon paired with itself. It equals the mean count, 0.5, and
# says nothing about blinking: a variance image of real photons would be mostly the ordinary
# image over again. Other delays are free of it, and so is the cross-correlation, since no photon
# lands on two detectors. From here on we zoom in, and let the spike run off the top.
#
# ## Afterpulsing
#
# A SPAD sometimes clicks a second time, shortly after a real photon.


# %%
def echo(times, detector, chance, delay_us, on_other, seed):
    """Let some clicks set off another one, on the same or on the other detector."""
    rng = np.random.default_rng(seed)
    some = rng.random(len(times)) < chance
    later = times[some] + rng.exponential(delay_us, some.sum())
    where = 1 - detector[some] if on_other else detector[some]
    return np.r_[times, later], np.r_[detector, where]


clicks = echo(*photons(steady), chance=0.1, delay_us=3, on_other=False, seed=1)
fig = draw(("With afterpulsing", unfiltered(binned(*clicks))))

# %% [markdown]
# The autocorrelation now decays over microseconds, just as a blinking dye's would. The
# cross-correlation is untouched. **That is why SOFISM uses only pairs of different detectors.**
#
# ## Dead time
#
# After each click a SPAD is blind for about 50 ns. The brighter the light, the larger the share
# of photons that it misses, so it flattens the very fluctuations that we are after.


# %%
def dead(times, detector, dead_time_us):
    """Drop each click that comes while its detector is still blind."""
    ready, kept = [0.0, 0.0], []
    for n in np.argsort(times):
        if times[n] >= ready[detector[n]]:
            ready[detector[n]] = times[n] + dead_time_us
            kept.append(n)
    return times[kept], detector[kept]


for dead_time_us in 0.05, 1:
    dim, bright = (len(dead(*photons(light), dead_time_us)[0]) for light in (steady, 2 * steady))
    print(f"Blind for {dead_time_us} µs: twice the light gives {bright / dim:.2f} times the clicks")

# %% [markdown]
# Dead time makes no false cross-correlation, since each detector goes blind by itself. It only
# shrinks the true one, and the paper undoes that by dividing by the share of the time that each
# detector was awake (`reference.correct_dead_time`). At our rates they are blind for just 1 % of
# the time, so we leave this fault out from here on.
#
# ## Crosstalk, and the gate
#
# A click also gives off a faint flash, which can trigger a neighbour within a nanosecond or
# so. Two real photons are seldom that close. So the **gate** drops every photon that has one
# from another detector within 10 ns.

# %%
sf.course.source(reference.gate)


# %%
def gate(times, detector):
    """Put the clicks in order and in picoseconds, as the detector gives them, and gate them."""
    order = np.argsort(times, kind="stable")
    time_ps, detector = reference.gate((np.round(times[order] * 1e6), detector[order]))
    return time_ps / 1e6, detector


clicks = echo(*clicks, chance=0.04, delay_us=0.001, on_other=True, seed=2)
fig = draw(
    ("With crosstalk too", unfiltered(binned(*clicks))),
    ("After the gate", unfiltered(binned(*gate(*clicks)))),
)

# %% [markdown]
# Crosstalk put a spike into the cross-correlation at zero delay, and the gate has removed it.
#
# ## Wobble, and the filter
#
# The mains make the scanning mirrors tremble at 100 Hz. On the flank of a bright feature the
# light then swells and fades on *all* detectors together, so the cross-correlation is fooled too.
# Luckily the wobble is slow and the blinking is fast, and a **high-pass filter** at 250 Hz tells
# them apart. We append each dwell's mirror image first, so that its two ends meet without a jump.

# %%
sf.course.source(reference.transfer, reference.highpass)


# %%
def filtered(counts, cutoff_hz=250):
    return correlation(reference.highpass(counts, cutoff_hz))


def record(rate):
    """Return the clicks of this light on detectors that have both faults."""
    clicks = echo(*photons(rate), chance=0.1, delay_us=3, on_other=False, seed=1)
    return echo(*clicks, chance=0.04, delay_us=0.001, on_other=True, seed=2)


wobble = 1 + 0.35 * np.sin(2 * np.pi * 100e-6 * t)
counts = binned(*gate(*record(steady * wobble)))
fig = draw(("With wobble too", unfiltered(counts)), ("After the filter", filtered(counts)))

# %% [markdown]
# The cross-correlation is back at zero, as it should be for steady light.
#
# ## At last, blinking
#
# Now the light comes from ten molecules, each on and off for 100 µs on average. A molecule forgets
# its state at the sum of the two switching rates, 1/100 + 1/100 in each µs. So the correlation
# should fall as $e^{-\tau/T}$, with the **blinking time** $T$ = 50 µs.

# %%
rng = np.random.default_rng(3)
on = sum(np.searchsorted(np.cumsum(rng.exponential(100, 11_000)), t) % 2 for _ in range(10))
clicks = record(steady * wobble * on / 5)
counts = binned(*gate(*clicks))
before = ("Blinking and wobble, gated", unfiltered(counts))


def compare(cutoff_hz=250):
    return draw(before, (f"Filtered at {cutoff_hz:.0f} Hz", filtered(counts, cutoff_hz)))


sf.runner.explore(compare, cutoff_hz=[0, 50, 100, 150, 250, 500, 1000, 2000])

# %% [markdown]
# What is left of the cross-correlation is blinking and nothing else. It stands in for lesson 1's
# variance, and is free of shot noise. Summed over its delays, it is what this pair of detectors
# gives to one pixel of a SOFISM image. The filter has its price: it takes the slow part of the
# blinking too, and pushes the curve's tail below zero.
#
# **Try it.** How low can the cutoff go before the wobble is back? What is lost when it is high?

# %% [markdown]
# ## The same on the fast path
#
# The reference is written to be read. The library's *fast path*, `sf.correlate`, gives the same
# result quickly. It takes the clicks, and gates, bins, filters and correlates them without ever
# building the mostly empty bins. Then `sf.fit_decay` finds the blinking time, which it calls τ1,
# and allows for what the filter did to the curve. We say that our detectors have no dead time, or
# the library would correct for 50 ns.

# %%
times, detector = clicks
scan = sf.from_events(np.round(times * 1e6), detector, segment_ms=10)
scan

# %%
data = sf.correlate(scan, highpass_hz=250, curve_us=500, dead_time_ns=0)
fit = sf.fit_decay(data, components=1)
fit

# %% jupyter={"source_hidden": true}
# Draws the reference, the fast path and the fit.
fig, ax = plt.subplots(figsize=(7, 2.6))
curves = filtered(counts)
ours = curves.sel(i=0, j=1) + curves.sel(i=1, j=0)  # the library adds both orders of each pair
ax.plot(delays[1:], ours[1:], "s", color="C0", label="the reference")
ax.plot(data.delay[1:], data.correlation[1:], color="C2", label="the fast path")
ax.plot(fit.curve.delay, fit.curve, "k--", label="its fit")
ax.set(xlabel="delay (µs)", ylabel="C (counts² / bin²)")
ax.legend()
sf.plot.stamp(fig)

# %% [markdown]
# The two agree, and the fit is near the true 50 µs: from one random draw to the next it scatters by
# about 2 µs. The curve is twice as high as before, because the library adds $C_{01}$ and $C_{10}$.
#
# ## Why a real scan's autocorrelation looks tiny
#
# So far the autocorrelation lay on or above the cross-correlation. Now scan a cell with the whole
# array. `sf.show` gives a result's verdict and pictures; the next lessons explain its images. Look
# at the panel "Correlation": there the autocorrelation is tiny, and mostly negative.

# %%
cell = sf.reconstruct(sf.simulate.scan("af647_cell", pixels=(48, 48), repeats=1))
sf.show(cell)

# %% [markdown]
# Nothing is broken. There are two reasons, and we can check both.
#
# - **The curves are sums.** We drew one detector against one pair. An array of $n$ detectors has
#   $n$ autocorrelations, but $n(n - 1)$ cross-correlations.
# - **The filter takes the slow part of the shot noise too.** Each detector's spike at zero delay
#   then leaves a shallow trough behind it, whose depth is the spike times the share of all
#   frequencies that were removed. Cross-correlations have no spike, and so no such trough.

# %%
n = int(cell.used.sum())
print(f"{n} autocorrelations, against {n * (n - 1)} cross-correlations")

removed = 250 / 200_000  # bins of 2.5 µs hold frequencies up to 200 kHz
trough = -removed * cell.autocorrelation.sel(delay=0)
found = cell.autocorrelation.sel(delay=slice(200, 500)).mean()
print(f"Shot noise alone would leave a trough of {trough:.1f}.")
print(f"From 200 µs on, the autocorrelation is at {found:.1f}.")

# %% [markdown]
# ## Exercises
#
# Work in the cell under each question. Put your answer in place of the dots and run the cell: it
# tells you how you did. A solution's code can be pasted into the same cell.

# %% [markdown]
# **3.1** The gate also drops real photons that happen to be close. What share of `photons(steady)`
# does it take, in per cent? Predict it, and then count.

# %%
lost_percent = ...
sf.course.check("3.1", lost_percent)

# %% [markdown]
# <details><summary>Solution</summary>
#
# The other detector counts 0.2 photons in a microsecond, and the gate reaches 0.01 µs to either
# side, so 0.4 % are lost. A gate of 1 µs would take a third.
#
# ```python
# clean = photons(steady)
# kept = gate(*clean)
# print(f"{len(kept[0])} of {len(clean[0])} photons pass")
# lost_percent = 100 * (1 - len(kept[0]) / len(clean[0]))
# sf.course.check("3.1", lost_percent)
# ```
#
# </details>

# %% [markdown]
# **3.2** Let steady light wobble as before, but at 300 Hz. How large is the filtered
# cross-correlation, on average over the delays up to 50 µs?

# %%
false_signal = ...
sf.course.check("3.2", false_signal)

# %% [markdown]
# <details><summary>Solution</summary>
#
# About 0.008: the filter does not save you. That is about 40 % of what our ten molecules gave, and
# would make a false feature. Always scan a sample that does not blink, as a control.
#
# ```python
# fast = 1 + 0.35 * np.sin(2 * np.pi * 300e-6 * t)
# curves = filtered(binned(*photons(steady * fast)))
# fig = draw(("Wobble at 300 Hz, after the filter", curves))
# false_signal = curves.sel(i=0, j=1, delay=slice(2.5, 50)).mean()
# sf.course.check("3.2", false_signal)
# ```
#
# </details>

# %% [markdown]
# **3.3** Call `sf.fit_decay` as before, but with `model="plain"`: an exponential that knows nothing
# of the filter. The true time is 50 µs. What does it find, in its `.times_us[0]`? Guess first:
# more, or less?

# %%
plain_us = ...
sf.course.check("3.3", plain_us)

# %% [markdown]
# <details><summary>Solution</summary>
#
# About 40 µs. The filter pulls the curve down, so it seems to die away sooner.
#
# ```python
# plain_us = sf.fit_decay(data, components=1, model="plain").times_us[0]
# print(f"plain: {plain_us:.0f} µs; allowing for the filter: {fit.times_us[0]:.0f} µs")
# sf.course.check("3.3", plain_us)
# ```
#
# </details>

# %% [markdown]
# Next: [4. SOFISM](4_sofism.py)
