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
# laser's power, the dwell on each pixel, and the number of repeats. **Which choice gives a clean
# image before the sample has bleached?**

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
# half of the time, and their correlation decays in the blinking time $T$. We sum it over delays
# up to $2T$, beyond which there is little but noise.


# %%
def measured_snr(rate_khz, blink_us=100, molecules=10, seed=0):
    """Return the SNR of a 10 ms dwell. A molecule that is on gives `rate_khz` of photons."""
    rng = np.random.default_rng(seed)
    t = np.arange(400_000) * 10.0  # bins of 10 µs
    stays = rng.exponential(2 * blink_us, (molecules, int(t[-1] / blink_us)))
    on = sum(np.searchsorted(switches, t) % 2 for switches in stays.cumsum(axis=1))
    counts = rng.poisson(on * rate_khz / 100).reshape(400, 1000)
    delta = counts - counts.mean()
    lags = range(1, round(2 * blink_us / 10) + 1)
    signal = sum(np.mean(delta[:, :-lag] * delta[:, lag:], axis=1) for lag in lags)
    return signal.mean() / signal.std()


# %% [markdown]
# A rule of thumb explains what we shall find. Two numbers matter: the photons that one molecule
# gives in one blinking time, $m$, and how many stretches of $2T$ fit into the pixel's time $t$.
#
# $$\mathrm{SNR} \approx \frac{1}{2}\;\frac{m}{1 + m}\;\sqrt{\frac{t}{2T}}$$


# %%
def rule_of_thumb(rate_khz, blink_us, time_ms):
    m = rate_khz * blink_us / 1000
    return 0.5 * m / (1 + m) * np.sqrt(time_ms * 1000 / (2 * blink_us))


rates = np.geomspace(1, 1000, 7)
found = [measured_snr(rate, seed=seed) for seed, rate in enumerate(rates)]

# %%
fig, ax = plt.subplots(figsize=(7, 2.7))
smooth = np.geomspace(1, 1000)
ax.semilogx(smooth, rule_of_thumb(smooth, 100, 10), label="rule of thumb")
ax.semilogx(rates, found, "o", ms=5, label="measured")
ax.set(xlabel="photons from one molecule while it is on (kHz)", ylabel="SNR in 10 ms", ylim=0)
ax.legend()
sf.plot.stamp(fig)

# %% [markdown]
# On the left, photons are scarce, and more light helps in proportion. On the right, every blink is
# already seen clearly, and the noise is that of the blinking itself: a dwell holds only so many
# blinks. There **more light buys nothing**, and only more time or a faster dye will help.
#
# ## What it costs
#
# Three facts of life turn the rule into a plan. The numbers are those that the simulator assumes
# for Alexa Fluor 647; your dye will have its own.
#
# - **Saturation.** Above some 8 µW a molecule gets little brighter.
# - **Bleaching** goes on rising with the power. A molecule is lit not for one dwell, but for the
#   hundred or so pixels that the spot covers. Each repeat is dimmer than the last and adds less.
# - **Lost time and lost signal.** The first 0.3 and the last 0.1 ms of each dwell are cut off while
#   the mirrors move, and the 250 Hz filter removes blinking that is too slow.


# %%
def plan(power_uw, dwell_ms=10, repeats=5, blink_us=100):
    """Return the SNR of a pixel before reassignment, and the share of molecules that survive."""
    rate_khz = 20 * power_uw / (1 + power_uw / 8)
    dose = 0.02 * power_uw * 100 * dwell_ms / 1000  # for each repeat
    left = np.exp(-dose * np.arange(repeats))
    useful_repeats = left.sum() ** 2 / (left**2).sum()
    passed = 1 - 2 / np.pi * np.arctan(2 * np.pi * 250e-6 * blink_us)  # its share above 250 Hz
    snr = passed * rule_of_thumb(rate_khz, blink_us, (dwell_ms - 0.4) * useful_repeats)
    return snr, np.exp(-dose * repeats)


# %%
def show_plan(dwell_ms=10, repeats=5, blink_us=100):
    powers = np.geomspace(0.1, 100, 60)
    snr, survive = np.transpose([plan(power, dwell_ms, repeats, blink_us) for power in powers])

    fig, (left, right) = plt.subplots(1, 2, figsize=(7, 2.7))
    left.plot(np.log10(powers), snr)
    right.plot(np.log10(powers), 100 * survive, color="C1")
    left.set(ylabel="SNR of a pixel", ylim=(0, max(10, 1.05 * snr.max())))
    right.set(ylabel="molecules that survive (%)", ylim=(0, 100))
    for ax in left, right:
        ax.set(xlabel="power (µW)", xticks=[-1, 0, 1, 2], xticklabels=[0.1, 1, 10, 100])
        ax.grid(alpha=0.3)
    fig.suptitle(f"A scan of 64 × 64 pixels takes {64 * 64 * dwell_ms * repeats / 1000:.0f} s")
    sf.plot.stamp(fig)
    return fig


