# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Does each step make a microtubule narrower?
#
# With Gaussian spots, reassignment, the correlation and Fourier reweighting can each gain √2.
# Across one microtubule, the paper's Fig. S6 and Table S1 measure 451 nm (CLSM), 342 nm (ISM), 242
# nm (SOFISM) and 197 nm (reweighted).
#
# Unless `input_path` names a scan, **the photons here are simulated**. The optics are set so that a
# filament in a cell is 451 nm wide on average. The three gains are not set.

# %% tags=["parameters"]
epsilon = 0.3  # of the reweighting; the paper gives none
power_uw = 5.0
repeats = 5
pixels = [64, 64]
max_delay_us = None  # type: float|None  by default the optimum of S_pair
bin_us = None  # type: float|None  2.5 in the paper
gate_ns = None  # type: float|None  10 in the paper; 0 is off
highpass_hz = None  # type: float|None  250 in the paper; 0 is off
most_sections = 8
sections_nm = None  # type: list[list[float]]|None  each [y0, x0, y1, x1]; by default chosen
cells = 12  # how many unpicked cells to measure the gains on
sample_seed = 329  # draws the cell; this one was picked for what it shows
seed = 0  # draws the photons

input_path = None  # a scan of your own: a file, a list of files or a folder
bead_path = None  # a bead's scan, for the reweighting
psf_fwhm_nm = None  # type: float|None  or the width of the ISM PSF
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}

quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
from functools import partial

import numpy as np
import pandas as pd

import sofism_lib as sf

if quick:
    pixels, repeats, cells = np.minimum(pixels, 48).tolist(), 1, min(cells, 2)
study = sf.paper.Study("resolution", globals())
paper = sf.paper.published("tableS1")
scan = study.scan()

# %% [markdown]
# ## Four images from the same photons
#
# The steps are those of `cell_sofism`. The widths are taken wherever a narrow filament runs alone,
# at half of its peak above zero. The places are chosen on CLSM and ISM only: a choice on SOFISM
# would pick those where noise narrows it.

# %%
images, truth = study.analyse(scan)
sections = [sf.paper.Section.between(ends, images["ism"]) for ends in sections_nm or ()]
sections = sections or sf.paper.lone_sections(images, most_sections)
if not sections:
    raise sf.InputError(f"{scan.name}: no narrow feature stands alone in it. Give sections_nm.")
table = sf.paper.widths(images, sections)
study.figure(
    sf.paper.figures.resolution(images, sections, table),
    "figS6",
    f"""(a–d) Four images of one measurement{f" at {power_uw:g} µW" if study.simulated else ""};
    SOFISM is summed to {images.attrs["max_delay_us"]:g} µs, and reweighted with ε = {epsilon:g}.
    (e) Cross-section along the dashed line, from its dot, with bands of two standard errors. (f)
    Beyond the paper: mean gain and its standard error over the {len(sections)} sections marked in
    (b). Verdict: {images.attrs["verdict"]}. {study.picked}""",
)

# %% [markdown]
# Reweighting narrows any peak, but digs a trench beside it. So its gain means little without that
# undershoot.

# %%
mean, error = table.mean(), table.sem()
names = list(table["fwhm_nm"])
steps = {name: sf.paper.Estimate.mean_of(table["step_gain", name].dropna()) for name in names[1:]}
gains = ", ".join(f"{sf.plot.TITLES[name]} by {gain:.2f}" for name, gain in steps.items())
narrows = images.attrs["verdict"] == "blinking" and all(gain.above(1) for gain in steps.values())
study.finding(
    "tableS1",
    "Each step narrows the filament",
    narrows,
    f"In this scan: {gains}. The last undershoots by {mean['undershoot', names[-1]]:.0f} %.",
)

# %% [markdown]
# ## What do the gains depend on?
#
# One cell proves little, so measure others that nobody picked, without noise. Then change one thing
# at a time: how the width is measured, the cell, the dye, the optics, and ε.


# %%
def mean_widths(ideal, flat=False):
    return sf.paper.widths(ideal, sf.paper.lone_sections(ideal, most_sections), flat=flat).mean()


if study.simulated:
    variants = {
        "as simulated": study.over_cells(mean_widths),
        "true shifts": study.over_cells(mean_widths, true_shifts=True),
        "local background taken off": study.over_cells(partial(mean_widths, flat=True)),
        "no light out of focus": study.over_cells(mean_widths, sample={"depth_nm": 0}),
        "switching follows the local light": study.over_cells(
            mean_widths, dye={"local_switching": True}
        ),
        "diffraction optics": study.over_cells(mean_widths, optics={"model": "diffraction"}),
        "ε = 1": study.over_cells(mean_widths, epsilon=1),
    }
    study.figure(
        sf.paper.figures.gain_table(variants),
        "tableS1_conditions",
        f"""The gains of Table S1 in {cells} unpicked cells, without noise, and with one thing
        changed at a time. Each dot is a cell, the numbers are their mean and standard deviation,
        and dashes mark the paper's gain. Unless it is changed, ε is {epsilon:g}. The
        table itself is among the numbers below.""",
    )

# %% [markdown]
# The paper measured one filament. So ask whether its gains lie within two standard deviations of
# these cells.

