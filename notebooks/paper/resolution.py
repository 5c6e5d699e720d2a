# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # How much narrower does each step make a microtubule?
#
# With Gaussian spots, reassignment, the correlation and Fourier reweighting can each gain √2.
# Across one microtubule, the paper's Fig. S6 and Table S1 measure 451 nm (CLSM), 342 nm (ISM), 242
# nm (SOFISM) and 197 nm (reweighted).
#
# Unless `input_path` names a scan, **the photons here are simulated**. The confocal width of a
# point is set from the paper's 451 nm. The three gains are not set.

# %% tags=["parameters"]
input_path = None  # a scan of your own: a file, a list of files or a folder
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
most_sections = 8
sections_nm = None  # type: list[list[float]]|None  each [y0, x0, y1, x1]; by default chosen
pixels = [64, 64]  # this and the next two apply to the simulation
power_uw = 5.0
repeats = 5
seed = 0
quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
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
    pixels, repeats = np.minimum(pixels, 48).tolist(), 1

acquisition = {"pixels": pixels, "power_uw": power_uw, "repeats": repeats}
scan = sf.paper.scan(input_path, options, "af647_cell", seed, **acquisition)
report = sf.paper.Report("resolution", output_dir, seed, scan)
scan

# %% [markdown]
# ## Four images from the same photons
#
# CLSM adds the detectors' images as they are, and ISM after moving each back by its shift. SOFISM
# does the same with the correlations of pairs.

# %%
data = sf.correlate(scan, settings)
shift = sf.imaging.measure_shifts(data, "paper")
delay_us = sf.paper.choose_delay(scan, data, shift)
images = sf.imaging.form_images(scan, data, shift, delay_us)
truth = sf.paper.noise_free(scan, data, images)  # None for your own files
print(*sf.summary(data), sep="\n")

# %% [markdown]
# Reweighting divides the image's spectrum by OTF² + ε. As in the paper, the OTF is that of a bead's
# ISM image; here the bead is simulated under the same optics. A smaller ε narrows any peak further,
# but digs a trench beside it, so a gain means little without its undershoot.

# %%
psf = sf.paper.ism_psf(scan, data, shift, seed)
if psf is not None:
    print(f"The ISM PSF is {psf.attrs['fwhm']:.3g} {shift.attrs['units']} wide.")
    for source in filter(None, (images, truth)):
        source["sofism_fr"] = sf.imaging.reweight(source["sofism"], psf, epsilon, form="paper")
names = [name for name in ("clsm", "ism", "sofism", "sofism_fr") if name in images]

# %% [markdown]
# ## Widths on several cross-sections
#
# One cross-section gives no error. So several are taken, wherever a narrow filament runs alone.
# They are chosen on CLSM and ISM only: a choice on SOFISM would pick the places where noise narrows
# it. Each width is at half of the peak above zero, with no background subtracted.

# %%
sections = [sf.paper.Section.between(ends, images["ism"]) for ends in sections_nm or ()]
sections = sections or sf.paper.lone_sections(images, most_sections)
if not sections:
    raise sf.InputError(f"{scan.name}: no narrow feature stands alone in it. Give sections_nm.")


def measured(source):
    """Return each section's width, gains and undershoot, in columns by quantity and image."""
    width, dip = (
        pd.DataFrame({name: [measure(one.of(source[name])) for one in sections] for name in names})
        for measure in (sf.measure.fwhm, sf.measure.undershoot)
    )
    gains = {
        "step_gain": width.shift(axis=1) / width,
        "total_gain": width.rdiv(width["clsm"], axis=0),
    }
    return pd.concat({"fwhm_nm": width, **gains, "undershoot": 100 * dip}, axis=1)


found = measured(images)
mean, error, ideal = found.mean(), found.sem(), truth and measured(truth).mean().to_dict()
found["fwhm_nm"].round(1)

# %%
paper, unit = sf.paper.published("tableS1"), shift.attrs["units"]
theory = {name: np.sqrt(2) ** number for number, name in enumerate(names)}

