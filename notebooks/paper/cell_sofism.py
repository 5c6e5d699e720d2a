# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # What does SOFISM show in a cell that ISM does not?
#
# The paper's Fig. 4 finds a region in a coarse scan of AF647-labelled microtubules, and scans it
# finely. Summed to a delay of 180 µs, SOFISM separates features that ISM does not, and has a
# weaker background. Fourier reweighting separates them further.
#
# Unless `input_path` names a scan, **the photons here are simulated**. The width of the confocal
# spot and the blinking times are set from the paper. Nothing is set to give the findings.

# %% tags=["parameters"]
input_path = None  # a scan of your own: a file, a list of files or a folder
coarse_path = None  # its coarse overview, if you have one
bead_path = None  # a bead's scan, for the reweighting
psf_fwhm_nm = None  # type: float|None  or the width of the ISM PSF
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}
bin_us = None  # type: float|None  2.5 in the paper
gate_ns = None  # type: float|None  10 in the paper; 0 is off
highpass_hz = None  # type: float|None  250 in the paper; 0 is off
max_delay_us = None  # type: float|None  by default the optimum of S_pair
epsilon = 0.3  # of the reweighting; the paper gives none
section_nm = None  # type: list[float]|None  [y0, x0, y1, x1]; by default chosen from the images
region_nm = None  # type: tuple[float,float]|None  (y, x) in the simulated coarse scan, likewise
pixels = [64, 64]  # this and the next two apply to the simulation
power_uw = 3.0
repeats = 5
seed = 0
quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import sofism_lib as sf

sf.plot.use_style()
options = {"step_nm": step_nm, "dwell_ms": dwell_ms, "clock_mhz": clock_mhz} | read_options
settings = sf.paper.settings(
    bin_us=bin_us,
    gate_ns=gate_ns,
    highpass_hz=highpass_hz,
    max_delay_us=max_delay_us,
    bead=bead_path,
    psf_fwhm_nm=psf_fwhm_nm,
)
if quick:
    pixels, repeats = np.minimum(pixels, 32).tolist(), min(repeats, 2)

# %% [markdown]
# ## Find a region
#
# Light bleaches the dye, so the search is fast and dim: 20 µm in 10 s, at 0.1 µW. Only its counts
# are used, and a warning that it shows no blinking does no harm. The fine scan then goes where
# the coarse image is most evenly filled with filaments.

# %%
overview = centre_nm = None
if coarse_path or not input_path:
    its_own = options | {"step_nm": None, "dwell_ms": None}
    coarse = sf.paper.scan(
        coarse_path, its_own, "af647_cell", seed, **sf.paper.published("fig4")["coarse"]
    )
    seen = sf.correlate(coarse, method="paper", curve_us=5)
    overview = seen.assign(clsm=seen["counts"][seen["used"].values].sum("detector"))
    if coarse.truth and not input_path:
        size_nm = np.multiply(pixels, step_nm or sf.simulate.recipe().acquisition.step_nm)
        region_nm = region_nm or sf.paper.choose_region(overview["clsm"], size_nm)
        centre_nm = coarse.truth["origin"].values + region_nm

acquisition = {"pixels": pixels, "power_uw": power_uw, "repeats": repeats, "centre_nm": centre_nm}
scan = sf.paper.scan(input_path, options, "af647_cell", seed, **acquisition)
report = sf.paper.Report("cell_sofism", output_dir, seed, scan)
scan

# %% [markdown]
# ## From photons to images
#
# First the photons are gated against crosstalk, binned, filtered and correlated. Each detector
# sees the sample from its own side, so its image is shifted; the shifts are measured on the
# counts. Late delays add more noise than signal, so the sum stops where groups of detector pairs
# agree best. Then each pair's correlation is moved back by the mean of its two shifts, and added.

# %%
data = sf.correlate(scan, settings)
shift = sf.imaging.measure_shifts(data, "paper")
delay_us = sf.paper.choose_delay(scan, data, shift)
images = sf.imaging.form_images(scan, data, shift, delay_us)
truth = sf.paper.noise_free(scan, data, images)  # None for your own files
print(*sf.summary(data), sep="\n")

# %% [markdown]
# SOFISM holds finer detail than it shows, since its transfer function falls steeply. The paper's
# Eq. 3 lifts that detail, with the transfer function of a bead. The price is ringing: the image
# undershoots beside each filament.

# %%
psf = sf.paper.ism_psf(scan, data, shift, seed)
if psf is not None:
    sharpened = sf.imaging.reweight(images["sofism_stretches"], psf, epsilon, form="paper")
    images = images.assign(sofism_fr_stretches=sharpened, sofism_fr=sharpened.sum("stretch"))
    if truth:
        truth["sofism_fr"] = sf.imaging.reweight(truth["sofism"], psf, epsilon, form="paper")

