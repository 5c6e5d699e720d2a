# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 4. SOFISM
#
# Pixel reassignment narrows the PSF by $\sqrt{2}$, and so does blinking. Lesson 3 showed that
# blinking is best measured between two different detectors, and an array has many such pairs.
# **What do the two ideas give together?** The answer is named after both: SOFI and ISM make
# SOFISM, super-resolution optical fluctuation image scanning microscopy.

# %%
import matplotlib.pyplot as plt
import numpy as np

import sofism_lib as sf

sf.plot.use_style()

# %% [markdown]
# ## A virtual detector between each pair
#
# Element $i$ sees a molecule as $s(t)\,U_i(x)$, where $U_i$ is its own picture from lesson 2,
# shifted by its parallax $\nu_i$. Only the light of one and the same molecule is correlated, so
# the cross-correlation of two elements is
#
# $$C_{ij}(x, \tau) = \langle\delta s(t)\,\delta s(t + \tau)\rangle\;U_i(x)\,U_j(x)$$
#
# Once more we have a product of two Gaussians. It is $\sqrt{2}$ times narrower again, and lies
# halfway between them, at $(\nu_i + \nu_j)/2$. The pair acts as a **virtual detector**. Many pairs
# share a midpoint, so the picture below has fewer dots than pairs.

# %%
x = np.arange(-1500, 1501, 10.0)  # nm


def psf(distance_nm, fwhm_nm=400):
    return np.exp(-4 * np.log(2) * (distance_nm / fwhm_nm) ** 2)


def picture(d):
    """Return the picture that an element at the offset d takes of a molecule at 0."""
    return psf(x) * psf(x + d)


rows = enumerate([3, 4, 5, 4, 3], start=-2)  # the array without its corners
elements = 200 * np.array([(r * 0.866, c - (n - 1) / 2) for r, n in rows for c in range(n)])
i, j = np.triu_indices(len(elements), 1)
virtual = (elements[i] + elements[j]) / 2

# %% jupyter={"source_hidden": true}
# Draws a pair's picture, and the places of all pairs.
fig, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3), width_ratios=[4, 3])
first, second = picture(0), picture(400)
left.plot(x, first / first.max(), label="element at 0")
left.plot(x, second / second.max(), color="C2", label="element at 400 nm")
left.plot(x, first * second / (first * second).max(), color="C1", lw=2, label="their correlation")
left.set(xlim=(-560, 640), xlabel="beam position x (nm)", ylabel="signal (peak = 1)")
left.legend(loc="upper right")
right.plot(*elements.T[::-1], "o", ms=17, mfc="none", color="C0")
right.plot(*virtual.T[::-1], "o", color="C1")
right.set(aspect="equal", xlabel="x (nm)", ylabel="y (nm)", xlim=(-500, 500), ylim=(450, -450))
right.set_title(f"{len(elements)} elements (rings) make {len(virtual)} pairs (dots)")
sf.plot.stamp(fig, "analytic model")

# %% [markdown]
# So the recipe is that of ISM, with pairs in place of elements: correlate each pair at each pixel,
# sum over the delays, move the pair's picture back by its shift, and add them all. The result is
# the **SOFISM** image. Its PSF is $U^2 = h^4$, half as wide as the PSF $h$ that we started from.
# This is the paper's Eq. 2, and here it is in `sofism_lib/reference.py`:

# %%
sf.course.source(sf.reference.sum_pairs)

# %% [markdown]
# ## Optical sectioning
#
# Away from the focal plane both beams widen by a factor $w(z)$, and each gets dimmer by $w^2$.
# Squaring the PSF punishes dim molecules, so SOFISM sees much less of what is out of focus. Here is
# a side view of the two PSFs, and the signal from a whole sheet of dye at each depth.

# %%
z = np.arange(-1600, 1601, 20.0)  # nm
w = np.sqrt(1 + (z[:, None] / 850) ** 2)  # our beam is √2 times wider at a depth of 850 nm
ism = (psf(x / w) / w**2) ** 2  # excitation times detection, as (z, x)
sofism = ism**2