sf.runner.explore(
    show_plan,
    dwell_ms=[1, 2, 5, 10, 20, 50],
    repeats=range(1, 21),
    blink_us=[3, 10, 30, 100, 300, 1000],
)

# %% [markdown]
# The best power is a broad hill, while the bleaching rises steeply. So stay on the hill's low side;
# the paper used 3 µW. The right end of the curve is too kind, too: once few molecules are left,
# a filament breaks into dots, however well each dot is measured.
#
# **Try it.** Find a plan that reaches an SNR of 8 and keeps half of the molecules. How long does it
# take? Is there one for a dye that blinks in 1000 µs?

# %% [markdown]
# ## Rehearse it on the simulator
#
# The plan leaves much out. This dye has two blinking times, spends longer in the dark at higher
# power, and reassignment pools neighbouring pixels, which raises the SNR. So before you spend a
# sample, rehearse with photons. The library estimates each pixel's error from the data alone.

# %%
powers = [0.3, 3, 30]
scans = [sf.simulate.scan("filament", pixels=(24, 24), power_uw=power) for power in powers]
results = [sf.reconstruct(scan, max_delay_us=200) for scan in scans]

# %%
fig, axes = plt.subplots(1, 4, figsize=(9, 2.7), width_ratios=[1, 1, 1, 1.1])
for ax, power, result in zip(axes, powers, results, strict=False):
    ridge = result.isel(x=slice(11, 13))
    snr = float(ridge.sofism.mean() / ridge.sofism_error.mean())
    sf.plot.image(ax, result.sofism, f"{power} µW: SNR {snr:.0f}")
    light = result.frames.sum(["y", "x"])
    axes[3].plot(light.repeat + 1, 100 * light / light[0], "o-", label=f"{power} µW")
axes[3].set(xlabel="repeat", ylabel="light (% of the first repeat)", ylim=(0, 105))
axes[3].set_xticks(range(1, 6))
axes[3].legend()
sf.plot.stamp(fig)

# %% [markdown]
# At 0.3 µW this dye hardly blinks, which the plan did not know, and the filament drowns in noise.
# At 30 µW the SNR is higher than the plan promised, but **the image is wrong**. The filament is
# labelled evenly, yet its middle has faded; its ends are held up by molecules outside the field,
# which got less light. An error bar measures the noise, and not the damage.
#
# ## Exercises
#
# **1.** You stain more densely, and get four times as many molecules in the spot. An ordinary
# image's SNR doubles. What does that of SOFISM do? Use `measured_snr`.
#
# <details><summary>Solution</summary>
#
# Nothing, as the rule of thumb says. The signal grows with the number of molecules, but so does
# the noise, which comes from chance coincidences between different ones.
#
# ```python
# assert np.isclose(measured_snr(30, molecules=40), measured_snr(30, molecules=10), rtol=0.15)
# ```
#
# </details>

# %% [markdown]
# **2.** At 3 µW, which blinking time gives the best SNR? How many photons is that for each blink?
#
# <details><summary>Solution</summary>
#
# About 20 µs, in which a molecule gives about one photon. Faster blinks go unseen, and of slower
# ones there are too few.
#
# ```python
# blink_times = np.geomspace(1, 1000, 100)
# best = blink_times[np.argmax([plan(3, blink_us=time)[0] for time in blink_times])]
# assert 15 < best < 25
# ```
#
# </details>

# %% [markdown]
# **3.** You can afford 50 ms for each pixel. Is it better spent as 50 repeats of 1 ms, or as 5 of
# 10 ms? And why not as one dwell of 50 ms?
#
# <details><summary>Solution</summary>
#
# Five of 10 ms: a 1 ms dwell loses 40 % of its time to the mirrors. One long dwell would gain just
# 2 % more, but it would bleach each molecule while the spot is still crossing it, which skews the
# image. Repeats also let you see drift and correct it.
#
# ```python
# short, medium, single = (plan(3, dwell, 50 // dwell)[0] for dwell in (1, 10, 50))
# assert short < 0.8 * medium
# assert 1 < single / medium < 1.03
# ```
#
# </details>

# %% [markdown]
# That is the whole method. Go on to [the paper's cell](../paper/cell_sofism.py), or back to
# [the start page](../start_here.py).