# %%
if study.simulated:
    usual, spread = variants["as simulated"].mean(), variants["as simulated"].std()
    here = {key: sf.paper.Estimate(usual[key], spread[key]) for key in usual.index}
    agrees = {
        key: abs(paper[key[0]][key[1]] - usual[key]) < 2 * spread[key]
        for key in usual.index
        if key[1] in paper.get(key[0], ())
    }
    bare = variants["local background taken off"]["total_gain"].mean()
    study.finding(
        "tableS1",
        "ISM gains 1.32 over confocal, and SOFISM 1.86",
        agrees["total_gain", "ism"] and agrees["total_gain", "sofism"],
        f"""{cells} unpicked cells give {here["total_gain", "ism"]:.2f} and
        {here["total_gain", "sofism"]:.2f}. Within two deviations counts as holding. Widths are
        taken at half the peak above zero, so losing background counts as gain, even past the
        theory's √2. With the local background taken off, they give {bare["ism"]:.2f} and
        {bare["sofism"]:.2f}. The paper names no baseline.""",
        claimed=True,
    )

# %%
if study.simulated:
    study.finding(
        "tableS1",
        "Reweighting gains a further 1.23",
        agrees["step_gain", "sofism_fr"],
        f"""Our ε of {epsilon:g}, with which the cells give {here["step_gain", "sofism_fr"]:.2f}.
        With 1 they give {variants["ε = 1"]["step_gain", "sofism_fr"].mean():.2f}. The paper gives
        no ε, so this does not refute it, nor its total gain of 2.29.""",
        claimed=True,
    )

# %% [markdown]
# ## Why does ISM gain less than √2?
#
# The table shows that true shifts hardly change it. Two other things do, as a point shows. A finite
# array acts as a pinhole, and so already narrows the confocal image; under an endless one that
# would be as wide as the excitation. And the detection PSF is wider than the excitation, since the
# light is redder and each element has a size.


# %%
def point_gain(confocal="clsm", **changes):
    widths = sf.simulate.psf(**changes).sel(z=0, method="nearest").map(sf.measure.fwhm)
    return float(widths[confocal] / widths["ism"])


if study.simulated:
    alike = {"dye": {"emission_nm": 640}, "optics": {"element_um": 0.01}}
    points = {
        "as simulated": point_gain(),
        "with an endless array": point_gain("excitation"),
        "with an endless array and equal PSFs": point_gain("excitation", **alike),
    }
    print(pd.Series(points).round(2).to_string())

# %% [markdown]
# ## The numbers beside the paper's
#
# Each is a mean over the sections or the cells, with its standard error.

# %% jupyter={"source_hidden": true}
unit = images["shift"].attrs["units"]
ideal = sf.paper.widths(truth, sections).mean() if truth else {}
quantities = {"fwhm_nm": "FWHM", "step_gain": "Step gain", "total_gain": "Total gain"}
keys = [("fwhm_nm", "clsm"), *((key, name) for name in names[1:] for key in quantities)]
if "sofism_fr" in names:
    keys.append(("undershoot", "sofism_fr"))
for key, name in keys:
    quantity = f"{quantities.get(key, 'Undershoot')}, {sf.plot.TITLES[name]}"
    row = {"unit": {"fwhm_nm": unit, "undershoot": "%"}.get(key, "")}
    row["paper"] = None if row["unit"] == "pixels" else paper.get(key, {}).get(name)
    row["kind"] = "input" if name == "clsm" else "emergent"
    row["why"] = "It depends on ε, which the paper does not give." if name == "sofism_fr" else ""
    is_noise = "sofism" in name and images.attrs["verdict"] != "blinking"
    note = "With no blinking, this is the width of noise." if is_noise else ""
    note = note or study.picked
    found = {"error": error[key, name], "truth": ideal.get((key, name)), "note": note}
    study.add("tableS1", quantity, mean[key, name], **row, **found)
    if study.simulated:
        study.add_cells("tableS1", quantity, variants["as simulated"][key, name], **row)
if "psf_fwhm" in images.attrs:
    quantity = f"FWHM of the ISM PSF, from the {images.attrs['psf_source']}"
    study.add("figS6", quantity, images.attrs["psf_fwhm"], unit=unit)

# %% jupyter={"source_hidden": true}
if study.simulated:
    study.add(
        "tableS1",
        "Unpicked cells with a lone filament",
        variants["as simulated"]["fwhm_nm", "clsm"].count(),
    )
    for label, variant in list(variants.items())[1:]:
        for name in names[1:]:
            quantity = f"Total gain, {sf.plot.TITLES[name]}, {label}"
            study.add_cells("tableS1", quantity, variant["total_gain", name])
    why = (
        "The theory's √2 needs both: a finite array is a pinhole for CLSM, and detection is wider."
    )
    for label, gain in points.items():
        study.add("tableS1", f"Gain of ISM on a point, {label}", gain, why=why)
study.table()

# %% [markdown]
# ## Conclusion

# %%
elsewhere = ""
if study.simulated:
    elsewhere = f"""In {cells} unpicked cells, ISM gains {here["total_gain", "ism"]:.2f} over
    confocal and SOFISM {here["total_gain", "sofism"]:.2f}, where the paper has 1.32 and 1.86."""
study.conclude(narrows, f"In this scan each step changes the width: {gains}. {elsewhere}")