# %% [markdown]
# ## Does SOFISM separate more?
#
# A search through a noisy image always finds a dip somewhere. So the line is chosen on ISM alone,
# where it comes nearest to parting two features and yet shows no dip. ISM also places the two peaks
# and the valley. The errors come from independent stretches of each dwell.

# %%
section = sf.paper.pair_section(images, section_nm)
dips = sf.paper.dips(images, section, truth)

# %% [markdown]
# ## Is its background weaker?
#
# Light from out of focus is spread thinly, and a correlation goes as the square of it. Take the
# darkest quarter of the ISM image as background, and compare it with the features. It also holds
# the flanks of nearby filaments, which a narrower PSF lowers too.

# %%
features = sf.measure.feature_mask(images["ism"])
between = images["ism"] <= images["ism"].quantile(0.25)


def background(image):
    return 100 * image.where(between).mean(["y", "x"]) / image.where(features).mean(["y", "x"])


levels = {name: float(background(images[name])) for name in ("ism", "sofism")}
parts = background(images["sofism_stretches"])
level_error = float(parts.std(ddof=1) / np.sqrt(parts.size))

# %%
figure = plt.figure(figsize=(7.2, 6.1))
top, bottom = figure.add_gridspec(2, 1, height_ratios=[1, 1])
first, profiles = top.subgridspec(1, 2, width_ratios=[1, 1.6]).subplots()
panels = bottom.subgridspec(1, 3).subplots()
sf.paper.draw_image(first, overview or images, "clsm", "Coarse scan" if overview else "")
if centre_nm is not None:
    corner = (region_nm - size_nm / 2)[::-1]
    first.add_patch(plt.Rectangle(corner, *size_nm[::-1], fill=False, color="cyan", lw=1))
sf.paper.draw_profiles(profiles, images, section, ["ism", "sofism", "sofism_fr"])
for axes, name in zip(panels, ["ism", "sofism", "sofism_fr"], strict=True):
    sf.paper.draw_image(axes, images, name, section=section)
sf.plot.letters([first, profiles, *panels])
first_shows = "Coarse scan" if overview else "Confocal image"
if centre_nm is not None:
    first_shows += ", with the region of the fine scan"
report.figure(
    figure,
    "fig4",
    f"""(a) {first_shows}. (b) Cross-section along the dashed line, from its dot. (c) ISM,
    (d) SOFISM summed to {delay_us:g} µs, and (e) Fourier-reweighted SOFISM with ε = {epsilon:g},
    all from the same photons ({scan.repeats} × {scan.dwell_ms:.3g} ms on each pixel). Negative
    pixels are shown as zero. Verdict: {data.attrs["verdict"]}.""",
)

# %% [markdown]
# ## The numbers beside the paper's
#
# The truth is what the same steps give without noise. The images of your own scan are also saved,
# in `cell_sofism.nc`.

# %%
photons = int(data["counts"][data["used"].values].sum())
report.add("fig4", "Photons in the image", photons, kind="input")
fixed = max_delay_us or data["used"].sum() < 5
report.add(
    "fig4",
    "Maximum delay",
    delay_us,
    unit="µs",
    paper=sf.paper.published("fig3")["best_delay_us"],
    note="It was not chosen from the data." if fixed else "",
    why="The optimum is flat, and depends on blinking amplitudes that the paper does not give.",
)
if truth:
    found, ideal, true = (
        one.values[data["used"].values] for one in (shift, truth["shift"], scan.truth["shift"])
    )
    size, known = (100 * (one * true).sum() / (true**2).sum() for one in (found, ideal))
    report.add("fig4", "Size of the shifts against the true ones", size, unit="%", truth=known)
report.add_dips("fig4", dips)
for name, error in (("ism", None), ("sofism", level_error)):
    quantity = f"Background against features, {sf.plot.TITLES[name]}"
    known = truth and background(truth[name])
    report.add("fig4", quantity, levels[name], unit="%", error=error, truth=known)

blinking, (dip, error, *_) = data.attrs["verdict"] == "blinking", dips["sofism"]
caveat = "" if blinking else "; with no blinking, SOFISM is noise"
report.finding(
    "fig4",
    "SOFISM separates features that ISM does not",
    blinking and dip > 3 * error and dips["ism"][0] <= 0,
    f"SOFISM dips by {dip:.0f} ± {error:.0f} % on a line chosen from ISM alone, where ISM "
    f"has {dips['ism'][0]:.0f} %{caveat}",
)
report.finding(
    "fig4",
    "The background is weaker in SOFISM",
    blinking and levels["sofism"] + 3 * level_error < levels["ism"],
    f"{levels['sofism']:.2f} ± {level_error:.2f} % of the features' level, against "
    f"{levels['ism']:.1f} % in ISM{caveat}",
)
report.table()
if input_path:
    kept = [name for name in images if images[name].dims == ("y", "x")]
    result = data.assign(images[kept]).assign(shift=shift).assign_attrs(max_delay_us=delay_us)
    result.to_netcdf(Path(output_dir, "cell_sofism.nc"), engine="h5netcdf")
