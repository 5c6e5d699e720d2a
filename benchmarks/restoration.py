"""How close each image comes to the sample: python benchmarks/restoration.py CACHE [PYTHON].

CACHE is a folder for the simulated results, so that a second run only restores them again. PYTHON
is the interpreter of an environment with s2ism 0.2.0, which is GPL and so no dependency of ours.
"""

import logging
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import sofism_lib as sf

SEEDS = range(1, 11)  # the method was developed on seeds from 101 on
OPTICS = {"model": "diffraction", "ideal": True, "spherical_nm": 30}
# The filaments out of focus, and the dye's brightness in kHz per µW.
KINDS = {"thin": (0, 20), "dim": (0, 4), "hazy": (120, 20)}
DEPTHS_NM = [0, 450, 650, 900]  # all that hold emitters
PSF_PIXELS = 41


def simulated(kind: str, seed: int, file: Path) -> xr.Dataset:
    """Return one repeat's result, with the truth and with reweighted SOFISM of two repeats."""
    if not file.exists():
        haze, brightness = KINDS[kind]
        recipe = sf.simulate.recipe(
            "af647_cell",
            sample=sf.simulate.layered_sample(seed, haze),
            optics=OPTICS,
            dye={"brightness_khz_per_uw": brightness, "bleach_per_s": 0},
            pixels=(43, 47),
            dwell_ms=20,
            repeats=2,
        )
        scan = sf.simulate.scan(recipe, seed=seed)
        result = sf.reconstruct(scan.first_repeat(), restore=False)
        result["twice"] = sf.reconstruct(scan, restore=False)["sofism_fr"]
        result["truth"] = sf.simulate.focal_plane(scan)
        result["efficiency"] = scan.truth["efficiency"]
        result.assign_attrs(true_fwhm=float(scan.truth["fwhm"].sel(psf="ism"))).to_netcdf(file)
    return xr.load_dataset(file)


def s2ism_error(python: str, result: xr.Dataset, psfs: xr.DataArray, file: Path) -> float:
    """Return the least error of s2ISM over its settings, which only the truth can pick."""
    if not file.exists():
        used = result["used"].values
        true = (psfs * result["efficiency"]).isel(detector=used)
        given = file.with_suffix(".npz")
        np.savez(given, counts=result["counts"].values[used], psfs=true.values)
        script = Path(__file__).with_name("restoration_peer.py")
        subprocess.run([python, script, given, file], check=True, capture_output=True)
    truth = result["truth"]
    return min(sf.measure.image_error(truth.copy(data=image), truth) for image in np.load(file))


def main(cache: Path, python: str = "") -> None:
    cache.mkdir(exist_ok=True)
    psfs = sf.simulate.element_psfs(optics=OPTICS, z_nm=DEPTHS_NM, size=PSF_PIXELS)
    rows = {}
    for seed in SEEDS:
        for kind, (haze, _) in KINDS.items():
            result = simulated(kind, seed, cache / f"{kind}_{seed}.nc")
            images = {name: result[name] for name in ("ism", "sofism", "sofism_fr", "twice")}
            images["counts alone"] = sf.imaging.restore(result, correlations=False)["restored"]
            images["restored"] = sf.imaging.restore(result)["restored"]
            row = {name: sf.measure.image_error(images[name], result["truth"]) for name in images}
            if python:
                planes = psfs if haze else psfs.isel(z=[0, 2])
                row["s2ISM"] = s2ism_error(python, result, planes, cache / f"{kind}_{seed}.npy")
                row["restored / s2ISM"] = row["restored"] / row["s2ISM"]
            row["million photons"] = float(result["clsm"].sum()) / 1e6
            row["PSF / true"] = images["restored"].psf_fwhm / result.true_fwhm
            rows[kind, seed] = row
    table = pd.DataFrame(rows).T.sort_index()
    print(table.round(3).to_string(), end="\n\n")
    print(table.groupby(level=0).agg(["mean", "min", "max"]).T.round(3).to_string())


if __name__ == "__main__":
    logging.getLogger("sofism_lib").setLevel(logging.ERROR)
    main(Path(sys.argv[1]), *sys.argv[2:])
