# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Does it work with other dyes?
#
# The paper's Fig. 5 images microtubules labelled with CF568 and with AF555, at 532 nm. Each gets
# its own maximum delay from S_pair: 92.5 and 140 µs. Both give a SOFISM image, and CF568's is
# noisier.
#
# Unless `input_path` names scans, **the photons here are simulated**. The paper gives no kinetics
# for these dyes, so their brightness and blinking are assumed. That both work, and that CF568 is
# noisier, are therefore inputs. Only your own scans can tell whether a real dye works.

# %% tags=["parameters"]
input_path = None  # a scan of your own, or several as {"dye": path, ...}
bead_path = None  # a bead's scan, for the reweighting
psf_fwhm_nm = None  # type: float|None  or the width of the ISM PSF
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}
bin_us = None  # type: float|None  2.5 in the paper
gate_ns = None  # type: float|None  10 in the paper; 0 is off
highpass_hz = None  # type: float|None  250 in the paper; 0 is off
max_delay_us = None  # type: float|None  by default each dye's optimum of S_pair
epsilon = 0.3  # of the reweighting; the paper gives none
section_nm = None  # type: list[float]|None  [y0, x0, y1, x1]; by default chosen for each dye
pixels = [64, 64]  # this and the next apply to the simulation
repeats = 4
seed = 0
quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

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
    pixels, repeats = np.minimum(pixels, 36).tolist(), 1

paper = sf.paper.published("fig5")["best_delay_us"]
own = sf.paper.scans(input_path, options) if input_path else {}

# %% [markdown]
# ## The same steps for each dye
#
# Each dye blinks at its own pace, so each gets its own maximum delay. The shifts and the PSF are
# measured afresh too, since they depend on the wavelength.

# %%
results, truths = {}, {}
for number, dye in enumerate(own or paper):
    recipe, size = f"{dye.lower()}_cell", {"pixels": pixels, "repeats": repeats}
    scan = own.get(dye) or sf.paper.scan(None, options, recipe, 100 * seed + number, **size)
    data = sf.correlate(scan, settings)
    shift = sf.imaging.measure_shifts(data, "paper")
    delay_us = sf.paper.choose_delay(scan, data, shift)
    images = sf.imaging.form_images(scan, data, shift, delay_us)
    truth = sf.paper.noise_free(scan, data, images)  # None for your own files
    if (psf := sf.paper.ism_psf(scan, data, shift, seed)) is not None:
        sharpen = partial(sf.imaging.reweight, psf=psf, epsilon=epsilon, form="paper")
        images["sofism_fr_stretches"] = sharpen(images["sofism_stretches"])
        for source in filter(None, (images, truth)):
            source["sofism_fr"] = sharpen(source["sofism"])
    results[dye] = data.assign(images).assign_attrs(max_delay_us=delay_us)
    truths[dye] = truth
    report = sf.paper.Report("other_dyes", output_dir, seed, scan)
    del scan  # makes room for the next one's photons

# %% [markdown]
# ## Cross-sections and noise
#
# The line across two close features is chosen on ISM alone, so that noise in SOFISM cannot draw it.
# The signal-to-noise ratio is the image's mean over its standard error, on the features of ISM.

# %%
sections = {dye: sf.paper.pair_section(result, section_nm) for dye, result in results.items()}
verdicts = {dye: sf.measure.judge(result) for dye, result in results.items()}
pd.DataFrame(verdicts)

# %%
figure, panels = plt.subplots(
    len(results),
    4,
    figsize=(8.8, 0.2 + 2.5 * len(results)),
    squeeze=False,
    width_ratios=[1, 1, 1, 1.3],
)
names = ["ism", "sofism", "sofism_fr"]
for row, (dye, result) in zip(panels, results.items(), strict=True):
    for axes, name in zip(row, names, strict=False):
        sf.paper.draw_image(axes, result, name, section=sections[dye])
    row[0].set_ylabel(sf.plot.plain(dye), fontweight="bold", size=10)
    sf.paper.draw_profiles(row[3], result, sections[dye], names)
sf.plot.letters(panels.ravel())
each = "; ".join(
    f"{dye}, {result.attrs['max_delay_us']:g} µs ({verdicts[dye]['verdict']})"
    for dye, result in results.items()
)
report.figure(
    figure,
    "fig5",
    f"""ISM, SOFISM and Fourier-reweighted SOFISM (ε = {epsilon:g}) for each dye, and the
    cross-section along the dashed line, from its dot. Maximum delays: {each}.""",
)

# %% [markdown]
# ## The numbers beside the paper's

# %%
for dye, result in results.items():
    delay_us, why = result.attrs["max_delay_us"], "It follows from kinetics that are assumed."
    report.add("fig5", f"Maximum delay, {dye}", delay_us, unit="µs", paper=paper.get(dye), why=why)
    note = f"Verdict: {verdicts[dye]['verdict']}."
    report.add(
        "fig5", f"Signal-to-noise ratio, {dye}", verdicts[dye]["snr"], kind="input", note=note
    )
    report.add_dips("fig5", sf.paper.dips(result, sections[dye], truths[dye]), dye)
if {"CF568", "AF555"} <= set(results):
    low, high = (verdicts[dye]["snr"] for dye in ("CF568", "AF555"))
    evidence = f"signal-to-noise ratios of {low:.1f} and {high:.1f}"
    report.finding("fig5", "CF568 is noisier than AF555", low < high, evidence, kind="input")
report.table()
