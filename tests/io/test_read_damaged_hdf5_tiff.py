"""Damaged HDF5 and TIFF files give a scan or a clear error, and never a crash or a hang."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from lab_files import dwells_of, point, take, write, write_brighteyes, write_photon_hdf5
from test_read_properties import mutate

from sofism_lib import InputError, read

ODD_VALUES = [0, -1, 2, 1e-300, 1e300, 2**62, np.nan, np.inf, b"", b"x", [], [1, 2], np.eye(3), 1j]


def hdf5_files(folder):
    counts = np.random.default_rng(0).poisson(0.3, (2, 1, 3, 4, 5, 25))
    driven = {"CalibrationFactors(V/step)": [0.003, 0.002, 0], "calib_x": 10, "Cx": 100}
    at_a_point = write_photon_hdf5(folder / "point", point(detectors=2))
    with h5py.File(at_a_point, "r+") as root:
        root["setup/detectors/id"], root["setup/num_pixels"] = [0, 1], 2
        root["setup/detectors/tcspc_unit"] = [25e-12, 25e-12]
    return [
        write_brighteyes(folder / "older", counts, **driven),
        write_brighteyes(folder / "newer", counts, newer=True, order=(5, 0, 1, 3, 2, 4)),
        write_photon_hdf5(folder / "scan", take((3, 4), 1, photons=6), roles_stated=True),
        at_a_point,
    ]


def tiff_files(folder):
    stack = np.random.default_rng(0).poisson(9, (7, 16, 16)).astype(np.uint16)
    forms = {
        "imagej": {"imagej": True, "resolution": (20, 20), "metadata": {"unit": "um"}},
        "ome": {"ome": True, "metadata": {"axes": "CYX", "PhysicalSizeX": 1, "PhysicalSizeY": 1}},
        "lzw": {"compression": "lzw", "predictor": True, "metadata": None},
        "tiled": {"bigtiff": True, "tile": (16, 16), "compression": "zlib"},
    }
    for name, form in forms.items():
        tifffile.imwrite(folder / name, stack, **form)
        yield folder / name


def spoil_bytes(path, rng):
    write(path, mutate(path.read_bytes(), rng))


def spoil_a_value(path, rng):
    """Leave the file sound as HDF5, but drop one dataset or attribute, or give it an odd value."""
    with h5py.File(path, "r+") as root:
        names = []
        root.visit(names.append)
        places = [(root, name) for name in names]
        places += [(root[name].attrs, key) for name in names for key in root[name].attrs]
        holder, name = places[rng.integers(len(places))]
        del holder[name]
        if rng.random() < 0.9:
            holder[name] = ODD_VALUES[rng.integers(len(ODD_VALUES))]


KINDS = {
    "hdf5-bytes": (hdf5_files, spoil_bytes),
    "hdf5-values": (hdf5_files, spoil_a_value),
    "tiff-bytes": (tiff_files, spoil_bytes),
}


def fuzz(folder, kind, rounds, seed=0):
    """Return how many damaged files gave a scan, and how many a clear error."""
    rng, (files, spoil) = np.random.default_rng(seed), KINDS[kind]
    samples = [path.read_bytes() for path in files(folder)]
    scans = 0
    for number in range(rounds):
        path = write(folder / f"spoilt {number}", samples[number % len(samples)])
        spoil(path, rng)
        try:
            scan = read(path, dwell_ms=1)
            assert dwells_of(scan) or np.isfinite(scan.images).all()
            scans += 1
        except InputError as error:
            assert path.name in str(error), error
        path.unlink()
    return scans, rounds - scans


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_files_give_a_scan_or_a_clear_error(tmp_path, kind):
    """Run in a process of its own, since a decoder in C may crash."""
    command = [sys.executable, "-W", "error::RuntimeWarning", __file__, str(tmp_path), kind, "200"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300)
    assert done.returncode == 0, done.stderr
    assert min(map(int, done.stdout.split())) > 10


@pytest.mark.parametrize("pages", [7, 150])
def test_tiff_pages_that_link_in_a_ring(tmp_path, pages):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.ones((pages, 5, 6), np.uint8), metadata=None)
    with tifffile.TiffFile(path) as tiff:
        last_link, second = tiff.pages.next_page_offset, tiff.pages[1].offset
    content = bytearray(path.read_bytes())
    content[last_link : last_link + 4] = second.to_bytes(4, sys.byteorder)
    with pytest.raises(InputError, match="damaged"):
        read(write(path, content))


if __name__ == "__main__":
    print(*fuzz(Path(sys.argv[1]), sys.argv[2], *map(int, sys.argv[3:])))
