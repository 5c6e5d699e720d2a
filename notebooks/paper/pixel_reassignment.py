# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Can the shifts be measured on the sample itself?
#
# Each detector looks at the spot from its own side, so its image is shifted. The paper's Fig. S2
# measures each shift with no calibration: it correlates the detector's gradient image with the
# central one's, refines the peak to 0.01 pixel, and moves the image back. It gives no numbers.
#
# Unless `input_path` names a scan, **the photons here are simulated**. The true shifts are then
# known, so this can also ask how near the method comes to them.

# %% tags=["parameters"]
detector = None  # type: int|None  the one in panels a to c; by default an outer one
inset_px = None  # type: tuple[int,int]|None  row and column; by default on a lone filament
pixels = [64, 64]
power_uw = 3.0
repeats = 5
gate_ns = None  # type: float|None  10 in the paper; 0 is off
cells = 12  # how many unpicked cells to try the method on
sample_seed = 329  # draws the cell; this one was picked for what it shows
seed = 0  # draws the photons

input_path = None  # a scan of your own, or a stack of detector images
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}

quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
import numpy as np

import sofism_lib as sf

if quick:
    pixels, repeats, cells = np.minimum(pixels, 48).tolist(), 1, min(cells, 2)
study = sf.paper.Study("pixel_reassignment", globals())
study.figure(
    sf.plot.microscope(),
    "fig1",
    """The paper's microscope, drawn from its text. The fluorescence goes back over the scanning
    mirrors, and an array of 23 single-photon detectors stands where the pinhole would be.""",
    drawing=True,
)

# %% [markdown]
# ## One image for each detector
#
# The shifts need only the counts. The corners of the array get little light, and a hot pixel
# counts without any, so both are left out.

# %%
scan = study.scan()
if min(scan.shape) < 8:
    raise sf.InputError(f"{scan.name}: shifts need an image. Give a scan of 8 × 8 pixels or more.")
data = (sf.correlate if scan.images is None else sf.reconstruct)(scan, study.settings)
used, step = data["used"].values, np.array(scan.step_nm or (1, 1))
shift = sf.imaging.measure_shifts(data, "paper")
shift_px = shift / step

shown = detector
if shown is None:
    farthest = int((shift_px[used] ** 2).sum("axis").idxmax())
    shown = 19 if 19 in data["detector"][used] else farthest  # on the rim of the paper's array
if shown not in scan.layout.ids:
    raise sf.InputError(f"There is no detector {shown}. Choose from {scan.layout.ids}.")
print(f"Detector {shown}, in pixels along y and x:", shift_px.sel(detector=shown).values.round(2))

# %% [markdown]
# ## The peak, and its refinement
#
# Gradient images depend on where the edges lie, and not on how bright a detector is. Their
# correlation is first taken at whole pixels. It is a sum of waves, so it can then be taken at any
# lag near its peak.

