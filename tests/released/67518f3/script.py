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

stored = xr.load_dataset(here / "result.nc")
sf.save(stored, out / "again")
shift = sf.imaging.measure_shifts(stored, "paper")
images = sf.imaging.form_images(scan, stored, shift, stored.max_delay_us)
sharp = sf.imaging.reweight(stored.sofism, stored.psf, stored.epsilon, "paper")
reused = sf.reconstruct(scan, shifts_from=out / "again")
profile = sf.measure.cross_section(stored.ism, (225, 0), (225, 650), width=100)

report = sf.runner.Report("script", out, seed=3, simulated=True)
numbers = {
    "significance": sf.measure.judge(stored)["significance"],
    "repeats": sf.measure.repeats_needed(stored, 20),
    "time": sf.fit_decay(stored, 1, resamples=0).times_us[0],
    "best delay": sf.measure.stability(scan, stored, shift).best_delay[0],
    "SOFISM": images.sofism.sum(),
    "reweighted": sharp.max(),
    "with stored shifts": reused.ism.max(),
    "width": sf.measure.fwhm(profile),
    "expected": sf.simulate.expected(here / "recipe.toml", like=stored).sofism.sum(),
}
for quantity, value in numbers.items():
    report.add("mine", quantity, float(value))
report.table()
print(*sf.summary(stored), sep="\n")
