# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 5. Plan an experiment
#
# You have a sample, an afternoon, and four things to choose: the dye with its blinking time, the
# laser's power, the dwell on each pixel, and the number of repeats of the whole scan. **Which
# choice gives a clean image before the sample has bleached?**

# %%
import matplotlib.pyplot as plt
import numpy as np

import sofism_lib as sf

sf.plot.use_style()

# %% [markdown]
# ## How noisy is one pixel?
#
# Measure the same pixel 400 times, for 10 ms each, and see how much the answers scatter. Their
# mean over their standard deviation is the signal-to-noise ratio (SNR). The molecules are on
# half of the time, and their correlation decays in the blinking time $T$. We sum it over the
# delays, and weight each by that decay, so that late ones do not just add noise.


# %%
def measured_snr(rate_khz, blink_us=100, molecules=10, seed=0):
    """Return the SNR of a 10 ms dwell. A molecule that is on gives `rate_khz` of photons."""
    rng = np.random.default_rng(seed)
    t = np.arange(400_000) * 10.0  # bins of 10 µs
    stays = rng.exponential(2 * blink_us, (molecules, int(t[-1] / blink_us)))
    on = sum(np.searchsorted(switches, t) % 2 for switches in stays.cumsum(axis=1))
    counts = rng.poisson(on * rate_khz / 100).reshape(400, 1000)
    delta = counts - counts.mean()
    lags = range(1, round(3 * blink_us / 10) + 1)
    curves = [np.mean(delta[:, :-lag] * delta[:, lag:], axis=1) for lag in lags]
    signal = np.exp(-10 * np.array(lags) / blink_us) @ curves
    return signal.mean() / signal.std()


# %% [markdown]
# A formula explains what we shall find. Split the flicker into its frequencies $f$. Shot noise is
# equally strong at all of them. Blinking is strong only up to about $1/T$: its spectrum is the
# Fourier transform of its correlation, $e^{-\tau/T}$. Divided by that of the shot noise, it is
#
# $$S(f) = \frac{m}{1 + (2\pi f T)^2}, \qquad m = 2\,(1 - p)\,B\,T$$
#
# where a molecule is on for a fraction $p$ of the time, and we then detect its photons at the rate
# $B$. At $p = 1/2$, $m$ is simply its photons in one blinking time.
#
# A record of length $t$ tells apart frequencies that differ by $1/t$, and each is a measurement of
# its own. The strength found at one of them scatters by as much as its mean, which is $1 + S$: shot
# noise plus blinking. So its signal is $S$ and its noise $1 + S$. We weight each by $S$, and add
# the signals, and the squares of the noises:
#
# $$\mathrm{SNR} = \sqrt{t}\;\frac{\int S^2\,df}{\sqrt{\int S^2\,(1 + S)^2\,df}}$$

# %%
df = 25
f = np.arange(df / 2, 200_000, df)  # Hz


def strength(rate_khz, blink_us, on_fraction=0.5):
    m = 2 * (1 - on_fraction) * rate_khz * blink_us / 1000
    return m / (1 + (2 * np.pi * f * blink_us / 1e6) ** 2)


def predicted_snr(signal, noise, time_ms):
    return np.sqrt(time_ms / 1000 * df) * np.sum(signal**2) / np.linalg.norm(signal * noise)


rates = np.geomspace(1, 1000, 7)
found = [measured_snr(rate, seed=seed) for seed, rate in enumerate(rates)]

# %% jupyter={"source_hidden": true}
# Draws the formula and the measurements.
fig, ax = plt.subplots(figsize=(7, 2.7))
smooth = np.geomspace(1, 1000)
signals = [strength(rate, 100) for rate in smooth]
ax.semilogx(smooth, [predicted_snr(s, 1 + s, 10) for s in signals], label="formula")
ax.semilogx(rates, found, "o", ms=5, label="measured")
ax.set(xlabel="photons from one molecule while it is on (kHz)", ylabel="SNR in 10 ms", ylim=0)
ax.legend()
sf.plot.stamp(fig, "line: analytic model; dots: simulated photons")

# %% [markdown]
# On the left, photons are scarce, and twice the light gives nearly twice the SNR (the axis is
# logarithmic). On the right, every blink is already seen clearly, and the noise is that of the
# blinking itself: a dwell holds only so many blinks. There **more light buys nothing**, and only
# more time or a faster dye will help.
#
# ## What it costs
#
# A plan needs a dye. These numbers are like those that the simulator assumes for Alexa Fluor 647,
# with two blinking times of equal weight. Your dye will have its own.

# %%
dye = {
    "times_us": [13, 265],
    "brightness_khz_per_uw": 20,
    "saturation_uw": 20,
    "reference_uw": 3,  # the next two numbers hold at this power
    "on_fraction": 0.4,
    "bleach_per_s": 0.06,
    "dark_exponent": 0.7,  # dark time over bright time grows as power ** 0.7
}


