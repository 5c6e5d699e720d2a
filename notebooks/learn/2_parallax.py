# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 2. A detector array sees parallax
#
# A confocal microscope makes you choose. A small pinhole gives a sharp image and throws most of
# the light away; an open one keeps the light and loses the sharpness. **Can we have both?**

# %%
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import EllipseCollection

import sofism_lib as sf

sf.plot.use_style()

# %% [markdown]
# ## The instrument
#
# This is the microscope of Beck and colleagues (arXiv:2606.16508, Fig. 1), whose work we call "the
# paper". It is an ordinary confocal one, except that an array of 23 single-photon avalanche diodes
# (SPADs) stands where the pinhole would be. We call each an element, or a detector. The
# fluorescence goes back over the scanning mirrors, so the array's centre always looks at the point
# that the laser lights. The laser is continuous-wave (CW): it shines without pulses.

# %%
sf.course.draw_microscope()

# %% [markdown]
# ## The spot on the array
#
# A perfect objective with a numerical aperture (NA) of 1.4 would focus light of 640 nm to
# $0.51\,\lambda/\mathrm{NA}$, or 233 nm. The paper's microscope is far from that limit: its
# confocal image of a thin filament is 451 nm wide. A point looks somewhat narrower than a filament,
# so we take a round 400 nm. The gains that we shall find are ratios, and hold for a sharper
# microscope too.
#
# The elements are 23 µm apart, in rows of 5, 4, 5, 4 and 5. The paper gives a bead's spot on them
# as 80 µm across. That is its diameter at $1/e^2$ of the peak; its FWHM is 0.59 of that, 47 µm, or
# two elements. That is our 400 nm, magnified. So, seen from the sample, the elements are about
# 200 nm apart. That distance is the **pitch**.
#
# Two things decide how much light an element gets from a molecule: how near the molecule is to
# the laser's focus, and how near it is to the point at which the element looks.

# %%
pitch = 200  # nm
rows = enumerate([5, 4, 5, 4, 5], start=-2)
elements = pitch * np.array([(r * 0.866, c - (n - 1) / 2) for r, n in rows for c in range(n)])


def psf(distance_nm, fwhm_nm=400):
    return np.exp(-4 * np.log(2) * (distance_nm / fwhm_nm) ** 2)


def light_on_array(molecule):
    """Return each element's light from a molecule at (y, x) against the laser's focus."""
    excited = psf(np.linalg.norm(molecule))
    return excited * psf(np.linalg.norm(elements - molecule, axis=1))


# %% jupyter={"source_hidden": true}
# Draws the array, with a slider.
def show_array(molecule_x_nm=150):
    light = light_on_array(np.array([0, molecule_x_nm]))

    fig, ax = plt.subplots(figsize=(5, 3))
    shape = {"units": "xy", "offsets": elements[:, ::-1], "offset_transform": ax.transData}
    discs = EllipseCollection(174, 174, 0, array=light, clim=(0, 1), **shape)
    fig.colorbar(ax.add_collection(discs), label="light")
    ax.plot(0, 0, "+", color="c", ms=10, mew=2, label="laser focus")
    ax.plot(molecule_x_nm, 0, "*", color="w", mec="k", ms=11, label="molecule")
    ax.set(xlim=(-520, 520), ylim=(480, -630), aspect="equal", xlabel="x (nm)", ylabel="y (nm)")
    ax.legend(loc="upper center", ncols=2)
    sf.plot.stamp(fig, "analytic model")
    return fig


sf.runner.explore(show_array, molecule_x_nm=range(-300, 301, 25))

# %% [markdown]
# **Try it.** Watch the element at x = 200 nm as you move the molecule. Is it brightest when the
# molecule is in the laser's focus, or when it is right in front of the element?

# %% [markdown]
# ## Each element takes its own picture
#
# Neither: it is brightest halfway between. Now scan the beam, at position $x$, over a molecule at
# 0. An element that looks at $x + d$ records the product of two PSFs $h$, the laser's and its own.
# That product takes the place of lesson 1's $U$:
#
# $$U_d(x) = h(x)\,h(x + d)$$
#
# For equal Gaussians that is a Gaussian $\sqrt{2}$ times narrower than $h$, with its centre at
# $\nu = -d/2$. So every element is a small pinhole and takes a sharp picture, but each one from
# its own side. That shift is the **parallax**.
#
# Adding the pictures as they are is the same as opening the pinhole: it gives the image of
# confocal laser scanning microscopy (CLSM). Moving each one back first is **pixel reassignment**,
# and gives that of image scanning microscopy (ISM).

# %%
x = np.arange(-750, 751, 5.0)  # nm
offsets = pitch * np.arange(-2, 3)  # the array's middle row


def pictures(moved_by, detection_fwhm_nm=400):
    """Return each element's picture, as (element, x), after moving it by `moved_by` × d."""
    d = offsets[:, None]
    beam = x - moved_by * d
    return psf(beam) * psf(beam + d, detection_fwhm_nm)


def fwhm(profile):
    """Return the full width at half maximum of a peak at x = 0, in nm."""
    return 2 * np.interp(profile.max() / 2, profile[x <= 0], -x[x <= 0])


