# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 1. Why blinking sharpens
#
# Two dye molecules lie 320 nm apart. The microscope blurs each into a spot 400 nm wide, so their
# image is a single blob, and no longer exposure will part it. But the molecules blink, each to
# its own beat. **Can the flicker tell us what the brightness cannot?**
#
# This course builds up **SOFISM**: super-resolution optical fluctuation image scanning microscopy.
# It joins two ideas, which take a lesson each. Everything here is simulated. Run the cells in
# order, with Shift+Enter. Those that only draw are folded to one line: run them too, and click on
# one if you want to read it.

# %%
import matplotlib.pyplot as plt
import numpy as np

import sofism_lib as sf

sf.plot.use_style()

# %% [markdown]
# ## A molecule that blinks
#
# A molecule stays bright for a random time, falls into a dark state, and comes back after another
# random time. It has no memory, so both times are exponentially distributed. We call its state
# $s(t)$: 1 when it is on and 0 when it is off.


# %%
def blink(frames, on_fraction=0.5, seed=0):
    """Return 1 (on) or 0 (off) for each frame. An on-off cycle lasts 10 frames on average."""
    mean_stays = [10 * (1 - on_fraction), 10 * on_fraction]
    stays = np.random.default_rng(seed).exponential(mean_stays, size=(frames, 2))
    switches = np.cumsum(stays)  # the moments at which the state flips
    return np.searchsorted(switches, np.arange(frames)) % 2


s1, s2 = blink(20_000, seed=1), blink(20_000, seed=2)

# %% [markdown]
# ## A film of two molecules
#
# The microscope turns a point into its point-spread function (PSF), $U(x)$, which we take to be a
# Gaussian. Its width is its full width at half maximum (FWHM). Each frame of a film is the sum of
# the spots of the molecules that are on:
#
# $$I(x, t) = s_1(t)\,U(x - x_1) + s_2(t)\,U(x - x_2)$$

# %%
x = np.arange(-700, 701, 5.0)  # nm


def psf(position_nm, fwhm_nm=400):
    return np.exp(-4 * np.log(2) * ((x - position_nm) / fwhm_nm) ** 2)


def film(first, second, distance_nm=320):
    """Return the light as (frame, x)."""
    return np.outer(first, psf(-distance_nm / 2)) + np.outer(second, psf(distance_nm / 2))


light = film(s1, s2)

# %% jupyter={"source_hidden": true}
# Draws the film.
fig, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 3.8), height_ratios=[1, 2])
top.fill_between(range(120), 1.5, 1.5 + s2[:120], step="mid", color="C1")
top.fill_between(range(120), 0, s1[:120], step="mid", color="C0")
top.set(yticks=[0.5, 2], yticklabels=["$s_1$", "$s_2$"], title="When each molecule is on")
bottom.pcolormesh(range(120), x, light[:120].T, cmap="inferno")
bottom.set(xlabel="frame", ylabel="x (nm)", title="What the microscope sees")
sf.plot.stamp(fig, "simulated blinking")

# %% [markdown]
# The blob jumps to one side whenever a molecule is on alone. An ordinary image is the mean over
# all frames, and throws those jumps away.
#
# ## The variance squares the PSF
#
# Take the variance of each pixel in place of its mean. Write $\langle\dots\rangle$ for the mean
# over the frames, $\delta s = s - \langle s\rangle$ for a fluctuation, and $U_1$ for $U(x - x_1)$:
#
# $$\langle\delta I^2\rangle = \langle\delta s_1^2\rangle\,U_1^2
# + \langle\delta s_2^2\rangle\,U_2^2 + 2\,\langle\delta s_1\,\delta s_2\rangle\,U_1 U_2$$
#
# The molecules know nothing of each other, so the last term averages to zero. What is left is an
# image of the same two molecules, made with the PSF $U^2$. The square of a Gaussian is a Gaussian
# that is $\sqrt{2}$ times narrower. This is SOFI: super-resolution optical fluctuation imaging.


# %%
def mean_and_variance(distance_nm, frames):
    light = film(s1[:frames], s2[:frames], distance_nm)
    return light.mean(axis=0), light.var(axis=0)


# %% jupyter={"source_hidden": true}
# Draws both images, with sliders.
def compare(distance_nm=320, frames=20_000):
    mean, variance = mean_and_variance(distance_nm, frames)

    fig, ax = plt.subplots(figsize=(7, 2.8))
    ax.plot(x, mean / mean.max(), label="mean")
    ax.plot(x, variance / variance.max(), label="variance")
    ax.vlines([-distance_nm / 2, distance_nm / 2], 0, 1, "0.5", ":", label="molecules")
    ax.set(xlabel="x (nm)", ylabel="signal (peak = 1)", ylim=(0, 1.05))
    ax.legend(loc="upper right")
    sf.plot.stamp(fig, "simulated blinking")
    return fig


sf.runner.explore(compare, distance_nm=range(100, 701, 20), frames=[20, 50, 200, 1000, 20_000])

# %% [markdown]
# The mean has one peak and the variance has two.
#
# **Try it.** At what distance does each curve lose its dip? Then shorten the film.
#
# The dips go at about 340 and 240 nm, which differ by $\sqrt{2}$. But a short film cannot be
# trusted, because each of the three averages in the sum is then off by chance. If the two
# molecules' variances come out unequal, the image is lopsided. The last term, the cross term,
# cannot do that, since $U_1 U_2$ is symmetric: it fills the dip or deepens it.

