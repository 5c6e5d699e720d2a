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
repeats = 4
pixels = [64, 64]
epsilon = 0.3  # of the reweighting; the paper gives none
max_delay_us = None  # type: float|None  by default each dye's optimum of S_pair
bin_us = None  # type: float|None  2.5 in the paper
gate_ns = None  # type: float|None  10 in the paper; 0 is off
highpass_hz = None  # type: float|None  250 in the paper; 0 is off
section_nm = None  # type: list[float]|None  [y0, x0, y1, x1]; by default chosen for each dye
sample_seed = 329  # draws the cell; this one was picked for what it shows
seed = 0  # draws the photons

input_path = None  # a scan of your own, or several as {"dye": path, ...}
bead_path = None  # a bead's scan, for the reweighting
psf_fwhm_nm = None  # type: float|None  or the width of the ISM PSF
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}

quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
import numpy as np
import pandas as pd

import sofism_lib as sf

if quick:
    pixels, repeats = np.minimum(pixels, 36).tolist(), 1
study = sf.paper.Study("other_dyes", globals())
paper = sf.paper.published("fig5")["best_delay_us"]
scans = study.own_scans() or {
    dye: study.scan(f"{dye.lower()}_cell", seed=100 * seed + number)
    for number, dye in enumerate(paper)
}

# %% [markdown]
# ## The same steps for each dye
#
# The steps are those of `cell_sofism`. Each dye blinks at its own pace, so each gets its own
# maximum delay. The shifts and the PSF are measured afresh too, since they depend on the
# wavelength. The line across two close features is chosen on ISM alone, so that noise in SOFISM
# cannot draw it.

# %%
analysed = sf.paper.for_each(study.analyse, scans)
results = {dye: result for dye, (result, _) in analysed.items()}
sections = {dye: sf.paper.pair_section(result, section_nm) for dye, result in results.items()}
delays = ", ".join(f"{one.attrs['max_delay_us']:g} µs for {dye}" for dye, one in results.items())
assumed = "The paper has 92.5 and 140 µs; the delay follows the blinking times, which are assumed."
study.figure(
    sf.paper.figures.dyes(results, sections),
    "fig5",
    f"""ISM, SOFISM and Fourier-reweighted SOFISM (ε = {epsilon:g}) for each dye, and the
    cross-section along the dashed line, from its dot, with bands of two standard errors. The
    maximum delay is {delays}. {assumed if study.simulated else ""} {study.picked}""",
)

# %% [markdown]
# A wiggle that stays inside its band is noise, however much it looks like a peak.
#
# ## How noisy is each?
#
# The signal-to-noise ratio is the image's mean over its standard error, on the features of ISM.

# %%
verdicts = pd.DataFrame({dye: sf.measure.judge(result) for dye, result in results.items()}).T
snr = verdicts["snr"]
works = (verdicts["verdict"] == "blinking") & (snr > 1)
verdicts[["verdict", "snr"]]

# %%
if {"CF568", "AF555"} <= set(results):
    ratios = f"The signal-to-noise ratios are {snr['CF568']:.1f} and {snr['AF555']:.1f}."
    grounds = "Assumed brightness and blinking. " if study.simulated else ""
    both, noisier = works["CF568"] and works["AF555"], snr["CF568"] < snr["AF555"]
    how = {"kind": "input", "claimed": True}
    study.finding("fig5", "CF568 and AF555 give SOFISM images too", both, grounds + ratios, **how)
    study.finding("fig5", "CF568 is noisier than AF555", noisier, grounds + ratios, **how)

# %% [markdown]
# ## The numbers beside the paper's

# %% jupyter={"source_hidden": true}
for dye, (result, truth) in analysed.items():
    delay_us, why = result.attrs["max_delay_us"], "It follows from kinetics that are assumed."
    study.add("fig5", f"Maximum delay, {dye}", delay_us, unit="µs", paper=paper.get(dye), why=why)
    note = f"Verdict: {verdicts['verdict'][dye]}."
    study.add("fig5", f"Signal-to-noise ratio, {dye}", snr[dye], kind="input", note=note)
    study.add_dips("fig5", sf.paper.dips(result, sections[dye], truth), dye)
study.table()

# %% [markdown]
# ## Conclusion

# %%
each = [
    f"{dye} gives {'an' if works[dye] else 'no'} image (signal to noise {snr[dye]:.1f})."
    for dye in results
]
study.conclude(works.all(), f"{' '.join(each)} The maximum delay is {delays}.")