# %%
reach = min(10, min(scan.shape) // 2 - 1)
lags = np.arange(-reach, reach + 1)
whole = sf.imaging.gradient_correlation(data, shown, lags, lags)
top = whole[whole.argmax(...)]
near, fine = (
    sf.imaging.gradient_correlation(
        data, shown, top["lag_y"].item() + box, top["lag_x"].item() + box
    )
    for box in (np.arange(-2, 3), np.linspace(-2, 2, 401))
)

# %% [markdown]
# After reassignment a feature should lie at the same place in every detector's image. As a check,
# the shifts are also measured in the library's robust way, which aligns all images with each other
# and leans on the array's lattice.

# %%
moved = sf.imaging.reassign(data, shift)
images = data.assign(moved=moved, clsm=data["counts"][used].sum("detector"))
images["ism"] = moved[used].sum("detector")
robust = sf.imaging.measure_shifts(data, "robust")
against, reference = ("true", scan.truth["shift"]) if study.simulated else ("robust", robust)
methods = {"paper's method": shift} | ({"robust method": robust} if study.simulated else {})
study.figure(
    sf.paper.figures.reassignment(
        images, (whole, near, fine), {against: reference} | methods, inset_px
    ),
    "figS2",
    f"""(a) Correlation of detector {shown}'s gradient image with the centre's; the arrow is the
    shift in whole pixels. (b) The box of ±2 pixels. (c) The same in fine steps; the green arrow is
    the correction. (d) The confocal image, and its boxed region as each detector sees it, before
    and after reassignment. Each tile has its own scale; grey ones are left out. (e, f) Beyond the
    paper: all shifts against the {against} ones. The paper's method shortens them along the
    filaments, even without noise. The robust method is this library's default, which aligns each
    image with all others and leans on the lattice. {study.picked}""",
)

# %% [markdown]
# ## How near does it come?
#
# A filament that is shifted along itself looks nearly the same, so the peak is broad that way, and
# the paper's window can pull it towards zero. So split the error into its parts along and across
# the direction in which most filaments run, here and in cells that nobody picked.

# %%
errors = {label: sf.paper.shift_errors(images, one, reference) for label, one in methods.items()}
own = errors["paper's method"]
print(f"Here it is off by {own['along']:.2f} pixels along them, and {own['across']:.2f} across.")

if study.simulated:
    others = study.over_cells(
        lambda one: sf.paper.shift_errors(one, one["shift"], one["true_shift"])
    )
    distance = others["distance"]
    study.finding(
        "figS2",
        "The sample itself gives the shifts",
        distance.median() < 0.5,
        f"""In {cells} unpicked cells they are off by a median of {distance.median():.2f} pixels,
        and under 0.5 counts as holding. The worst is off by {distance.max():.2f}. The pictured cell
        is off by {own["along"]:.2f} along its filaments, and by {own["across"]:.2f} across
        them. The estimator is biased: in the cells, its shifts have {others["size"].mean():.0f} %
        of the true size.""",
        claimed=True,
    )

# %% [markdown]
# ## The numbers
#
# The paper gives none. "Truth" is what its estimator finds on images without noise, so a
# difference between that and the true parallax is the estimator's bias.

# %% jupyter={"source_hidden": true}
truth = sf.paper.noise_free(scan, data)  # None for your own files
for axis, step_along in zip("yx", step, strict=True):
    place = {"detector": shown, "axis": axis}
    name, known = (
        f"Shift of detector {shown} along {axis}",
        truth and truth["shift"].sel(place) / step_along,
    )
    study.add("figS2", name, shift_px.sel(place), unit="pixels", truth=known)
quantities = {
    "size": (f"Size against the {against} shifts", "%"),
    "distance": (f"Rms distance from the {against} shifts", "pixels"),
    "along": ("Rms error along the filaments", "pixels"),
    "across": ("Rms error across the filaments", "pixels"),
}
ideal = (
    {"paper's method": sf.paper.shift_errors(images, truth["shift"], reference)} if truth else {}
)
for key, (name, unit) in quantities.items():
    for label, found in errors.items():
        study.add(
            "figS2", f"{name}, {label}", found[key], unit=unit, truth=ideal.get(label, {}).get(key)
        )
    if study.simulated:
        study.add_cells("figS2", f"{name}, paper's method", others[key], unit=unit)
if study.simulated:
    study.add("figS2", "Median of that distance, unpicked cells", distance.median(), unit="pixels")
study.table()

# %% [markdown]
# ## Conclusion

# %%
typical = distance.median() if study.simulated else own["distance"]
elsewhere = f"In unpicked cells the median is {typical:.2f} pixels." if study.simulated else ""
study.conclude(
    typical < 0.5,
    f"""In this scan the paper's shifts have {own["size"]:.0f} % of the {against} ones' size, and
    lie {own["distance"]:.2f} pixels from them. {elsewhere} Under half a pixel counts as found.""",
)
