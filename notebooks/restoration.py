# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # What does blinking buy?
#
# SOFISM needs a dye that blinks, and a clock for every photon. But the detectors' plain counts can
# be deconvolved with neither. Here all the ways to an image get the same photons, and each is held
# against the sample itself.
#
# **The photons are simulated.** The optics have a band limit, rings and an aberration. The
# restoration knows none of that: it takes a Gaussian, whose width it measures on the scan.

# %% tags=["parameters"]
brightnesses_khz_per_uw = [0.5, 2.0, 8.0, 32.0]  # of one molecule: the photon budget
haze_filaments = [0, 40, 120]  # out of focus, against 14 in focus
distances_nm = [60.0, 90.0, 120.0, 150.0, 180.0, 240.0]  # between two lines
brightness_khz_per_uw = 20.0  # wherever it is not the one that changes
samples = 3  # for each point of a curve
pixels = [36, 40]
sample_seed = 0  # of the first sample; the others follow on
seed = 0  # draws the photons
quick = False  # fewer and smaller scans, to show that everything runs
output_dir = "output"

# %%
import logging

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sofism_lib as sf

if quick:
    pixels, samples, haze_filaments, distances_nm = [24, 28], 1, [0, 40], [60.0, 150.0]
    brightnesses_khz_per_uw = [2.0, 20.0]
sf.plot.use_style()
logging.getLogger("sofism_lib").setLevel(logging.ERROR)  # the dimmest scans are meant to be poor
report = sf.runner.Report("restoration", output_dir, seed=seed, simulated=True)
TITLES = {name: sf.plot.TITLES[name] for name in ("ism", "sofism", "sofism_fr")}
TITLES |= {"alone": "Restored from counts", "restored": "Restored with blinking"}


def imaged(sample, number=0, brightness=brightness_khz_per_uw, size=pixels):
    """Return all the images of one scan, and the emitters in focus as `truth`."""
    dye = {"brightness_khz_per_uw": brightness, "bleach_per_s": 0}
    optics = {"model": "diffraction", "ideal": True, "spherical_nm": 30}
    how = {"pixels": size, "repeats": 2, "seed": 100 * seed + number}
    scan = sf.simulate.scan(sample=sample, dye=dye, optics=optics, **how)
    result = sf.reconstruct(scan, curve_us=400)
    alone = sf.imaging.restore(result, correlations=False)["restored"]
    return result.assign(alone=alone, truth=sf.simulate.focal_plane(scan))


# %% [markdown]
# ## One scan, five images
#
# A few filaments lie in focus, under many that do not. An image's *error* is the share of the
# truth's contrast that it gets wrong: $\sqrt{1 - r^2}$, where $r$ is their correlation.

# %%
hazy = imaged(sf.simulate.layered_sample(sample_seed, max(haze_filaments)))
error = {name: sf.measure.image_error(hazy[name], hazy["truth"]) for name in TITLES}

figure, panels = plt.subplots(2, 3, figsize=(7.6, 5))
sf.plot.image(panels.flat[0], hazy["truth"], "The truth, in focus")
for axes, (name, title) in zip(panels.flat[1:], TITLES.items(), strict=True):
    sf.plot.image(axes, hazy[name], f"{title}: {error[name]:.2f}")
sf.plot.letters(panels.flat)
caption = "(a) The emitters in focus, drawn 120 nm wide. (b–f) One scan's images, and their errors."
report.figure(figure, "restoration_images", caption)

# %% [markdown]
# ISM keeps the haze. SOFISM sheds it, but is noisy, and reweighting lifts that noise too. Both
# restorations shed the haze *and* stay quiet. The counts alone can do so, since light from the
# focus falls on the array's centre, and haze on all of it.
#
# ## More photons, or more haze
#
# One picture proves little. So change the dye's brightness with no haze, and then the haze, each
# on several samples that nobody picked.


# %%
def errors(haze=0, **how):
    rows = []
    for number in range(samples):
        result = imaged(sf.simulate.layered_sample(sample_seed + number, haze), number, **how)
        row = {name: sf.measure.image_error(result[name], result["truth"]) for name in TITLES}
        rows.append(row | {"photons": float(result["clsm"].sum())})
    return pd.DataFrame(rows)


budget = pd.concat({level: errors(brightness=level) for level in brightnesses_khz_per_uw})
haze = pd.concat({filaments: errors(filaments) for filaments in haze_filaments})

# %% jupyter={"source_hidden": true}
LOOKS = {name: {"color": colour, "marker": "."} for name, colour in sf.plot.COLOURS.items()}
LOOKS["alone"] = {"color": "0.55", "marker": "o", "mfc": "none", "ls": "--"}
LOOKS["restored"] = {"color": "black", "marker": "."}