figure = plt.figure(figsize=(7.6, 5.3))
top, bottom = figure.add_gridspec(2, 1, height_ratios=[1, 1.15])
pictures = top.subgridspec(1, 4).subplots()
profiles, gains = bottom.subgridspec(1, 2, width_ratios=[1.25, 1]).subplots()
for axes, name in zip(pictures, ("clsm", "ism", "sofism", "sofism_fr"), strict=True):
    sf.paper.draw_image(axes, images, name, section=sections[0])
for section in sections[1:]:
    sf.paper.draw_section(pictures[1], section, ls="-", lw=0.5, alpha=0.6, marker="")
sf.paper.draw_profiles(profiles, images, sections[0], names)

places = np.arange(len(names))
gains.plot(places, theory.values(), "_", color="0.5", ms=18, mew=1.2, label="theory")
gains.plot(places - 0.1, [paper["total_gain"].get(name, 1) for name in names], "ks", label="paper")
gains.errorbar(
    places + 0.1, mean["total_gain"], error["total_gain"], fmt="C1o", capsize=2, label="here"
)
gains.set_xticks(places, [sf.plot.TITLES[name].replace(" ", "\n") for name in names])
gains.set(ylabel="Gain over CLSM", xlim=(-0.5, len(names) - 0.5))
gains.legend(loc="upper left", borderaxespad=1)
ringing = ""
if psf is not None:
    ringing = f"Reweighting (ε = {epsilon:g}) undershoots by {mean['undershoot'].iloc[-1]:.0f} %."
sf.plot.letters([*pictures, profiles, gains])
report.figure(
    figure,
    "figS6",
    f"""(a–d) Four images of one measurement; SOFISM is summed to {delay_us:g} µs. (e) Cross-section
    along the dashed line, from its dot. (f) Beyond the paper: mean gain and its standard error over
    the {len(sections)} sections marked in (b). {ringing} Verdict: {data.attrs["verdict"]}.""",
)

# %% [markdown]
# ## The numbers beside the paper's
#
# Each is a mean over the sections, with its standard error.

# %%
blinking = data.attrs["verdict"] == "blinking"
why = {
    "clsm": "A point is set to the paper's width. The filament, its neighbours and haze add to it.",
    "ism": "Shifts that come out too short (Fig. S2) keep it below the theory.",
    "sofism": "SOFISM also sheds the haze that widens CLSM and ISM, which adds to its gain.",
    "sofism_fr": "The paper gives no ε, on which this depends.",
}
wider = "It is widened as CLSM is, so compare the gains."
for name in names:
    title, caveat = sf.plot.TITLES[name], ""
    if name == "sofism_fr":
        caveat = f"With an undershoot of {mean['undershoot', name]:.0f} %."
    if "sofism" in name and not blinking:
        caveat += " With no blinking, this is the width of noise."
    rows = [("fwhm_nm", "FWHM", unit, "")]
    if name != "clsm":
        rows += [
            ("step_gain", "Step gain", "", f"Theory: {np.sqrt(2):.2f}."),
            ("total_gain", "Total gain", "", f"Theory: {theory[name]:.2f}."),
        ]
    if name == "sofism_fr":
        rows.append(("undershoot", "Undershoot", "%", ""))
    for key, quantity, its_unit, note in rows:
        report.add(
            "tableS1",
            f"{quantity}, {title}",
            mean[key, name],
            unit=its_unit,
            error=error[key, name],
            paper=paper.get(key, {}).get(name) if its_unit != "pixels" else None,
            truth=ideal and ideal[key, name],
            kind="input" if name == "clsm" else "emergent",
            note=f"{note} {caveat * (key != 'undershoot')}".strip(),
            why=wider if key == "fwhm_nm" and name in ("ism", "sofism") else why[name],
        )
if psf is not None:
    report.add(
        "figS6",
        f"FWHM of the ISM PSF, from the {psf.attrs['source']}",
        psf.attrs["fwhm"],
        unit=unit,
    )
steps = [(name, mean["step_gain", name], error["step_gain", name]) for name in names[1:]]
report.finding(
    "tableS1",
    "Each step narrows the filament",
    blinking and all(gain - 3 * spread > 1 for _, gain, spread in steps),
    ", ".join(
        f"{sf.plot.TITLES[name]} by {gain:.2f} ± {spread:.2f}" for name, gain, spread in steps
    )
    + f". {ringing}",
)
report.table()
