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
from matplotlib.patches import Ellipse

import sofism_lib as sf

sf.plot.use_style()

# %% [markdown]
# ## The instrument
#
# This is the microscope of the paper's Fig. 1. It is an ordinary confocal one, except that an
# array of 23 single-photon avalanche diodes (SPADs) stands where the pinhole would be. The
# fluorescence goes back over the scanning mirrors, so the array's centre always looks at the
# point that the laser lights. The code below only draws: you need not read it.

# %% jupyter={"source_hidden": true}
fig, ax = plt.subplots(figsize=(7, 3.6))
ax.set(xlim=(-0.3, 12.3), ylim=(-1.5, 5.1), aspect="equal")
ax.axis("off")
ax.plot([1.5, 3.5, 3.5, 10.5, 10.5], [2, 2, 4, 4, 1.55], "C1", lw=4, label="laser light")
ax.plot([10.5, 10.5, 3.5, 3.5, 7.6], [1.55, 4, 4, 0, 0], "C0", lw=1.5, label="fluorescence")
for px, py, tilt, colour in [(3.5, 2, 1, "0.6"), (3.5, 4, 1, "k"), (10.5, 4, -1, "k")]:
    ax.plot([px - 0.3, px + 0.3], [py - 0.3 * tilt, py + 0.3 * tilt], colour, lw=2.5)
ax.plot([3.2, 3.8], [0.3, -0.3], "k", lw=2.5)
for px, py, turn in [(5.8, 4, 0), (8.3, 4, 0), (5.2, 0, 0), (6.3, 0, 0), (10.5, 2.4, 90)]:
    ax.add_patch(Ellipse((px, py), 0.22, 0.9, angle=turn, fc="#DDEEF8", ec="k", zorder=3))
ax.plot([3.15, 3.85], [1, 1], "C2", lw=3)
ax.plot([9.9, 11.1], [1.5, 1.5], "0.4", lw=3)
ax.plot([7.65, 7.65], [-0.45, 0.45], "k", lw=5, solid_capstyle="butt")
box = {"boxstyle": "round,pad=0.5", "fc": "0.95", "ec": "0.4"}
ax.text(1.6, 2, "CW laser\n640 or 532 nm", ha="right", va="center", bbox=box)
ax.text(10.3, 0, "time tags:\nwhen, and which\nelement", ha="center", va="center", bbox=box)
ax.annotate("", (9.1, 0), (7.8, 0), arrowprops={"arrowstyle": "->"})
for px, py, align, name in [
    (3.5, 4.75, "center", "galvo mirrors (x, y)"),
    (5.8, 4.75, "center", "scan lens"),
    (8.3, 4.75, "center", "tube lens"),
    (9.8, 2.4, "right", "objective, NA 1.4"),
    (9.7, 1.5, "right", "sample"),
    (4.0, 2.0, "left", "dichroic mirror"),
    (4.0, 1.0, "left", "emission filter"),
    (5.75, -0.8, "center", "telescope"),
    (7.65, -0.8, "center", "SPAD array"),
]:
    ax.text(px, py, name, ha=align, va="center")
ax.legend(loc="lower left")
plt.show()
# %% [markdown]
# ## The spot on the array
#
# The elements are 23 µm apart, in rows of 5, 4, 5, 4 and 5, and a molecule's image on them is a
# spot 80 µm across. Seen from the sample, the elements are about 250 nm apart, and that is how
# we shall measure them. Two things decide how much light an element gets from a molecule: how
# near the molecule is to the laser's focus, and how near it is to the point at which the
# element looks.

# %%
pitch = 250  # nm
rows = enumerate([5, 4, 5, 4, 5], start=-2)
elements = pitch * np.array([(r * 0.866, c - (n - 1) / 2) for r, n in rows for c in range(n)])


def psf(distance_nm, fwhm_nm=500):
    return np.exp(-4 * np.log(2) * (distance_nm / fwhm_nm) ** 2)


def light_on_array(molecule):
    """Return each element's light from a molecule at (y, x) against the laser's focus."""
    excited = psf(np.linalg.norm(molecule))
    return excited * psf(np.linalg.norm(elements - molecule, axis=1))


# %%
def show_array(molecule_x_nm=200):
    light = light_on_array(np.array([0, molecule_x_nm]))

    fig, ax = plt.subplots(figsize=(5, 3))
    shape = {"units": "xy", "offsets": elements[:, ::-1], "offset_transform": ax.transData}
    discs = EllipseCollection(217, 217, 0, array=light, clim=(0, 1), **shape)
    fig.colorbar(ax.add_collection(discs), label="light")
    ax.plot(0, 0, "+", color="c", ms=10, mew=2, label="laser focus")
    ax.plot(molecule_x_nm, 0, "*", color="w", mec="k", ms=11, label="molecule")
    ax.set(xlim=(-650, 650), ylim=(600, -780), aspect="equal", xlabel="x (nm)", ylabel="y (nm)")
    ax.legend(loc="upper center", ncols=2)
    sf.plot.stamp(fig)
    return fig