def dye_at(power_uw):
    """Return a molecule's rate in kHz while it is on, its on-fraction, and its bleaching rate."""
    rate_khz = dye["brightness_khz_per_uw"] * power_uw / (1 + power_uw / dye["saturation_uw"])
    relative = power_uw / dye["reference_uw"]
    dark_per_bright = (1 / dye["on_fraction"] - 1) * relative ** dye["dark_exponent"]
    return rate_khz, 1 / (1 + dark_per_bright), dye["bleach_per_s"] * relative


for power in 0.3, 3, 30, 100:
    print("{:5} µW: {:3.0f} kHz, on for {:3.0%}, bleaching {:.3f}/s".format(power, *dye_at(power)))

# %% [markdown]
# - **Saturation.** At 20 µW a molecule has half of the greatest rate that it can reach. From 3 to
#   30 µW, ten times the power gives under five times the rate.
# - **Dark states** fill as the power rises. In dim light this dye is mostly on, so it blinks less.
# - **Bleaching** keeps rising in proportion. A molecule is lit not for one dwell, but for all the
#   pixels that the laser's spot covers: about 75 of 50 nm each. Each repeat is dimmer than the
#   last, and adds less.
#
# The microscope adds two more facts.
#
# - **Lost time and lost signal.** The first 0.3 and the last 0.1 ms of each dwell are cut off while
#   the mirrors move, and the filter removes all below 250 Hz.
# - **Reassignment pools dwells.** The pairs' shifts spread over some 200 nm, so a pixel of the
#   image takes its pairs from about 20 neighbouring dwells. It gets no more photons by that, but it
#   sees 20 times as many blinks. So in the squared noise, $(1 + S)^2 = 1 + 2S + S^2$, the two terms
#   that come from blinking fall 20-fold.
#
# The function `plan` puts all of this into the formula.


# %%
def plan(power_uw, dwell_ms=10, repeats=5, times_us=dye["times_us"]):
    """Return the SNR on a filament in the SOFISM image, and the share of molecules that survive."""
    rate_khz, on_fraction, bleach_per_s = dye_at(power_uw)
    signal = np.mean([strength(rate_khz, time, on_fraction) for time in times_us], axis=0)
    signal[f < 250] = 0
    noise = np.sqrt(1 + (2 * signal + signal**2) / 20)

    dose = bleach_per_s * 75 * dwell_ms / 1000  # for each repeat
    left = np.exp(-dose * np.arange(repeats))
    useful_repeats = left.sum() ** 2 / (left**2).sum()  # signal and noise both go as what is left
    return predicted_snr(signal, noise, (dwell_ms - 0.4) * useful_repeats), np.exp(-dose * repeats)


# %% jupyter={"source_hidden": true}
# Draws the plan against the power, with sliders.
def show_plan(dwell_ms=10, repeats=5, slow_blink_us=265):
    powers, times_us = np.geomspace(0.1, 100, 60), [13, slow_blink_us]
    snr, survive = np.transpose([plan(power, dwell_ms, repeats, times_us) for power in powers])

    fig, (left, right) = plt.subplots(1, 2, figsize=(7, 2.7))
    left.semilogx(powers, snr)
    right.semilogx(powers, 100 * survive, color="C1")
    left.set(ylabel="SNR of a pixel", ylim=(0, max(40, 1.05 * snr.max())))
    right.set(ylabel="molecules that survive (%)", ylim=(0, 100))
    for ax in left, right:
        ax.set(xlabel="power (µW)", xticks=[0.1, 1, 10, 100], xticklabels=[0.1, 1, 10, 100])
        ax.grid(alpha=0.3)
    fig.suptitle(f"A scan of 64 × 64 pixels takes {64 * 64 * dwell_ms * repeats / 1000:.0f} s")
    sf.plot.stamp(fig, "analytic model")
    return fig


slow = [30, 100, 265, 1000, 3000]
sf.runner.explore(show_plan, dwell_ms=[1, 2, 5, 10, 20], repeats=range(1, 21), slow_blink_us=slow)

# %% [markdown]
# The best power is a broad hill, and at its top most molecules are lost. So stay on the hill's low
# side; the paper used 3 µW.
#
# **Try it.** Find a plan that reaches an SNR of 30 and keeps half of the molecules. How long does
# it take? Can it still be done with a slow blinking time of 3000 µs?
#
# One answer is 5 µW and 8 repeats of 10 ms, which takes 328 s. At 3000 µs no setting of the sliders
# will do, because the filter removes most of such slow blinking.
#
# ## Rehearse it on the simulator
#
# The plan knows nothing of the spot's shape or the detectors' faults. So before you spend a sample,
# rehearse with photons, on an evenly labelled filament. The library estimates each pixel's error
# from the data alone. We take the SNR along the filament, away from the field's edges.

