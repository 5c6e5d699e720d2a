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
input_path = None  # a scan of your own, or a stack of detector images
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}
gate_ns = None  # type: float|None  10 in the paper; 0 is off
detector = None  # type: int|None  the one in panels a to c; by default an outer one
inset_px = None  # type: tuple[int,int]|None  row and column; by default on a lone filament
pixels = [64, 64]  # this and the next two apply to the simulation
power_uw = 3.0
repeats = 5
seed = 0
quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
import matplotlib.pyplot as plt
import numpy as np

import sofism_lib as sf

sf.plot.use_style()
options = {"step_nm": step_nm, "dwell_ms": dwell_ms, "clock_mhz": clock_mhz} | read_options
if quick:
    pixels, repeats = np.minimum(pixels, 48).tolist(), 1

acquisition = {"pixels": pixels, "power_uw": power_uw, "repeats": repeats}
scan = sf.paper.scan(input_path, options, "af647_cell", seed, **acquisition)
if min(scan.shape) < 8:
    raise sf.InputError(f"{scan.name}: shifts need an image. Give a scan of 8 × 8 pixels or more.")
report = sf.paper.Report("pixel_reassignment", output_dir, seed, scan)
scan

# %% [markdown]
# ## One image for each detector
#
# The shifts need only the counts. The corners of the array get little light, and a hot pixel
# counts without any, so both are left out.

# %%
count = sf.correlate if scan.images is None else sf.reconstruct
data = count(scan, sf.paper.settings(gate_ns=gate_ns))
used, step = data["used"].values, np.array(scan.step_nm or (1, 1))
shift = sf.imaging.measure_shifts(data, "paper")
shift_px = shift / step

# %% [markdown]
# ## The peak, and its refinement
#
# Gradient images depend on where the edges lie, and not on how bright a detector is. Their
# correlation is first taken at whole pixels. It is a sum of waves, so it can then be taken at any
# lag near its peak.

# %%
if detector is None:
    # Of the far-shifted detectors, take the one that the refinement moves most.
    length, rest = (
        (part[used] ** 2).sum("axis") for part in (shift_px, shift_px - shift_px.round())
    )
    detector = int(rest.where(length >= length.max() / 2).idxmax())
if detector not in scan.layout.ids:
    raise sf.InputError(f"There is no detector {detector}. Choose from {scan.layout.ids}.")


def peak(surface):
    top = surface[surface.argmax(...)]
    return np.array([top["lag_y"], top["lag_x"]])


