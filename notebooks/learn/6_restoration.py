# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 6. What a prior buys
#
# We know the blur, so why not compute the sample that made our image? That is **deconvolution**.
# It can part what no image so far could, and it can draw things that are not there.
# **When should you believe it?**

# %%
import matplotlib.pyplot as plt
import numpy as np

import sofism_lib as sf

sf.plot.use_style()

# %% [markdown]
# ## Many samples give one image
#
# Blurring is a matrix: each row says from where one pixel gathers its light. We blur two quite
# different samples with an ISM PSF of 350 nm. One is two points that are 200 nm apart, and the
# other an even strip. Each gives 5,000 photons.

# %%
x = np.arange(-2000, 2001, 20.0)  # nm


def blur(fwhm_nm=350):
    spots = np.exp(-4 * np.log(2) * ((x[:, None] - x) / fwhm_nm) ** 2)
    return spots / spots.sum(axis=1, keepdims=True)


pair = 2500.0 * np.isin(x, [-1200, -1000])
strip = 5000 / 17 * (abs(x + 1100) <= 160)
difference = abs(blur() @ pair - blur() @ strip).max() / (blur() @ pair).max()
print(f"Their images differ by at most {difference:.0%} of the peak.")

# %% jupyter={"source_hidden": true}
# Draws both samples and their images.
fig, (left, right) = plt.subplots(1, 2, figsize=(7, 2.5), sharex=True)
noisy = np.random.default_rng(0).poisson(blur() @ pair)
right.plot(x, noisy, ".", color="0.6", label="pair, noisy")
for name, thing, line in [("pair", pair, "-"), ("strip", strip, "--")]:
    left.plot(x, thing, line, drawstyle="steps-mid", label=name)
    right.plot(x, blur() @ thing, line, label=name)
left.set(xlim=(-1700, -500), xlabel="x (nm)", ylabel="photons in a pixel", title="Two samples")
right.set(xlabel="x (nm)", title="Their images")
right.legend()
sf.plot.stamp(fig, "lines: analytic model; dots: simulated photons")

# %% [markdown]
# The shot noise all but hides the difference, and countless other samples fit as well. The photons
# alone cannot choose, so any method that gives one sharp answer has used something else: a belief
# about samples, which is called a **prior**.
#
# ## The mildest prior: no negative light
#
# Reweighting, in lesson 4, drew dips below zero, which no sample has. The method of Richardson and
# Lucy cannot. It starts from an even guess, blurs it, and compares that with the counts. Then it
# *multiplies* the guess by their ratio, blurred once more, so the guess stays positive. We try it
# on the pair, and on a wide and perfectly even band beside it.


# %%
def deconvolve(counts, steps, fwhm_nm=350):
    matrix = blur(fwhm_nm)
    guess = np.full(len(x), counts.mean())
    for _ in range(steps):
        ratio = counts / (matrix @ guess + 1e-9)
        guess = guess * (matrix.T @ ratio) / matrix.sum(axis=0)
    return guess


band = 250.0 * (abs(x - 800) <= 600)
sample = pair + band


def photograph(haze=0):
    return np.random.default_rng(0).poisson(blur() @ (sample + haze))


# %% jupyter={"source_hidden": true}
# Draws the deconvolution, with sliders.
def show_steps(steps=1000, haze=0):
    counts = photograph(haze)
    fig, ax = plt.subplots(figsize=(7.5, 2.8))
    ax.fill_between(x, sample + haze, step="mid", color="0.85", label="sample")
    ax.plot(x, counts, ".", color="0.4", label="photons")
    ax.plot(x, deconvolve(counts, steps), color="C1", label="deconvolved")
    ax.set(xlabel="x (nm)", ylabel="photons in a pixel", ylim=(0, 1400))
    ax.legend(loc="upper center", ncols=3)
    sf.plot.stamp(fig)
    return fig


sf.runner.explore(show_steps, steps=[1, 10, 100, 300, 1000, 5000], haze=[0, 10, 30, 100, 500])

