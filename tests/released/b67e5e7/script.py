"""A user's script. It simulates their recipe, analyses it by their scan.toml, and goes on from
their stored result. It takes a folder to write to.
"""

import shutil
import sys
from pathlib import Path

import xarray as xr

import sofism_lib as sf

here, out = Path(__file__).parent, Path(sys.argv[1])

folder = sf.simulate.write(out / "scan", here / "recipe.toml", seed=3)
shutil.copy(here / "scan.toml", folder)
scan = sf.read(folder)
sf.save(sf.reconstruct(scan), out)
table = sf.batch([folder], out / "day", restore=False, max_delay_us=100)

stored = xr.load_dataset(here / "result.nc")
sf.save(stored, out / "again")
restored = sf.imaging.restore(stored.drop_vars(["restored", "restored_error"]))
plain = sf.reference.reconstruct(scan.part("2-9", "3-12", "0-0"), [6, 7, 10, 11, 12], 300, 20)
swept = sf.reconstruct(sf.simulate.scan("commercial_confocal", pixels=(12, 20), repeats=40))

parameters = {"input_path": str(folder), "seed": 3, "output_dir": out, "epsilon": 0.5}
parameters |= {"psf_fwhm_nm": 300, "max_delay_us": 100}
study = sf.paper.Study("script", parameters)
images, _ = study.analyse(study.scan())
section = sf.paper.Section.between([25, 525, 525, 225], images.ism)
numbers = {
    "restored": restored.restored.max(),
    "reference": plain.sofism.sum(),
    "continuous scan": swept.sofism.sum(),
    "SNR in the batch": table["snr"][0],
    "PSF": sf.imaging.measure_psf(stored, stored["shift"]).fwhm,
    "reweighted": images.sofism_fr.max(),
    "width": sf.paper.widths(images, [section])["fwhm_nm", "sofism"][0],
    "signal": sf.paper.early_signal(images, 100).value,
    "time": sf.paper.fit(images, components=1, resamples=0).found.times_us[0],
}
for quantity, value in numbers.items():
    study.add("mine", quantity, float(value))
study.table()
