# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Does SOFISM show more in a cell than ISM?
#
# The paper's Fig. 4 finds a region in a coarse scan of AF647-labelled microtubules, and scans it
# finely. SOFISM separates features that ISM does not, and Fourier reweighting separates them
# further. SOFISM's background is weaker, which the paper puts down to optical sectioning.
#
# Unless `input_path` names a scan, **the photons here are simulated**. The confocal width and the
# blinking times are set from the paper. Nothing is set to give the findings.

# %% tags=["parameters"]
power_uw = 3.0
repeats = 5
pixels = [64, 64]
epsilon = 0.3  # of the reweighting; the paper gives none
max_delay_us = None  # type: float|None  by default the optimum of S_pair
zero_delay = False  # whether the sum begins there; the paper does not say
bin_us = None  # type: float|None  2.5 in the paper
gate_ns = None  # type: float|None  10 in the paper; 0 is off
highpass_hz = None  # type: float|None  250 in the paper; 0 is off
section_nm = None  # type: list[float]|None  [y0, x0, y1, x1]; by default chosen from the images
region_nm = None  # type: tuple[float,float]|None  (y, x) in the coarse scan; by default chosen
cells = 12  # how many unpicked cells to check the findings on
sample_seed = 329  # draws the cell; this one was picked for what it shows
seed = 0  # draws the photons

input_path = None  # a scan of your own: a file, a list of files or a folder
coarse_path = None  # its coarse overview, if you have one
bead_path = None  # a bead's scan, for the reweighting
psf_fwhm_nm = None  # type: float|None  or the width of the ISM PSF
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}

quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
from pathlib import Path

import numpy as np
import pandas as pd

import sofism_lib as sf

if quick:
    pixels, repeats, cells = np.minimum(pixels, 32).tolist(), min(repeats, 2), min(cells, 2)
study = sf.paper.Study("cell_sofism", globals())

# %% [markdown]
# ## From photons to images
#
# Light bleaches the dye, so the search for a region is fast and dim: 20 µm in 10 s, at 0.1 µW. The
# fine scan goes where that overview is most evenly filled with filaments.
#
# Its photons are gated against crosstalk, binned, filtered and correlated. Each detector sees the
# sample from its own side, so its image is shifted. Each pair's correlation is summed up to the
# best delay, moved back by the mean of its two shifts, and added.

# %%
overview = study.overview()
scan = study.fine_scan(overview)
data = sf.correlate(scan, study.settings)
shift = sf.imaging.measure_shifts(data, "paper")
delay_us = sf.paper.choose_delay(scan, data, shift)
images = sf.imaging.form_images(scan, data, shift, delay_us)
print(*sf.summary(data), sep="\n")
figure = sf.paper.figures.image_row(images, ["clsm", "ism", "sofism"], simulated=scan.simulated)

# %% [markdown]
# ## Does SOFISM separate more?
#
# SOFISM holds finer detail than it shows, and the paper's Eq. 3 lifts that detail with the transfer
# function of a bead. But such a filter sharpens any image. So ISM goes through the same one, as a
# control that needs no blinking.
#
# The line is chosen on ISM alone, where it comes nearest to parting two features: a search through
# a noisy image always finds a dip somewhere.

# %%
psf = sf.paper.ism_psf(scan, data, shift, seed)
images = sf.paper.reweighted(images, psf, epsilon)
section = sf.paper.pair_section(images, section_nm)
truth = sf.paper.noise_free(scan, data, images)  # None for your own files
truth = truth and sf.paper.reweighted(truth, psf, epsilon)
dips = sf.paper.dips(images, section, truth)
dip = {name: sf.paper.Estimate(one.value, one.error) for name, one in dips.items()}

crossed = ""
if study.simulated:
    on_line = section.covers(scan.truth["emitter_y"], scan.truth["emitter_x"])
    count = len(set(scan.truth["filament"].values[on_line]) - {-1})  # -1 is on no filament
    crossed = f"""It crosses {count} filaments, and without noise SOFISM would dip by
    {dips["sofism"].truth:.0f} % where ISM puts the valley."""

# %%
first = "Coarse scan" if overview else "Confocal image"
study.figure(
    sf.paper.figures.comparison(overview, images, section),
    "fig4",
    f"""(a) {first}. (b) Cross-section along the dashed line, from its dot, with bands of two
    standard errors. A rule chose the line from ISM alone, and likewise the valley and peaks
    (dotted) at which the dip is taken. {crossed} (c) ISM, (d) SOFISM summed to
    {delay_us:g} µs, and (e) Fourier-reweighted SOFISM with ε = {epsilon:g}, from
    {scan.repeats} × {scan.dwell_ms:.3g} ms on each pixel. (f) Beyond the paper: ISM through the
    same reweighting. Negative pixels are shown as zero. Verdict: {data.attrs["verdict"]}.
    {study.picked} {"The region was not." if study.picked and not region_nm else ""}""",
)