def sheet(side_view):
    """Add up a PSF over each plane, ring by ring."""
    total = (side_view * np.abs(x)).sum(axis=1)
    return total / total.max()


# %% jupyter={"source_hidden": true}
# Draws the side views.
fig, axes = plt.subplots(1, 3, figsize=(7.5, 3.3), sharey=True, width_ratios=[1, 1, 2.2])
for ax, name, side_view in zip(axes, ["ISM", "SOFISM"], [ism, sofism], strict=False):
    ax.pcolormesh(x, z, side_view)
    ax.set(xlim=(-600, 600), aspect="equal", xlabel="x (nm)", title=name)
    axes[2].plot(sheet(side_view), z, label=name)
axes[0].set_ylabel("depth z (nm)")
axes[2].set(xlabel="signal (in focus = 1)", title="A sheet of dye", xlim=(0, 1.05))
axes[2].legend()
sf.plot.stamp(fig, "analytic model")

# %% [markdown]
# ## Fourier reweighting, and its ringing
#
# An image is a sum of waves. The microscope passes coarse waves fully and fine ones faintly, by a
# factor that depends on their frequency $k$. That is the optical transfer function (OTF), the
# Fourier transform of the PSF, here of SOFISM's. Since we know it, we can turn the faint waves up
# again:
#
# $$W(k) = \frac{1 + \varepsilon}{\mathrm{OTF}(k) + \varepsilon}$$
#
# We multiply each wave by $W$. The small number $\varepsilon$ stops us from dividing by zero, and
# the numerator keeps the total signal as it was. We try it on a lone molecule, and on two that are
# 180 nm apart.

# %%
molecules = np.array([-700, 500, 680])
sharp = sum(psf(x - place) ** 4 for place in molecules)  # the SOFISM PSF is h⁴
k = np.fft.rfftfreq(len(x), 10e-3)  # waves in a µm
otf = np.abs(np.fft.rfft(psf(x) ** 4)) / np.sum(psf(x) ** 4)
grain = np.random.default_rng(0).normal(size=len(x))


def reweighted(image, epsilon):
    return np.fft.irfft(np.fft.rfft(image) / (otf + epsilon), len(x)) * (1 + epsilon)


# %% jupyter={"source_hidden": true}
# Draws the reweighting, with sliders.
def sharpen(epsilon=0.1, noise=0.003):
    image = sharp + noise * grain

    fig, (left, right) = plt.subplots(1, 2, figsize=(7.5, 2.8), width_ratios=[1, 2])
    left.plot(k, otf, color="C1")
    left.plot(k, otf * (1 + epsilon) / (otf + epsilon), color="C2")
    left.set(xlim=(0, 10), xlabel="frequency k (1/µm)", ylabel="OTF: share that is passed")
    right.axhline(0, color="0.7", lw=0.6)
    right.plot(x, image, color="C1", label="SOFISM")
    right.plot(x, reweighted(image, epsilon), color="C2", label="reweighted")
    right.plot(molecules, 0 * molecules, "k^", label="molecules")
    right.set(xlabel="x (nm)", ylabel="signal")
    right.legend(loc="upper center")
    sf.plot.stamp(fig, "analytic model, with added noise")
    return fig


sf.runner.explore(
    sharpen, epsilon=[0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3], noise=[0, 0.003, 0.01, 0.03]
)

# %% [markdown]
# The two come apart, at two costs. The noise grows, because it is turned up along with the fine
# waves. And each peak is now ringed by a dip below zero, because the new OTF (green, on the left)
# ends more steeply: a sharp cut in frequency always rings, as a slit makes fringes.
#
# **Try it.** With no noise, lower $\varepsilon$ until the rings look like molecules that are not
# there. Then add noise, and find the $\varepsilon$ that you would trust.