# %%
setup = {"pixels": (64, 21), "dye": dye}
scans = {power: sf.simulate.scan("filament", power_uw=power, **setup) for power in (1, 3, 10, 30)}
results = {power: sf.reconstruct(scan, restore=False) for power, scan in scans.items()}

# %%
for power, result in results.items():
    ridge = result.sel(x=500, y=slice(400, 2750))  # in nm
    rehearsed, planned = float(ridge.sofism.mean() / ridge.sofism_error.mean()), plan(power)[0]
    miss = planned / rehearsed - 1
    print(f"{power:2} µW: planned SNR {planned:4.1f}, rehearsed {rehearsed:4.1f} ({miss:+.0%})")

# %% [markdown]
# The plan is right to within a quarter, which is enough to choose a power. Part of the gap is that
# the library sums delays only up to about 250 µs. That loses signal in dim light, and sheds the
# slow blinking's noise in bright light. Now look at the images.

# %% jupyter={"source_hidden": true}
# Draws the true image, the four rehearsals, and their bleaching.
fig, axes = plt.subplots(1, 6, figsize=(8.5, 3.4), width_ratios=[1, 1, 1, 1, 1, 2.6])
truth = sf.course.true_image(scans[1], float(scans[1].truth.fwhm.sel(psf="sofism")))
sf.plot.image(axes[0], truth, "True image")
for ax, (power, result) in zip(axes[1:], results.items(), strict=False):
    sf.plot.image(ax, result.sofism, f"{power} µW", bar=False)
    light = result.frames.sum(["y", "x"])
    axes[5].plot(light.repeat + 1, 100 * light / light[0], "o-", label=f"{power} µW")
axes[5].set(xlabel="repeat", ylabel="light (% of the first repeat)", ylim=(0, 105))
axes[5].set_xticks(range(1, 6))
axes[5].legend()
sf.plot.stamp(fig)

# %% [markdown]
# The true image is what SOFISM would show with no noise and no bleaching. At 1 µW the filament is
# grainy. At 10 and 30 µW the SNR is far higher, but **the image is wrong**: the even filament has
# turned patchy, because a few molecules happened to outlast the rest. Neither an error bar nor an
# SNR sees that damage. That is why the plan also counts the survivors.
#
# ## Exercises
#
# Work in the cell under each question. Put your answer in place of the dots and run the cell: it
# tells you how you did. A solution's code can be pasted into the same cell.

# %% [markdown]
# **5.1** You stain more densely, and get four times as many molecules in the spot. An ordinary
# image's SNR doubles. By what factor does that of SOFISM change? Use `measured_snr`, at 30 kHz.

# %%
factor = ...
sf.course.check("5.1", factor)

# %% [markdown]
# <details><summary>Solution</summary>
#
# By about 1: the formula holds no number of molecules. The signal grows with their number, but so
# does the noise, which comes from chance coincidences between different ones.
#
# ```python
# few, many = measured_snr(30, molecules=10), measured_snr(30, molecules=40)
# print(f"10 molecules: SNR {few:.1f}; 40 molecules: SNR {many:.1f}")
# factor = many / few
# sf.course.check("5.1", factor)
# ```
#
# </details>

# %% [markdown]
# **5.2** A chemist offers you a dye with one blinking time of your choice. Which gives the best
# SNR at 3 µW, in µs? Use `plan`, with `times_us=[time]`.

# %%
best_us = ...
sf.course.check("5.2", best_us)

# %% [markdown]
# <details><summary>Solution</summary>
#
# About 80 µs, on a broad hill. Faster blinks hold too few photons. Of slower ones there are too
# few, and the filter takes them.
#
# ```python
# times = np.geomspace(1, 1000, 100)
# snr = [plan(3, times_us=[time])[0] for time in times]
# plt.semilogx(times, snr)
# plt.gca().set(xlabel="blinking time (µs)", ylabel="SNR")
# best_us = times[np.argmax(snr)]
# sf.course.check("5.2", best_us)
# ```
#
# </details>

# %% [markdown]
# **5.3** You can afford 50 ms for each pixel, at 3 µW. What is the SNR of 50 repeats of 1 ms,
# divided by that of 5 repeats of 10 ms?

# %%
ratio = ...
sf.course.check("5.3", ratio)

# %% [markdown]
# <details><summary>Solution</summary>
#
# About 0.79: a dwell of 1 ms loses 40 % of its time to the mirrors. One dwell of 50 ms would gain
# just 2 % more, and only repeats let you see drift and bleaching.
#
# ```python
# snr = {dwell: plan(3, dwell, 50 // dwell)[0] for dwell in (1, 10, 50)}
# for dwell, value in snr.items():
#     print(f"{50 // dwell} × {dwell} ms: SNR {value:.1f}")
# ratio = snr[1] / snr[10]
# sf.course.check("5.3", ratio)
# ```
#
# </details>

# %% [markdown]
# Next: [6. What a prior buys](6_restoration.py)