blinking = data.attrs["verdict"] == "blinking"
caveat = "" if blinking else " With no blinking, SOFISM is noise."
shown = "is lost in noise" if np.isnan(dips["sofism"].value) else f"dips by {dip['sofism']:.0f} %"
separates = blinking and dip["sofism"].above(0) and dip["ism"].value <= 0
study.finding(
    "fig4",
    "SOFISM separates features that ISM does not",
    separates,
    f"On this scan's line it {shown}, where ISM has {dip['ism']:.1f} %. {crossed}{caveat}",
)

# %% [markdown]
# ## Is its background weaker?
#
# Take the darkest quarter of the ISM image as background, and compare it with the features.

# %%
ism_level = float(sf.paper.background(images["ism"], images["ism"]))
level = sf.paper.Estimate.mean_of(sf.paper.background(images["sofism_stretches"], images["ism"]))
study.finding(
    "fig4",
    "The background is weaker in SOFISM",
    blinking and level.below(ism_level),
    f"In this scan it is {level:.2f} % of the features, against {ism_level:.1f} % in ISM.{caveat}",
)

# %% [markdown]
# ## Does that hold in cells that nobody picked?
#
# One cell proves little. Image others without noise, and choose each line by the same rule. Then
# press the same cells flat into the focus. If SOFISM's background is still the weaker, that is no
# sign of sectioning: a narrower PSF also lowers the flanks of nearby filaments.


# %%
def measured(ideal):
    dips = sf.paper.bare_dips(ideal, sf.paper.pair_section(ideal))
    levels = {name: sf.paper.background(ideal[name], ideal["ism"]) for name in ("ism", "sofism")}
    return pd.concat({"dip": pd.Series(dips), "background": pd.Series(levels).map(float)})


if study.simulated:
    whole, flat = study.over_cells(measured), study.over_cells(measured, sample={"depth_nm": 0})
    cell_dips = whole["dip"]
    levels = pd.concat(
        {"whole cells": whole["background"], "flat cells": flat["background"]}, axis=1
    )
    print(cell_dips.round().to_string())

# %% [markdown]
# ## Does it suppress light from out of focus?
#
# A test of sectioning must fail without such light. So dim a lone filament in two ways: move it out
# of focus, or keep it in focus with fewer labels. Only the first should cost SOFISM more than ISM.

# %%
samples = {
    "out of focus": {f"{z_nm} nm": {"z_nm": z_nm} for z_nm in (0, 500, 1000)},
    "fewer labels": {f"{n} / µm": {"labels_per_um": n} for n in (40, 20, 10)},
}
if study.simulated:
    rows = {}
    for kind, series in samples.items():
        for label, sample in series.items():
            photons, ratio = sf.paper.filament_peak(seed, repeats, **sample)
            rows[kind, label] = {"ism": photons, "ratio": ratio.value, "error": ratio.error}
    filaments = pd.DataFrame(rows).T
    filaments *= 100 / filaments.iloc[0][["ism", "ratio", "ratio"]].values  # of the first filament
    study.figure(
        sf.paper.figures.controls(cell_dips, levels, filaments),
        "fig4_controls",
        f"""Beyond the paper. (a) The dip in {cells} unpicked cells, without noise; below zero the
        features are merged, and above 100 % the valley rings below zero. Past 150 % the axis is
        logarithmic. (b) Their background, as
        they are and with every label in focus. (c) A lone filament that is dimmed by defocus, or by
        taking labels away, against the same in focus with 40 labels in 1 µm.""",
    )

# %% jupyter={"source_hidden": true}
if study.simulated:
    median = cell_dips.median()
    parted = (cell_dips.gt(0).T & cell_dips["ism"].le(0)).sum(axis=1)
    deeper = (cell_dips["sofism"] > cell_dips["ism_fr"]).sum()
    study.finding(
        "fig4",
        "In most cells, SOFISM separates features that ISM does not",
        parted["sofism"] > cells / 2,
        f"""Without noise it does in {parted["sofism"]} of {cells} unpicked cells, with a median dip
        of {median["sofism"]:.0f} %, or {median["sofism_fr"]:.0f} % if reweighted. But reweighted
        ISM, which needs no blinking, does in {parted["ism_fr"]}, with {median["ism_fr"]:.0f} %. On
        Fig. 4's own line it {"does" if separates else "does not"}: it {shown}.""",
        claimed=True,
    )
    study.finding(
        "fig4",
        "In most cells, SOFISM dips deeper than reweighted ISM",
        deeper > cells / 2,
        f"""It does in {deeper} of {cells}. Reweighted SOFISM does in
        {(cell_dips["sofism_fr"] > cell_dips["ism_fr"]).sum()}.""",
    )