# %% [markdown]
# ## The same with photons
#
# `reconstruct` takes every step of these four lessons: gate, bins, filter, correlations, shifts,
# reassignment and reweighting. All the images come from the same photons. The verdict above them
# says whether the sample blinks at all, and how far the signal stands above its noise. The lines
# under it are for later: lessons 5 and 6 explain the weights of the delays, the signal-to-noise
# ratio and the haze.

# %%
scan = sf.simulate.scan("af647_cell", repeats=3)
result = sf.reconstruct(scan)
sf.show(result)

# %% [markdown]
# From CLSM to reweighted SOFISM the filaments get thinner, and the glow between them fades. The
# images also get grainier. That is the price of SOFISM, and the subject of the next lesson. The
# fifth, restored image is the subject of lesson 6.
#
# **Try it.** With the sliders, lay the line below across two filaments that run side by side. Which
# images show a dip between them? Move along them: a dip that comes and goes may be noise.

# %%
sf.show_section(result)

# %% [markdown]
# You can now read the whole method: `sf.course.source(sf.reference.reconstruct)` shows it. It keeps
# to the paper, which puts the square of ISM's OTF into $W$. That rings more than our choice.
#
# ## Exercises
#
# Work in the cell under each question. Put your answer in place of the dots and run the cell: it
# tells you how you did. A solution's code can be pasted into the same cell.

# %% [markdown]
# **4.1** A pair's picture is as sharp for far-apart elements as for neighbours, but not as bright.
# One pair has its elements at −400 and +400 nm, and another at −100 and +100 nm. How high is the
# peak of the first, in per cent of that of the second? Use `picture`.

# %%
far_percent = ...
sf.course.check("4.1", far_percent)

# %% [markdown]
# <details><summary>Solution</summary>
#
# About 0.55 %, as no molecule is bright on both far elements at once. Neighbours near the centre
# carry the image.
#
# ```python
# near, far = picture(-100) * picture(100), picture(-400) * picture(400)
# print("The same shape:", np.allclose(near / near.max(), far / far.max()))
# far_percent = 100 * far.max() / near.max()
# sf.course.check("4.1", far_percent)
# ```
#
# </details>

# %% [markdown]
# **4.2** Reweight a lone molecule with $\varepsilon$ = 0.01. How deep is the dip beside it, in per
# cent of its peak?

# %%
dip_percent = ...
sf.course.check("4.2", dip_percent)

# %% [markdown]
# <details><summary>Solution</summary>
#
# About 15 %, against 9 % at 0.1 and 2 % at 1. A claim of resolution after reweighting means little
# without this number.
#
# ```python
# for epsilon in 1, 0.1, 0.01:
#     lone = reweighted(psf(x) ** 4, epsilon)
#     dip_percent = -100 * lone.min() / lone.max()
#     print(f"epsilon = {epsilon}: a dip of {dip_percent:.0f} %")
# sf.course.check("4.2", dip_percent)
# ```
#
# </details>

# %% [markdown]
# **4.3** Simulate and reconstruct `"filament"` in place of `"af647_cell"`. Its one filament runs
# along y. Average a result's images `.ism` and `.sofism` over y, and measure their widths with
# `sf.measure.fwhm`. How many times narrower is SOFISM than ISM?

# %%
gain = ...
sf.course.check("4.3", gain)

# %% [markdown]
# <details><summary>Solution</summary>
#
# $\sqrt{2}$, to a few per cent. Against CLSM it gains less than 2, since the array is no wide-open
# pinhole, and so CLSM is itself a little sharper than $h$.
#
# ```python
# line = sf.reconstruct(sf.simulate.scan("filament", repeats=3), restore=False)
# width = {name: sf.measure.fwhm(line[name].mean("y")) for name in ["clsm", "ism", "sofism"]}
# for name, width_nm in width.items():
#     print(f"{name}: {width_nm:.0f} nm, {width['clsm'] / width_nm:.2f} times narrower than CLSM")
# gain = width["ism"] / width["sofism"]
# sf.course.check("4.3", gain)
# ```
#
# </details>

# %% [markdown]
# Next: [5. Plan an experiment](5_planning.py)