# %% [markdown]
# **What it buys:** the pair has come apart, with no rings. The darkness around it rules out every
# sample that would need negative light there.
#
# **How it deceives:** the even band has grown lumps, and they look just as real. Left to run, the
# method breaks everything into points. That happens to be right for the pair, but it would split
# the strip too, if less deeply.
#
# **Try it.** Is there a number of steps that parts the pair and leaves the band smooth? Then add
# haze, which is light from other depths. Where nothing is dark, the prior forbids little: the pair
# takes many more steps to part, and meanwhile the lumps grow.
#
# ## A test that needs no truth
#
# Toss a coin for each photon, and you have two images of one sample. Since photons arrive at
# random, their noises are independent. Deconvolve each. What they do not share is noise. Then do it
# again with a PSF that is 20 % too wide.

# %%
counts = photograph()
heads = np.random.default_rng(1).binomial(counts, 0.5)
halves = {
    fwhm_nm: [deconvolve(2 * half, 1000, fwhm_nm) for half in (heads, counts - heads)]
    for fwhm_nm in (350, 420)
}

# %% jupyter={"source_hidden": true}
# Draws the halves.
fig, axes = plt.subplots(2, figsize=(7.5, 4.2), sharex=True, sharey=True)
titles = ["With the right PSF", "With a PSF that is 20 % too wide"]
for ax, (one, other), title in zip(axes, halves.values(), titles, strict=True):
    ax.fill_between(x, sample, step="mid", color="0.85", label="sample")
    ax.plot(x, one, label="one half")
    ax.plot(x, other, label="the other")
    ax.set(title=title, ylabel="photons in a pixel", ylim=(0, 1500))
axes[0].legend(loc="upper center", ncols=3)
axes[1].set_xlabel("x (nm)")
sf.plot.stamp(fig)

# %% [markdown]
# With the right PSF, both halves find the pair, and they disagree about the lumps. With the wrong
# one, both make the pair a single sharp point, and give the band bright rims. They agree, and both
# are wrong. **Halves reveal noise, but never a mistake that they share.**
#
# ## The same with photons
#
# The library's **restored** image rests on the same prior. It fits the counts and the correlations
# together, allows for haze from other depths, and measures the PSF on the scan itself. It fits two
# halves, and uses how well each predicts the other to decide when to stop. Their difference gives
# `restored_error`. Here are three pairs of lines, 120, 180 and 260 nm apart.

# %%
lines = {"distances_nm": [120, 180, 260]}
scan = sf.simulate.scan("line_pairs", pixels=(20, 96), repeats=3, sample=lines)
result = sf.reconstruct(scan)

bright = result.restored > result.restored.max() / 2
noise = (result.restored_error / result.restored).where(bright).median()
print(f"A bright pixel of the restored image has an error of about {noise:.0%}.")

# %% [markdown]
# Now we mislead it on purpose, with a PSF that is too wide, and lay both answers beside the truth.

# %%
true_nm = float(scan.truth.fwhm.sel(psf="ism"))
print(f"The PSF is {true_nm:.0f} nm wide; the scan shows {result.restored.psf_fwhm:.0f} nm.")
misled = sf.imaging.restore(result, sf.imaging.gaussian_psf(1.3 * true_nm))

# %% jupyter={"source_hidden": true}
# Draws each image, and its mean along the lines.
images = {
    "The sample": sf.course.true_image(scan),
    "ISM": result.ism,
    "Reweighted SOFISM": result.sofism_fr,
    "Restored": result.restored,
    "Restored with a PSF that is 30 % too wide": misled.restored,
}
fig, axes = plt.subplots(len(images), 2, figsize=(8, 6), sharex="col")
for (left, right), (title, image) in zip(axes, images.items(), strict=True):
    sf.plot.image(left, image, title)
    right.plot(image.x, image.mean("y") / image.mean("y").max())
