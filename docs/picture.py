"""Draw the README's pictures: python docs/picture.py."""

from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import sofism_lib as sf
from sofism_lib.optics.radial_psf import FWHM_PER_SIGMA

scan = sf.simulate.scan(centre_nm=(2200, -6000), pixels=(64, 72))
result = sf.reconstruct(scan)
sf.plot.use_style()
result["alone"] = sf.imaging.restore(result, correlations=False)["restored"]
titles = {
    "ism": "ISM",
    "sofism": "SOFISM",
    "alone": "Deconvolved: counts alone",
    "restored": "Deconvolved: with blinking",
}
figure, (*panels, last) = plt.subplots(1, 5, figsize=(11, 2.4))
for axes, (name, title) in zip(panels, titles.items(), strict=True):
    sf.plot.image(axes, result[name], title)
print("The deconvolved images correlate at", xr.corr(result["alone"], result["restored"]).item())
# Emitters fade with their depth as they do in the optics' own ISM image.
depth_nm = sf.measure.fwhm(sf.simulate.psf()["ism"].sel(x=0)) / FWHM_PER_SIGMA
sf.plot.image(last, sf.simulate.focal_plane(scan, depth_nm=depth_nm), "Ground truth")
sf.plot.stamp(figure)
picture = Path(__file__).with_name("images.png")
figure.savefig(picture, dpi=120, bbox_inches="tight", metadata={"Software": None})

# The sample of notebooks/kinetic_maps.py.
cell = {"kind": "cell", "size_um": 8, "filaments": 12, "unevenness": 0.3}
scan = sf.simulate.scan(
    "filament",
    pixels=(64, 64),
    optics={"ideal": True},
    sample=cell | {"seed": 0},
    dye={"times_us": 30, "on_fraction": 0.4},
    mixed_with=[{"sample": {"seed": 1}, "dye": {"times_us": 120}}],
)
result = sf.reconstruct(scan, restore=False)
dyes = sf.measure.unmix(sf.imaging.delay_images(scan, result), [30, 120])["amplitude"]
known = scan.truth
fwhm_nm = float(known["fwhm"].sel(psf="sofism"))
each = (replace(scan, truth=known.isel(emitter=known["dye"] == n)) for n in (0, 1))
truth = xr.concat([sf.simulate.focal_plane(one, fwhm_nm) for one in each], "component")
figure, panels = plt.subplots(1, 5, figsize=(11, 2.6))
sf.plot.image(panels[0], result["ism"], "Counts (ISM): one colour", cmap="gray")
found, true = ((pair / pair.quantile(0.995)).clip(0, 1) for pair in (dyes, truth))
overlays = {
    "Dye that blinks in 30 µs": found * [[[1]], [[0]]],
    "Dye that blinks in 120 µs": found * [[[0]], [[1]]],
    "Both": found,
    "Ground truth": true,
}
for axes, (title, (green, magenta)) in zip(panels[1:], overlays.items(), strict=True):
    sf.plot.image(axes, green, title).set_data(np.dstack([magenta, green, magenta]))
sf.plot.stamp(figure)
picture = picture.with_name("two_dyes.png")
figure.savefig(picture, dpi=120, bbox_inches="tight", metadata={"Software": None})
