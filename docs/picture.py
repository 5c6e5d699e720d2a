"""Draw the README's picture: python docs/picture.py."""

from pathlib import Path

import matplotlib.pyplot as plt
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
