"""The commands as users type them, and the files that they write."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr

import sofism_lib as sf

OFF = ["--gate-ns", 0, "--dead-time-ns", 0]


def test_simulate_info_and_reconstruct(sofism, tmp_path):
    scan, out = tmp_path / "it's a $scan$ 試料", tmp_path / "out"
    sofism("simulate", "-o", scan, "--pixels", 14, 18, "--repeats", 2, "--seed", 3)
    (scan / "repeat_001.bin").rename(
        scan / "$\\frac{$ 1.bin" if os.name == "posix" else "$^$ 1.bin"
    )
    sums = [hashlib.sha256(file.read_bytes()).hexdigest() for file in sorted(scan.glob("*.bin"))]
    assert "14 × 18 pixels of 50 nm" in sofism("info", scan).stdout
    assert "Verdict: blinking" in sofism("reconstruct", scan, "-o", out, "--method", "paper").stdout
    assert sorted(file.name for file in out.iterdir()) == [
        "images.ome.tif",
        "overview.png",
        "result.nc",
    ]
    result = xr.load_dataset(out / "result.nc")
    layout = dict.fromkeys(["clsm", "ism", "sofism", "sofism_fr", "sofism_error"], ("y", "x"))
    layout |= {
        "counts": ("detector", "y", "x"),
        "shift": ("detector", "axis"),
        "used": ("detector",),
    }
    layout |= {
        "correlation": ("delay",),
        "autocorrelation": ("delay",),
        "drift": ("repeat", "axis"),
    }
    layout |= {"correlation_blocks": ("block", "delay")}
    assert {name: result[name].dims for name in layout} == layout
    assert result["x"].values[-1] == 17 * 50 and result["x"].units == "nm"
    assert result["delay"].values[[0, -1]].tolist() == [0, 500]
    assert set(sf.Settings.model_fields) < set(result.attrs)
    assert result.attrs["max_delay_us"] == result["s_pair"].idxmax()
    assert [line[:64] for line in result.attrs["inputs"].splitlines()] == sums
    assert (result.attrs["format_version"], result.attrs["simulated"]) == (1, 1)
    assert sf.fit_decay(result, 1).times_us[0] > 8.5
    direct = sf.reconstruct(sf.simulate.scan(pixels=(14, 18), repeats=2, seed=3), method="paper")
    assert result["sofism"].values == pytest.approx(direct["sofism"].values, abs=1e-9)
    with tifffile.TiffFile(out / "images.ome.tif") as tiff:
        assert np.allclose(tiff.asarray()[2], result["sofism"])
        about = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (about["PhysicalSizeX"], about["PhysicalSizeXUnit"]) == (0.05, "µm")
    assert [channel["Name"] for channel in about["Channel"]][:3] == ["clsm", "ism", "sofism"]


@pytest.mark.parametrize(
    ("name", "segments", "values", "total"),
    [
        ("picoharp_t2.ptu", 127, [5.651e-3, 5.899e-3, 5.486e-3, 2.166e-3], 0.4034),
        ("hydraharp_t3.ptu", 166, [1.527e-4, 1.358e-4, 1.110e-4, 8.379e-5], 0.009607),
    ],
)
def test_real_point_measurements(sofism, real_data, tmp_path, name, segments, values, total):
    sofism("correlate", real_data / "point" / name, "-o", tmp_path, *OFF)
    result = xr.load_dataset(tmp_path / "result.nc")
    assert result.attrs["repeats"] == segments and result["delay"][-1] == 5000
    assert result["correlation"].sel(delay=[2.5, 25, 100, 1000]).values == pytest.approx(
        values, rel=5e-3
    )
    assert float(result["correlation"].sel(delay=slice(2.5, 180)).sum()) == pytest.approx(
        total, rel=5e-3
    )


def test_one_detector_gives_its_autocorrelation(sofism, real_data, tmp_path):
    file = real_data / "point" / "hydraharp_t2.ptu"
    assert "One detector alone" in sofism("correlate", file, "-o", tmp_path, *OFF).stderr
    result = xr.load_dataset(tmp_path / "result.nc")
    counts = sf.correlation.traces(sf.read(file)).values[..., 0]
    assert "correlation" not in result
    assert float(result["autocorrelation"][0]) == pytest.approx(counts.var(1, dtype=float).mean())


def test_real_beads(sofism, real_data, tmp_path):
    sofism("reconstruct", real_data / "beads" / "beads.ptu", "-o", tmp_path, "--gate-ns", 0)
    result, listed = (
        xr.load_dataset(tmp_path / "result.nc"),
        np.load(real_data / "beads" / "counts.npy"),
    )
    assert result["counts"].sum(["y", "x"]).values == pytest.approx([26_871, 10_514], rel=2e-3)
    lost = listed - result["counts"].values  # in the last, partial bin of each pixel
    assert lost.min() == 0 and lost.sum() < 2e-3 * listed.sum()
    assert np.unravel_index(result["clsm"].values.argmax(), (50, 50)) == (14, 28)
    assert result.attrs["verdict"] == "no blinking"
    assert 0 <= 180 - result.attrs["max_delay_us"] < result.attrs["bin_us"]  # bins divide a pixel
    assert "sofism_fr" not in result and "no reweighted image" in result.attrs["warnings"]
    stated = sf.reconstruct(sf.read(real_data / "beads" / "beads.ptu"), psf_fwhm_nm=250)
    assert stated.attrs["psf_source"] == "stated width" and stated.attrs["verdict"] == "no blinking"


def test_wrong_input_gets_status_2_and_no_output(sofism, small_scan, tmp_path):
    (tmp_path / "empty.bin").touch()
    (tmp_path / "letter.ptu").write_text("Dear colleague,\n" * 99, encoding="utf-8")
    cases = [([tmp_path / name], name) for name in ("missing.bin", "empty.bin", "letter.ptu")]
    cases += [
        ([small_scan, "--bin-us", "20000"], "Lower bin_us"),
        ([small_scan, "--order", "4"], "order"),
    ]
    for words, cure in cases:
        done = sofism("reconstruct", *words, "-o", tmp_path / "out" / "deep", status=2)
        assert cure in done.stderr and not (tmp_path / "out").exists()
    assert (
        "cannot write"
        in sofism("reconstruct", small_scan, "-o", tmp_path / "empty.bin", status=2).stderr
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bin": 5}, "Did you mean 'bin_us'"),
        ({"bin_us": float("nan")}, "finite"),
        ({"gate_ns": True}, "not a switch"),
        ({"bin_us": 0.001}, "limit is 4,000,000"),
        ({"bin_us": 0.005}, "delays, but the limit"),
        ({"max_delay_us": 1}, "at least one bin"),
        ({"curve_us": 9600}, "shorter than the trimmed dwell"),
        ({"trim_start_us": 9900}, "does not hold two bins"),
        ({"highpass_hz": 3e5}, "below 200000 Hz"),
        ({"exclude": "23"}, "names detector 23"),
        ({"detectors": [3], "exclude": [3]}, "no detector is left"),
        ({"detectors": [3, 4], "order": 3}, "needs 3 detectors"),
        ({"threads": 0}, "from 1 to 1024"),
    ],
)
def test_impossible_settings_name_cause_and_cure(small_scan, settings, message):
    with pytest.raises(sf.InputError, match=message):
        sf.reconstruct(sf.read(small_scan), **settings)


def test_scan_toml_sets_the_analysis_and_an_argument_wins(small_scan, tmp_path):
    folder = Path(shutil.copytree(small_scan, tmp_path / "scan"))
    with (folder / "scan.toml").open("a", encoding="utf-8") as file:
        file.write("bin_us = 10\ngate_ns = 5\nmax_delay_us = 704\n")
    found = sf.reconstruct(sf.read(folder), gate_ns=10).attrs
    assert [found[key] for key in ("bin_us", "gate_ns", "max_delay_us", "curve_us")] == [
        10,
        10,
        700,
        700,
    ]


def test_a_full_disk_leaves_the_earlier_result_whole(small_scan, tmp_path, monkeypatch):
    result = sf.correlate(sf.read(small_scan))
    sf.save(result, tmp_path)
    before, write = {file: file.read_bytes() for file in tmp_path.iterdir()}, Path.write_bytes

    def fill_up(path, content):
        if path.suffix == ".png":
            raise OSError(28, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(sf.InputError, match="No space left"):
        sf.save(result.assign_attrs(repeats=99), tmp_path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_help_loads_no_numerical_library():
    line = [sys.executable, "-X", "importtime", "-m", "sofism_lib", "reconstruct", "--help"]
    done = subprocess.run(line, capture_output=True, encoding="utf-8", check=True)
    loaded = {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
    assert "click" in loaded and not loaded & {"numpy", "numba", "scipy", "xarray", "matplotlib"}
    assert all(f"--{name.replace('_', '-')}" in done.stdout for name in sf.Settings.model_fields)


def test_kernels_are_cached_when_the_package_cannot_be_written_to(tmp_path):
    package = shutil.copytree(
        Path(sf.__file__).parent,
        tmp_path / "sofism_lib",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (package / "_kernels" / "__pycache__").touch()  # in the way even of an administrator
    code = "import numpy, sofism_lib._kernels.decoding as d; d.last_event(numpy.zeros(5, 'uint8'))"
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    env |= dict.fromkeys(["XDG_CACHE_HOME", "HOME"], str(tmp_path / "home"))
    said = [
        subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, check=True
        ).stderr
        for _ in range(2)
    ]
    assert b"Compiling" in said[0] and said[1] == b""


def test_the_analysis_never_loads_the_simulator():
    code = "import sys, sofism_lib as sf; sf.reconstruct, sf.plot, sf.summary; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], encoding="utf-8").split()
    assert "sofism_lib.imaging" in loaded and "sofism_lib.simulate" not in loaded