sf.runner.explore(show_array, molecule_x_nm=range(-400, 401, 25))

# %% [markdown]
# **Try it.** Watch the element at x = 250 nm as you move the molecule. Is it brightest when the
# molecule is in the laser's focus, or when it is right in front of the element?

# %% [markdown]
# ## Each element takes its own picture
#
# Neither: it is brightest halfway between. Now scan the beam, at position $x$, over a molecule at
# 0. An element that looks at $x + d$ records the product of two PSFs $h$,
#
# $$U_d(x) = h(x)\,h(x + d)$$
#
# For equal Gaussians that is a Gaussian $\sqrt{2}$ times narrower than $h$, with its centre at
# $\nu = -d/2$. So every element is a small pinhole and takes a sharp picture, but each one from
# its own side. That shift is the **parallax**.
#
# Adding the pictures as they are is the same as opening the pinhole: it gives the confocal
# image (CLSM). Moving each one back first is **pixel reassignment**, and gives the image of image
# scanning microscopy (ISM).

# %%
x = np.arange(-900, 901, 5.0)  # nm
offsets = pitch * np.arange(-2, 3)  # the array's middle row


def pictures(moved_by, detection_fwhm_nm=500):
    """Return each element's picture, as (element, x), after moving it by `moved_by` × d."""
    d = offsets[:, None]
    beam = x - moved_by * d
    return psf(beam) * psf(beam + d, detection_fwhm_nm)


def fwhm(profile):
    """Return the full width at half maximum of a peak at x = 0, in nm."""
    return 2 * np.interp(profile.max() / 2, profile[x <= 0], -x[x <= 0])


# %%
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
    sf.plot.stamp(fig)
    return fig


sf.runner.explore(reassign, moved_by=[n / 10 for n in range(11)])

# %% [markdown]
# The sum is now as narrow as through the smallest pinhole, and taller than before, because no
# light was lost. **Try it:** move the pictures too little, and too far.

# %% [markdown]
# ## The same with photons
#
# In a real microscope the two PSFs differ, and the array is magnified and turned by amounts that
# nobody knows exactly. So the shifts are *measured*, by sliding each element's picture over the
# central one until they match. Here the library scans microtubules in a simulated cell.

# %%
scan = sf.simulate.scan("af647_cell", dwell_ms=3, repeats=1)
scan

# %%
result = sf.reconstruct(scan)

fig, (left, middle, right) = plt.subplots(1, 3, figsize=(8, 2.9))
sf.plot.shifts(left, result)
left.set_title("Measured shift of each element")
sf.plot.image(middle, result.clsm)
sf.plot.image(right, result.ism)
sf.plot.stamp(fig)

# %% [markdown]
# The shifts draw a small copy of the array, turned by the angle at which it is mounted, and
# upside down because $\nu = -d/2$. The hollow elements were left out: the corners get little
# light, and one is a hot pixel, which counts even in the dark.
#
# ## Exercises
#
# **1.** The central element alone is just as sharp as ISM. What share of the array's light does it
# get, over a whole scan of one molecule?
#
# <details><summary>Solution</summary>
#
# About a tenth. That is the price of a small pinhole, and ISM does not pay it.
#
# ```python
# grid = np.arange(-800, 801, 50)
# total = sum(light_on_array(np.array([y, x])) for y in grid for x in grid)
# share = total[11] / total.sum()
# assert 0.09 < share < 0.12
# ```
#
# </details>

# %% [markdown]
# **2.** Fluorescence is redder than the laser, so the detection PSF is the wider one. Make it
# 600 nm wide. Is one half still the best share to move the pictures by?
#
# <details><summary>Solution</summary>
#
# No. The product of two Gaussians lies nearer to the narrower one, at the share
# $w_{exc}^2 / (w_{exc}^2 + w_{det}^2)$, which is 0.41.
#
# ```python
# shares = np.linspace(0, 1, 101)
# peaks = [pictures(share, detection_fwhm_nm=600).sum(axis=0).max() for share in shares]
# assert abs(shares[np.argmax(peaks)] - 500**2 / (500**2 + 600**2)) < 0.01
# ```
#
# </details>

# %% [markdown]
# **3.** A simulation knows the truth. How far is `result["shift"]` from `scan.truth["shift"]`,
# for the elements that `result.used` marks?
#
# <details><summary>Solution</summary>
#
# They agree to a small part of a 50 nm pixel.
#
# ```python
# miss = (result["shift"] - scan.truth["shift"]).where(result.used)
# assert np.sqrt((miss**2).mean()) < 15
# ```
#
# </details>

# %% [markdown]
# Next: [3. From photons to correlations](3_correlations.py)