# %% jupyter={"source_hidden": true}
# Draws the pictures and their sum, with a slider.
def reassign(moved_by=0.5):
    fig, axes = plt.subplots(1, 2, figsize=(7, 2.7), sharey=True)
    for ax, share, name in zip(axes, [0, moved_by], ["As recorded", "Moved"], strict=True):
        each = pictures(share)
        total = each.sum(axis=0)
        ax.plot(x, each.T, label=[f"d = {d} nm" for d in offsets])
        ax.plot(x, total, "k", lw=2, label="sum")
        ax.set(xlabel="beam position x (nm)", title=f"{name}: the sum is {fwhm(total):.0f} nm wide")
    axes[0].set(ylabel="light", ylim=(0, 3.1))
    axes[0].legend(loc="upper left")
    sf.plot.stamp(fig, "analytic model")
    return fig


sf.runner.explore(reassign, moved_by=[n / 10 for n in range(11)])

# %% [markdown]
# The sum is now as narrow as through the smallest pinhole, and it still holds all the light, so it
# is taller. **Try it:** move the pictures too little, and too far.

# %% [markdown]
# ## The same with photons
#
# In a real microscope the two PSFs differ, and the array is magnified and turned by amounts that
# nobody knows exactly. So the shifts are *measured*, by sliding each element's picture over the
# others until they match. Here the library scans microtubules in a simulated cell, and
# `reconstruct` makes the images. `repeats` is the number of times that the field is scanned. The
# first run is slow, since it compiles its code.

# %%
scan = sf.simulate.scan("af647_cell", dwell_ms=3, repeats=1)
result = sf.reconstruct(scan, restore=False)
scan

# %% jupyter={"source_hidden": true}
# Draws the shifts and both images.
fig, (left, middle, right) = plt.subplots(1, 3, figsize=(8, 2.9))
sf.plot.shifts(left, result)
left.set_title("Measured shift of each element")
sf.plot.image(middle, result.clsm)
sf.plot.image(right, result.ism)
sf.plot.stamp(fig)

# %% [markdown]
# The shifts draw a small copy of the array, turned by the angle at which it is mounted, and
# upside down because $\nu = -d/2$. The hollow elements were left out: the corners get little
# light, and one is *hot*, which means that it counts even in the dark.
#
# ## Exercises
#
# Work in the cell under each question. Put your answer in place of the dots and run the cell: it
# tells you how you did. A solution's code can be pasted into the same cell.

# %% [markdown]
# **2.1** The central element alone is just as sharp as ISM. What share of the array's light does it
# get over a whole scan of one molecule, in per cent? Its light is `light_on_array(molecule)[11]`.
# Scanning the beam is the same as putting the molecule at each place of a wide grid in y and x, in
# turn.

# %%
share_percent = ...
sf.course.check("2.1", share_percent)

# %% [markdown]
# <details><summary>Solution</summary>
#
# About 11 %. That is the price of a small pinhole, and ISM does not pay it.
#
# ```python
# grid = np.arange(-800, 801, 50)
# total = sum(light_on_array(np.array([y, x])) for y in grid for x in grid)
# print("Each element's per cent:", np.round(100 * total / total.sum(), 1))
# share_percent = 100 * total[11] / total.sum()
# sf.course.check("2.1", share_percent)
# ```
#
# </details>

# %% [markdown]
# **2.2** Fluorescence is redder than the laser, so the detection PSF is the wider one. Make it
# 500 nm wide in `pictures`. Which `moved_by`, from 0 to 1, now gives the tallest sum?

# %%
best_share = ...
sf.course.check("2.2", best_share)

# %% [markdown]
# <details><summary>Solution</summary>
#
# By 0.39. The product of two Gaussians lies nearer to the narrower one, at the share
# $400^2 / (400^2 + 500^2)$.
#
# ```python
# shares = np.linspace(0, 1, 101)
# peaks = [pictures(share, detection_fwhm_nm=500).sum(axis=0).max() for share in shares]
# plt.plot(shares, peaks)
# plt.gca().set(xlabel="share of d", ylabel="height of the sum")
# best_share = shares[np.argmax(peaks)]
# sf.course.check("2.2", best_share)
# ```
#
# </details>

# %% [markdown]
# **2.3** Elements 11 and 12 are neighbours. How far apart do their pictures lie, in nm? Predict it
# from the pitch. Then measure it: `result["shift"].sel(detector=12)` is one shift, as (y, x).

# %%
apart_nm = ...
sf.course.check("2.3", apart_nm)

# %% [markdown]
# <details><summary>Solution</summary>
#
# About 100 nm, which is half the pitch. A simulation knows the truth, so we can check that too.
#
# ```python
# def apart(shift):
#     return np.linalg.norm(shift.sel(detector=12) - shift.sel(detector=11))
#
#
# apart_nm = apart(result["shift"])
# print(f"measured {apart_nm:.1f} nm, true {apart(scan.truth['shift']):.1f} nm")
# sf.course.check("2.3", apart_nm)
# ```
#
# </details>

# %% [markdown]
# Next: [3. From photons to correlations](3_correlations.py)