# %% jupyter={"source_hidden": true}
if study.simulated:
    typical = levels.mean()
    study.finding(
        "fig4",
        "The background is weaker even with no light out of focus",
        typical["flat cells", "sofism"] < typical["flat cells", "ism"],
        f"""In flat cells it is {typical["flat cells", "sofism"]:.1f} % in SOFISM and
        {typical["flat cells", "ism"]:.1f} % in ISM. So a weaker background does not prove
        sectioning.""",
    )
    dimmest = filaments.groupby(level=0, sort=False).last()
    errors = np.hypot(dimmest["error"], dimmest["ratio"] * filaments["error"].iloc[0] / 100)
    far, sparse = map(sf.paper.Estimate, dimmest["ratio"], errors)
    study.finding(
        "fig4",
        "SOFISM suppresses light from out of focus more than ISM",
        far.below(100) and not sparse.below(100),
        f"""For each ISM photon, a filament 1 µm out of focus gives {far:.0f} % of the SOFISM
        signal, and a dim one in focus {sparse:.0f} %. The weaker background alone would not
        prove it.""",
        claimed=True,
    )

# %% [markdown]
# ## The numbers beside the paper's
#
# The truth is what the same steps give without noise. The images of your own scan are also saved,
# in `cell_sofism.nc`.

# %% jupyter={"source_hidden": true}
titles = sf.plot.TITLES | {"ism_fr": "Reweighted ISM"}
study.add("fig4", "Photons in the scan", data["counts"].sum(), kind="input")
study.add("fig4", "Photons in the image", data["counts"][data["used"].values].sum(), kind="input")
fixed = max_delay_us or data["used"].sum() < 5
note = "It was not chosen from the data." if fixed else "The optimum of S_pair, as in Fig. 3e."
theirs = sf.paper.published("fig3")["best_delay_us"]
study.add("fig4", "Maximum delay", delay_us, unit="µs", paper=theirs, note=note)
study.add_dips("fig4", dips)
for name, value, error in (("ism", ism_level, None), ("sofism", level.value, level.error)):
    quantity = f"Background against features, {titles[name]}"
    known = truth and sf.paper.background(truth[name], images["ism"])
    study.add("fig4", quantity, value, unit="%", error=error, truth=known)

result = data.assign({name: image for name, image in images.items() if image.dims == ("y", "x")})
result = result.assign(shift=shift).assign_attrs(max_delay_us=delay_us)
if not study.simulated:
    result.to_netcdf(Path(output_dir, "cell_sofism.nc"), engine="h5netcdf")

# %% jupyter={"source_hidden": true}
if study.simulated:
    size, known = (
        sf.paper.shift_errors(result, one, scan.truth["shift"])["size"]
        for one in (shift, truth["shift"])
    )
    study.add("fig4", "Size of the shifts against the true ones", size, unit="%", truth=known)
    for name, values in cell_dips.items():
        why = "Where ringing brings a peak near zero, the dip runs away; see the median."
        row = {"unit": "%", "why": why if name == "sofism_fr" else ""}
        study.add_cells("fig4", f"Dip between two features, {titles[name]}", values, **row)
    for (kind, name), values in levels.items():
        study.add_cells("fig4", f"Background, {titles[name]}, {kind[:-6]}", values, unit="%")
    counts = {"separates and ISM does not": parted["sofism"], "beats reweighted ISM": deeper}
    for words, count in counts.items():
        study.add("fig4", f"Unpicked cells in which SOFISM {words}", 100 * count / cells, unit="%")
    for kind, one in zip(samples, (far, sparse), strict=True):
        study.add(
            "fig4", f"SOFISM for each ISM photon, {kind}", one.value, unit="%", error=one.error
        )
study.table()

# %% [markdown]
# ## Conclusion

# %%
each = ", ".join(f"{titles[name]} {one:.0f} %" for name, one in dip.items())
answer, elsewhere = separates, ""
if study.simulated:
    answer = parted["sofism"] > cells / 2
    elsewhere = f"""SOFISM separates what ISM does not in {parted["sofism"]} of {cells} unpicked
    cells, and dips deeper than reweighted ISM in {deeper}."""
study.conclude(
    answer,
    f"""{elsewhere} On this scan's line the dips are: {each}. The background goes from
    {ism_level:.0f} % of the features in ISM to {level.value:.0f} % in SOFISM.{caveat}""",
)