axes[0, 1].set_title("Mean along the lines (peak = 1)")
axes[-1, 1].set_xlabel("x (nm)")
sf.plot.stamp(fig)

# %% [markdown]
# The restored image parts the lines at 180 and 260 nm, which ISM cannot, with less grain than
# reweighted SOFISM. No image parts those at 120 nm. But the last row looks just as crisp, and it is
# false: it draws the middle pair as one thin line. So:
#
# - Show a restored image beside ISM or SOFISM, which need no prior.
# - Believe no bump or dip that is smaller than `restored_error`, and remember that this is the
#   noise alone.
# - Check the PSF on a tiny fluorescent bead, and try the method on a sample that you know.
#
# ## Exercises
#
# Work in the cell under each question. Put your answer in place of the dots and run the cell: it
# tells you how you did. A solution's code can be pasted into the same cell.

# %% [markdown]
# **6.1** Take `point = 1000.0 * (x == 0)`. Deconvolve its noise-free image, `blur() @ point`, with
# 10 steps and with 300. How many times narrower is the second? The light stays the same, so you
# can compare the heights of the two peaks.

# %%
narrower = ...
sf.course.check("6.1", narrower)

# %% [markdown]
# <details><summary>Solution</summary>
#
# About 2.7 times, from the very same image, and it goes on narrowing. So the width of a deconvolved
# point measures your patience, and not the resolution.
#
# ```python
# point = 1000.0 * (x == 0)
# early, late = deconvolve(blur() @ point, 10), deconvolve(blur() @ point, 300)
# plt.plot(x, early, label="10 steps")
# plt.plot(x, late, label="300 steps")
# plt.gca().set(xlim=(-500, 500), xlabel="x (nm)", ylabel="photons in a pixel")
# plt.legend()
# narrower = late.max() / early.max()
# sf.course.check("6.1", narrower)
# ```
#
# </details>

# %% [markdown]
# **6.2** The even `strip` has no gap. Deconvolve its noise-free image with 5000 steps. How many
# peaks do you get?

# %%
peaks = ...
sf.course.check("6.2", peaks)

# %% [markdown]
# <details><summary>Solution</summary>
#
# Two, with no noise and the right PSF. A shallow dip in a deconvolved image does not prove that
# there are two things.
#
# ```python
# found = deconvolve(blur() @ strip, 5000)
# plt.plot(x, strip, label="sample")
# plt.plot(x, found, label="deconvolved")
# plt.gca().set(xlim=(-1600, -600), xlabel="x (nm)", ylabel="photons in a pixel")
# plt.legend()
# is_peak = np.diff(np.sign(np.diff(found))) < 0
# peaks = np.sum(is_peak & (found[1:-1] > found.max() / 2))
# sf.course.check("6.2", peaks)
# ```
#
# </details>

# %% [markdown]
# **6.3** With no noise, 1000 steps part the `pair`. Now lay it on an even haze of 100 photons in
# each pixel. How many tall peaks do 1000 steps give?

# %%
peaks = ...
sf.course.check("6.3", peaks)

# %% [markdown]
# <details><summary>Solution</summary>
#
# One. The haze lets the guess ring without going negative, so the prior helps far less. That is
# why removing haze matters so much.
#
# ```python
# found = deconvolve(blur() @ (pair + 100), 1000)
# plt.plot(x, deconvolve(blur() @ pair, 1000), label="in the dark")
# plt.plot(x, found, label="on haze")
# plt.gca().set(xlim=(-2000, 0), xlabel="x (nm)", ylabel="photons in a pixel")
# plt.legend()
# is_peak = np.diff(np.sign(np.diff(found))) < 0
# peaks = np.sum(is_peak & (found[1:-1] > found.max() / 2))
# sf.course.check("6.3", peaks)
# ```
#
# </details>

# %% [markdown]
# That is the whole method. Go on to [the paper's cell](../paper/cell_sofism.py), or back to
# [the start page](../start_here.py).