reach = min(10, min(scan.shape) // 2 - 1)
lags = np.arange(-reach, reach + 1)
whole = sf.imaging.gradient_correlation(data, detector, lags, lags)
rough = peak(whole)
near = sf.imaging.gradient_correlation(data, detector, *(rough[:, None] + np.arange(-2, 3)))
fine = sf.imaging.gradient_correlation(data, detector, *(rough[:, None] + np.linspace(-2, 2, 401)))
print(f"Detector {detector}: whole pixels {rough}, refined {peak(fine).round(2)}")

# %% [markdown]
# ## Move the images back
#
# After reassignment a feature should lie at the same place in every detector's image. As a check
# beyond the paper, the shifts are also measured in the library's robust way, which aligns all
# images with each other and leans on the array's lattice.

# %%
moved = sf.imaging.reassign(data, shift)
clsm = data["counts"][used].sum("detector")
robust = sf.imaging.measure_shifts(data, "robust")
truth = sf.paper.noise_free(scan, data)  # None for your own files

if inset_px is None:
    lone = sf.paper.lone_sections(data.assign(clsm=clsm, ism=moved[used].sum("detector")), 1)
    brightest = np.unravel_index(clsm.values.argmax(), scan.shape)
    inset_px = np.rint((lone[0].start + lone[0].end) / 2 / step).astype(int) if lone else brightest
half = min(9, min(scan.shape) // 2 - 1)
middle = np.clip(inset_px, half, np.subtract(scan.shape, half + 1))
inset = {axis: slice(n - half, n + half + 1) for axis, n in zip("yx", middle, strict=True)}

# %%
figure = plt.figure(figsize=(7.6, 7.6))
rows = figure.add_gridspec(3, 1, height_ratios=[1, 1.1, 1])
surfaces, pictures = rows[0].subgridspec(1, 3).subplots(), rows[1].subgridspec(1, 3).subplots()
titles = (
    f"Detector {detector}",
    "Whole pixels",
    "Steps of 0.01 pixel",
)
for axes, surface, title in zip(surfaces, (whole, near, fine), titles, strict=True):
    shown = axes.pcolormesh(surface["lag_x"], surface["lag_y"], surface, rasterized=True)
    axes.set(xlabel="Lag along x (pixels)", title=title, aspect="equal")
    axes.invert_yaxis()
    axes.locator_params(integer=True, nbins=5)
    bar = figure.colorbar(shown, axes.inset_axes((1.03, 0, 0.05, 1)))
    bar.ax.tick_params(labelsize=7)
    bar.ax.locator_params(nbins=4)
bar.set_label("Correlation coefficient")
surfaces[0].set_ylabel("Lag along y (pixels)")
for axes, start, end, colour in (
    (surfaces[0], np.zeros(2), rough, "c"),
    (surfaces[2], rough, peak(fine), "g"),
):
    arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 7}
    axes.annotate("", end[::-1], start[::-1], arrowprops=arrow)
surfaces[0].add_patch(plt.Rectangle(rough[::-1] - 2.5, 5, 5, fill=False, color="c"))
for axes in surfaces[1:]:
    axes.plot(*rough[::-1], "c.")
levels = np.quantile(fine, [0.7, 0.9, 0.99])
surfaces[2].contour(
    fine["lag_x"], fine["lag_y"], fine, np.unique(levels), colors="0.4", linewidths=0.4
)

sf.paper.draw_image(pictures[0], data.assign(clsm=clsm), "clsm")
corner, size = (middle - half - 0.5) * step, (2 * half + 1) * step
pictures[0].add_patch(plt.Rectangle(corner[::-1], *size[::-1], fill=False, color="cyan"))
for axes, images, title in ((pictures[1], data["counts"], "Before"), (pictures[2], moved, "After")):
    sf.paper.mosaic(axes, images[inset], data["used"])
    axes.set_title(f"{title} reassignment")

places, lengths = rows[2].subgridspec(1, 2, width_ratios=[1.25, 1]).subplots()
reference, against = (scan.truth["shift"], "true") if truth else (robust, "robust")
ways = [(reference, against, "k+"), (shift, "paper's method", "C1o")]
ways += [(robust, "robust method", "C0.")] if truth else []
unit = shift.attrs["units"]
for values, label, look in ways:
    y, x = values.values[used].T
    places.plot(x, y, look, label=label, ms=6 if look == "k+" else 3.5)
    if label != against:
        lengths.plot(np.hypot(*reference.values[used].T), np.hypot(y, x), look)
places.set(xlabel=f"Shift along x ({unit})", ylabel=f"Shift along y ({unit})", aspect="equal")
places.invert_yaxis()
places.legend(loc="center left", bbox_to_anchor=(1, 0.5), handletextpad=0.1, borderaxespad=0)
lengths.axline((0, 0), slope=1, color="0.6", lw=0.8, zorder=0)
lengths.set(xlabel=f"Length of the {against} shift ({unit})", ylabel=f"Length found ({unit})")
sf.plot.letters([*surfaces, pictures[0], places, lengths])
report.figure(
    figure,
    "figS2",
    f"""(a) Correlation of an outer detector's gradient image with the centre's; the arrow is the
    shift in whole pixels. (b) The box of ±2 pixels. (c) The same in fine steps; the green arrow is
    the correction. (d) The confocal image, and its boxed region as each detector sees it, before
    and after reassignment. Each tile has its own scale; grey ones are left out. (e, f) Beyond the
    paper: all shifts against the {against} ones.""",
)

# %% [markdown]
# ## The numbers
#
# The paper gives none. "Truth" is what its estimator finds on images without noise, so a
# difference between that and the true parallax is the estimator's bias.


# %%
def compared(found):
    """Return the shifts' scale against the reference in %, and their distance from it in pixels."""
    own, other = (values.values[used] / step for values in (found, reference))
    return 100 * (own * other).sum() / (other**2).sum(), np.sqrt(((own - other) ** 2).sum(1).mean())


for axis, along in zip("yx", step, strict=True):
    place = {"detector": detector, "axis": axis}
    known = truth and truth["shift"].sel(place) / along
    report.add(
        "figS2",
        f"Shift of detector {detector} along {axis}",
        shift_px.sel(place),
        unit="pixels",
        truth=known,
    )
biased = "The fixed window pulls shifts towards zero, most of all where filaments run one way."
for values, label, _ in ways[1:]:
    ideal = compared(truth["shift"]) if truth and values is shift else (None, None)
    (scale, miss), why = compared(values), biased * (values is shift)
    report.add(
        "figS2",
        f"Size against the {against} shifts, {label}",
        scale,
        unit="%",
        truth=ideal[0],
        why=why,
    )
    report.add(
        "figS2",
        f"Rms distance from the {against} shifts, {label}",
        miss,
        unit="pixels",
        truth=ideal[1],
    )
report.table()
