"""Folders, scan.toml, and what holds for every format."""

import hashlib
import os
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import CancelledError
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr
from lab_files import (
    MS,
    dwells_of,
    point,
    said,
    spad_rows,
    spad_text,
    take,
    write,
    write_brighteyes,
    write_photon_hdf5,
    write_ptu,
    write_spad,
)

from sofism_lib import InputError, read
from sofism_lib._support.errors import LIMITS
from sofism_lib.io import ReadOptions, events
from sofism_lib.io.files import File, FirstPass

TOML = "# Réglages, 5 µW\nclock_mhz = 20\ndwell_ms = 1\nstep_nm = 50\n"
WRITERS = {
    "binary": write_spad,
    "text": lambda path, made: write(path, b"banner\n" + spad_text(spad_rows(made)) + b"DONE"),
    "ptu": write_ptu,
    "photon-hdf5": write_photon_hdf5,
    "brighteyes": lambda path, made: write_brighteyes(
        path, np.resize(made.kind == 0, (-(-made.kind.size // 300_000), 1, 32, 32, 80, 25))
    ),
}


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "Zoë's 细胞 [1] $x$"
    write_spad(folder / "run 2.bin", take(seed=2))
    write_spad(folder / "run 10.bin", take(seed=10))
    write(folder / "scan.toml", TOML.encode())
    return folder


def test_repeats_sort_naturally_and_clutter_is_passed_over(folder):
    for name, content in {
        "notes.txt": b"Cell 3, buffer B\n10,20\n",
        "empty.txt": b"",
        "overview.png": b"\x89PNG\r\n\x1a\n" + np.random.default_rng(0).bytes(999),
        "._run 2.bin": b"\0\5\x16\7",
        "Thumbs.db": bytes(999),
        "old/run 1.bin": b"",
    }.items():
        write(folder / name, content)
    np.save(folder / "shifts.npy", np.arange(999) % 20)
    xr.Dataset({"data": ("x", [1])}).to_netcdf(folder / "result.nc", engine="h5netcdf")
    tifffile.imwrite(folder / "images.ome.tif", np.ones((5, 5, 7), np.float32))
    for paths in folder, str(folder), [folder / "run 10.bin", folder / "run 2.bin", folder]:
        scan = read(paths)
        assert dwells_of(scan) == take(seed=2).dwells() | take(seed=10).dwells(1)
        assert ([name for name, _ in scan.inputs], scan.notes) == (["run 2.bin", "run 10.bin"], ())


def test_a_result_that_is_still_open_is_passed_over(folder):
    xr.Dataset({"ism": ("x", [1])}).to_netcdf(folder / "result.nc", engine="h5netcdf")
    with xr.open_dataset(folder / "result.nc"):
        assert read(folder).repeats == 2


def test_a_small_table_of_numbers_is_no_repeat(folder):
    write(folder / "power.csv", b"1,20\n2,21\n3,25\n")
    assert read(folder).repeats == 2 and "power.csv" in said(read(folder))


def test_a_copied_file_is_noted(folder):
    write(folder / "run 2 - Copy.bin", (folder / "run 2.bin").read_bytes())
    assert "exact copies" in said(read(folder))


@pytest.mark.parametrize(
    "content", [b"", bytes(6000), np.random.default_rng(0).bytes(6000), b"Hi"], ids=len
)
def test_spoilt_data_are_never_passed_over(folder, content):
    path = write(folder / "run 3.bin", content)
    for named in folder, path:
        with pytest.raises(InputError, match="run 3.bin"):
            read(named)


def test_nothing_to_read(tmp_path):
    for paths, message in [
        (tmp_path, "no data"),
        (tmp_path / "x", "x: "),
        ([], "No file"),
        (3, "path"),
    ]:
        with pytest.raises(InputError, match=message):
            read(paths)


def test_two_formats_in_a_folder(folder):
    write_ptu(folder / "b.ptu", take(style="swept"))
    with pytest.raises(InputError, match="only the files of one scan"):
        read(folder)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_scan_toml_as_windows_saves_it(folder, encoding):
    (folder / "scan.toml").unlink()
    text = TOML + "simulated = true\nbin_us = 5\nexclude = '7,12'\nbead = 'beads/b.nc'\n"
    write(folder / "Scan.toml.txt", text.replace("\n", "\r\n").encode(encoding))
    scan = read(folder / "run 2.bin", step_nm=40, dwell_ms=None)
    assert (scan.step_nm, scan.dwell_ms, scan.simulated) == ((40, 40), 1, True)
    assert scan.defaults == {"bin_us": 5, "exclude": (7, 12), "bead": folder / "beads" / "b.nc"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("serpentin = true", "Did you mean 'serpentine'"),
        ("bin_uss = 5", "Did you mean 'bin_us'"),
        ("bin_us = -1", "bin_us"),
        ("segment_ms = ?", "decimal point"),
        ("ids = 'new'", "newer"),
        ("[scan]", "no sections"),
    ],
)
def test_mistakes_in_scan_toml(folder, line, message):
    write(folder / "scan.toml", (TOML + line).encode())
    with pytest.raises(InputError, match=f"scan.toml.*{message}"):
        read(folder)


@pytest.mark.parametrize("form", WRITERS)
def test_blocks_travel_and_notice_a_changed_file(tmp_path, monkeypatch, form):
    path = WRITERS[form](tmp_path / "a", point())
    before = path.read_bytes()
    monkeypatch.chdir(tmp_path)
    scan = read("a", clock_mhz=20)
    assert scan.inputs == (("a", hashlib.sha256(before).hexdigest()),)
    monkeypatch.chdir(tmp_path.parent)
    load = pickle.loads(pickle.dumps(scan.blocks[0])).load
    assert np.array_equal(load(), scan.blocks[0].load()) and path.read_bytes() == before
    os.utime(path, (0, 0))
    with pytest.raises(InputError, match="has changed"):
        load()
    path.unlink()
    with pytest.raises(InputError, match="stay in place"):
        load()


@pytest.mark.parametrize("form", ["binary", "ptu", "photon-hdf5", "brighteyes"])
def test_memory_does_not_follow_the_photons(tmp_path, monkeypatch, form):
    monkeypatch.setattr(events, "BLOCK_PHOTONS", 50_000)
    monkeypatch.setattr("sofism_lib.io.assemble.SLAB_CELLS", 500_000)
    peaks = []
    for seconds in 1, 1, 4:  # the first may compile
        path = WRITERS[form](tmp_path / "a", point(seconds * 1000 * MS, seconds * 300_000))
        tracemalloc.start()
        sizes = [block.load().time_ps.size for block in read(path, clock_mhz=20).blocks]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert max(sizes) < 50_000 + 2 * events.CHUNK_RECORDS
    assert peaks[2] < 1.3 * peaks[1] + 500_000


def test_threads_stop_when_the_caller_leaves(folder):
    with FirstPass() as first_pass:
        pass
    with pytest.raises(CancelledError):
        first_pass.checksum(File.at(folder / "run 2.bin"))


def test_the_options_load_no_numerical_library():
    code = "import sys; from sofism_lib.io import ReadOptions; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_new_module_is_a_new_format_and_loads_no_library_of_another(tmp_path):
    (tmp_path / "toy.py").write_text(
        "from sofism_lib import from_events\n"
        "from . import Format, Kind\n"
        "read = lambda *_: from_events(range(0, 10**11, 10**9), [7] * 100)\n"
        "FORMAT = Format('toys', (b'TOY',), lambda *_: Kind('a toy', read))\n"
    )
    code = (
        "import sys; from sofism_lib.io import formats, read; formats.__path__.append(sys.argv[1]);"
        "print(read(sys.argv[2]).layout.ids, {'h5py', 'tifffile', 'ptufile'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, tmp_path, write(tmp_path / "a", b"TOY")]
    assert subprocess.check_output(command, text=True).strip() == "(7,) set()"


def test_the_manual_states_every_option_and_limit():
    page = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    assert [name for name in ReadOptions.model_fields if f"`{name}`" not in page] == []
    rows = [f"| {what.capitalize()} | {most:,} |" for what, most in LIMITS.items()]
    assert [row for row in rows if row not in page] == []