def draw(axes, places, table):
    """Plot each image's mean over the samples, with a band from the least to the most."""
    over = table.groupby(level=0)
    for name, title in TITLES.items():
        axes.plot(places, over[name].mean(), **LOOKS[name], label=title)
        band = over[name].min(), over[name].max()
        axes.fill_between(places, *band, color=LOOKS[name]["color"], alpha=0.15, lw=0)


figure, (left, right) = plt.subplots(1, 2, figsize=(7.6, 3.4), sharey=True)
draw(left, budget["photons"].groupby(level=0).mean(), budget)
draw(right, sorted(haze_filaments), haze)
left.set(xscale="log", yscale="log", xlabel="Photons in the image", ylabel="Error")
left.set_yticks([0.03, 0.1, 0.3, 1], ["0.03", "0.1", "0.3", "1"])
right.set(xlabel="Filaments out of focus")
figure.legend(*left.get_legend_handles_labels(), loc="outside upper center", ncols=3)
sf.plot.letters([left, right])
caption = f"(a) With no haze. (b) Under haze. Means of {samples} samples; bands span them."
report.figure(figure, "restoration_errors", caption)

# %% [markdown]
# The dashed and the black curve differ only by the blinking. The gap between them is what it buys.

# %%
cases = {f"no haze, {level:g} kHz/µW": rows for level, rows in budget.groupby(level=0)}
cases |= {f"{filaments} filaments of haze": rows for filaments, rows in haze.groupby(level=0)}
closer = pd.Series(
    {case: 100 * (1 - rows["restored"] / rows["alone"]).mean() for case, rows in cases.items()}
)
for case, rows in cases.items():
    for name, title in TITLES.items():
        report.add("restoration_errors", f"Error, {title}, {case}", rows[name].mean())
closer.round().to_frame("Closer with blinking (%)")

# %% [markdown]
# ## Two lines, ever closer
#
# The dip is how far an image falls between two lines, against the lower of its two peaks. With no
# dip they look like one.


# %%
def dips(distance_nm, number):
    along = np.arange(-800, 801, 50)
    points = [[y, side * distance_nm / 2] for y in along for side in (-1, 1)]
    sample = {"kind": "points", "points_nm": points, "molecules_per_um2": 0}
    across = imaged(sample, number, size=(18, 25))[list(TITLES)].mean("y")
    # The middle column of pixels lies between the lines.
    peak = np.minimum(across.isel(x=slice(13)).max(), across.isel(x=slice(12, None)).max())
    return (100 * (1 - across.isel(x=12, drop=True) / peak)).to_pandas()


pairs = pd.DataFrame({(nm, n): dips(nm, n) for nm in distances_nm for n in range(samples)}).T

figure, axes = plt.subplots(figsize=(5.6, 3))
draw(axes, sorted(distances_nm), pairs)
axes.set(xlabel="Distance between the lines (nm)", ylabel="Dip (%)")
figure.legend(loc="outside right center")
report.figure(figure, "restoration_pairs", f"Means of {samples} scans; bands span them.")

# %% [markdown]
# Call two lines parted once the dip reaches a quarter, about as Rayleigh did. Above 100 %, the
# valley rings below zero.

# %%
mean_dips = pairs.groupby(level=0).mean().cummax()
parted_nm = mean_dips.apply(lambda dip: np.interp(25, dip, dip.index, right=np.nan))
for name, title in TITLES.items():
    report.add("restoration_pairs", f"Lines are parted from, {title}", parted_nm[name], unit="nm")
parted_nm.rename(TITLES).round().to_frame("Lines are parted from (nm)")

# %% [markdown]
# ## Conclusion

# %% jupyter={"source_hidden": true}
every = pd.concat([budget, haze])
wins = (every["alone"] < every[["sofism", "sofism_fr"]].min(axis=1)).sum()
print(f"With no blinking, restoration beats both SOFISM images in {wins} of {len(every)} scans.")
print(f"Blinking brings it closer by at most {closer.max():.0f} % ({closer.idxmax()}).")
if len(idle := closer.index[closer < 3]):
    print(f"It adds nothing, or under 3 %, with: {'; '.join(idle)}.")
print(
    f"Restoration parts lines from {parted_nm['restored']:.0f} nm with blinking, and from "
    f"{parted_nm['alone']:.0f} nm without. SOFISM needs {parted_nm['sofism']:.0f} nm."
)

# %% [markdown]
# These samples suit any deconvolution: thin lines on a dark ground. A restored image rests on that
# prior. SOFISM needs none, and that is what blinking buys above all: detail that is measured.
# [Lesson 6](learn/6_restoration.py) shows how a prior can deceive.

# %%
report.table()