# %%
for frames in 20, 200, 20_000:
    (first, cross), (_, second) = np.cov(s1[:frames], s2[:frames], bias=True)
    print(f"{frames:6} frames: variances {first:.3f} and {second:.3f}, cross term {cross:+.3f}")

# %% [markdown]
# Now let us measure the gain on a single molecule.


# %%
def fwhm(profile):
    """Return the full width at half maximum of a peak at x = 0, in nm."""
    return 2 * np.interp(profile.max() / 2, profile[x <= 0], -x[x <= 0])


alone = np.outer(s1, psf(0))
wide, narrow = fwhm(alone.mean(axis=0)), fwhm(alone.var(axis=0))
print(f"mean {wide:.0f} nm, variance {narrow:.0f} nm: {wide / narrow:.2f} times narrower")

# %% [markdown]
# ## How fast is a real dye?
#
# A camera takes milliseconds for a frame. A confocal microscope visits one pixel at a time, and
# stays there for only about 10 ms. That time is the **dwell**, and the blinking must be far faster.
# In cells, the dye Alexa Fluor 647 has two dark states: on average one lasts about 20 µs, and the
# other about 500 µs, though a single stay can be several times longer. Those are the numbers of our
# library `sf`, which simulates one molecule here.

# %%
trace = sf.simulate.blinking("af647_cell", duration_ms=10)

# %% jupyter={"source_hidden": true}
# Draws the trace.
fig, ax = plt.subplots(figsize=(7, 1.5))
ax.fill_between(trace.time, trace, step="mid", linewidth=0)
ax.set(xlabel="time (µs)", xlim=(0, 10_000), yticks=[0, 1], yticklabels=["off", "on"])
sf.plot.stamp(fig, "simulated blinking")

# %% [markdown]
# Short flickers come in bursts between long pauses, and even this one dwell holds many blinks.
# To follow them we need a detector that times single photons.
#
# ## Exercises
#
# Work in the cell under each question. Put your answer in place of the dots and run the cell: it
# tells you how you did. A solution's code can be pasted into the same cell.

# %% [markdown]
# **1.1** Which on-fraction, from 0 to 1, gives the largest variance? Guess first, and then try it
# with `blink`.

# %%
best_fraction = ...
sf.course.check("1.1", best_fraction)

# %% [markdown]
# <details><summary>Solution</summary>
#
# One half. A molecule that is on for a fraction $p$ of the time has the variance $p(1 - p)$. One
# that is always on is bright, but invisible to SOFI.
#
# ```python
# variances = {p: blink(20_000, p).var() for p in (0.1, 0.3, 0.5, 0.7, 0.9)}
# for p, variance in variances.items():
#     print(f"p = {p}: variance {variance:.3f}, formula {p * (1 - p):.3f}")
# best_fraction = max(variances, key=variances.get)
# sf.course.check("1.1", best_fraction)
# ```
#
# </details>

# %% [markdown]
# **1.2** A flickering laser makes both molecules blink together, as in `film(s1, s1)`. How many
# peaks does the variance have?

# %%
peaks = ...
sf.course.check("1.2", peaks)

# %% [markdown]
# <details><summary>Solution</summary>
#
# One. The last term now survives, and the variance goes as $(U_1 + U_2)^2$: the square of the
# blurred image. Only *independent* blinking adds information.
#
# ```python
# together = film(s1, s1).var(axis=0)
# plt.plot(x, together, label="together")
# plt.plot(x, film(s1, s2).var(axis=0), label="independent")
# plt.gca().set(xlabel="x (nm)", ylabel="variance")
# plt.legend()
# peaks = np.sum(np.diff(np.sign(np.diff(together))) < 0)
# sf.course.check("1.2", peaks)
# ```
#
# </details>

# %% [markdown]
# **1.3** Two molecules are 1000 nm apart, and one is twice as bright as the other. How many times
# higher is its peak in the variance? You can give `film` the state `2 * s2`.

# %%
ratio = ...
sf.course.check("1.3", ratio)

# %% [markdown]
# <details><summary>Solution</summary>
#
# Four times. The variance goes with the square of a molecule's brightness.
#
# ```python
# variance = film(s1, 2 * s2, distance_nm=1000).var(axis=0)
# plt.plot(x, variance)
# plt.gca().set(xlabel="x (nm)", ylabel="variance")
# ratio = variance[x > 0].max() / variance[x < 0].max()
# sf.course.check("1.3", ratio)
# ```
#
# </details>

# %% [markdown]
# **1.4** And if the brighter spot is really two ordinary molecules that blink independently?

# %%
ratio = ...
sf.course.check("1.4", ratio)

# %% [markdown]
# <details><summary>Solution</summary>
#
# Twice. The variance grows only in proportion to the number of molecules.
#
# ```python
# s3 = blink(20_000, seed=3)
# variance = film(s1, s2 + s3, distance_nm=1000).var(axis=0)
# plt.plot(x, variance)
# plt.gca().set(xlabel="x (nm)", ylabel="variance")
# ratio = variance[x > 0].max() / variance[x < 0].max()
# sf.course.check("1.4", ratio)
# ```
#
# </details>

# %% [markdown]
# Next: [2. A detector array sees parallax](2_parallax.py)
