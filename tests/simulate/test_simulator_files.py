"""Recipes as people type them, and simulations on disk."""

import doctest
import pickle
import re

import numpy as np
import pytest
import xarray as xr

import sofism_lib as sf
from sofism_lib.scan import BLOCK_DWELLS, BLOCK_PHOTONS
from sofism_lib.simulate import microscope, recipes

sim = sf.simulate
SMALL = {"pixels": (3, 5), "repeats": 2}
NAMES = sorted(path.stem for path in recipes.FOLDER.glob("*.toml"))


def by_dwell(scan):
    dwells = {}
    for block in scan.blocks:
        time, detector = block.load()
        for repeat, pixel, start in zip(block.repeat, block.pixel, block.start_ps, strict=True):
            inside = slice(*np.searchsorted(time, [start, start + scan.dwell_ps]))
            dwells[repeat, pixel] = sorted(
                ((time[inside] - start) * 32 + detector[inside]).tolist()
            )
    return dwells


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("recipe", "settings"),
    [
        ("af647_cell", {"pixels": (9, 14), "repeats": 2}),
        ("af647_cell", {"pixels": (40, 33), "repeats": 1, "dwell_ms": 0.128, "power_uw": 0.1}),
        ("filament", {"pixels": (2, 3), "dwell_ms": 65.536, "scanner": {"flyback_ms": 0}}),
        ("af647_sparse", {"repeats": 7}),
        ("af647_sparse", {"repeats": 1100, "dwell_ms": 2, "power_uw": 0.1, "faults": False}),
    ],
)
def test_files_hold_the_photons_of_the_scan(tmp_path, recipe, settings):
    made = sim.scan(recipe, seed=3, **settings)
    read = sf.read(sim.write(tmp_path, recipe, seed=3, **settings))
    for name in ("shape", "repeats", "dwell_ps", "step_nm", "is_point", "simulated"):
        assert getattr(read, name) == getattr(made, name)
    assert by_dwell(read) == by_dwell(made)
    with xr.open_dataset(tmp_path / "truth.nc") as truth:
        xr.testing.assert_equal(truth, made.truth)
        assert truth.attrs["seed"] == 3


def test_a_seed_fixes_every_byte_on_any_number_of_threads(tmp_path):
    written = []
    for threads, seed in [(1, 0), (3, 0), (3, 1)]:
        with sf.workers(threads):
            folder = sim.write(tmp_path / f"{threads}{seed}", pixels=(12, 14), repeats=2, seed=seed)
        written.append(contents(folder))
    assert written[0] == written[1]
    assert written[0]["repeat_001.bin"] != written[2]["repeat_001.bin"]


def test_another_seed_keeps_the_sample_its_bleaching_and_its_drift():
    first, second = (sim.scan(seed=seed, **SMALL).truth for seed in (0, 1))
    xr.testing.assert_equal(first, second)
    other = sim.scan(sample={"seed": 1}, **SMALL).truth
    assert not np.array_equal(other.drift, first.drift)


def test_a_lazy_scan_gives_the_same_blocks_in_another_process(monkeypatch):
    held = sim.scan(pixels=(12, 24), repeats=1)
    monkeypatch.setattr(microscope, "_HELD_PHOTONS", 0)
    lazy = sim.scan(pixels=(12, 24), repeats=1)
    assert len(lazy.blocks) > 1 and (lazy.visits == 1).all()
    for ours, theirs in zip(held.blocks, lazy.blocks, strict=True):
        time, detector = pickle.loads(pickle.dumps(theirs.load))()
        np.testing.assert_array_equal((time, detector), ours.load())
        assert (time.dtype, detector.dtype) == (np.int64, np.uint8) and np.diff(time).min() >= 0
        assert len(time) < 1.2 * BLOCK_PHOTONS and len(theirs.pixel) <= BLOCK_DWELLS


def test_a_new_simulation_replaces_all_of_an_earlier_one(tmp_path):
    sim.write(tmp_path, pixels=(3, 5), repeats=4)
    (tmp_path / "notes.md").write_text("mine", encoding="utf-8")
    sim.write(tmp_path, **SMALL)
    assert sf.read(tmp_path).repeats == 2
    sim.write(tmp_path, "af647_sparse", repeats=2)
    assert sorted(contents(tmp_path)) == ["notes.md", "point.bin", "scan.toml", "truth.nc"]


@pytest.mark.parametrize("name", ["scan.toml", "repeat_001.bin", "truth.nc", "monday.ptu"])
@pytest.mark.parametrize("after_a_simulation", [False, True])
def test_a_users_files_are_never_touched(tmp_path, name, after_a_simulation):
    if after_a_simulation:
        sim.write(tmp_path, **SMALL)
    (tmp_path / name).write_bytes(b"precious")
    before = contents(tmp_path)
    with pytest.raises(sf.InputError, match="new or empty folder"):
        sim.write(tmp_path, **SMALL)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", NAMES)
def test_every_recipe_gives_light_in_every_buffer(name):
    recipe = sim.recipe(name, repeats=1, dwell_ms=1)
    small = {} if recipe.acquisition.parked else {"pixels": (2, 3)}
    for buffer in recipe.buffers or [None]:
        scan = sim.scan(recipe, buffer=buffer, **small)
        assert len(scan.blocks[0].load().time_ps) > 20


def test_the_reference_scan_has_about_42_million_photons():
    scene = microscope.build(sim.recipe())
    total = sum(microscope.rough_counts(scene, repeat).sum() for repeat in range(5))
    assert total == pytest.approx(42e6, rel=0.1)


def test_every_number_in_the_papers_recipes_says_where_it_is_from():
    for path in recipes.FOLDER.rglob("*.toml"):
        text = path.read_text(encoding="utf-8")
        lines = re.findall(r"^(?!seed|pixels = \[1, 1\])\w+ = \[?-?\d.*", text, re.M)
        unmarked = [line for line in lines if not re.search("#.*(paper|assumed)", line)]
        assert not unmarked or "All is assumed" in text, path


def test_a_users_file_changes_only_what_it_names(tmp_path):
    # It has the name of the recipe that it builds on, and is saved as Notepad would.
    path = tmp_path / "af647_cell.toml"
    text = 'based_on = "af647_cell"\r\nbuffer = "mea5_gloxy2"\r\nrepeats = 2\r\n'
    path.write_bytes((text + "[dye]\r\non_fraction = 0.2 # µ\r\n").encode("utf-16"))
    mine = sim.recipe(path, power_uw=5, step_nm=None)
    assert mine.dye.times_us == sim.recipe(buffer="mea5_gloxy2").dye.times_us
    assert mine.dye.times_us != sim.recipe().dye.times_us and mine.dye.on_fraction == 0.2
    assert mine.acquisition == sim.recipe().acquisition.replace(repeats=2, power_uw=5)
    assert sim.recipe(mine) == mine
    assert sim.recipe(mine, buffer="pbs").dye == sim.recipe(buffer="pbs").dye


def test_one_fault_can_be_switched_on_alone():
    recipe = sim.recipe(faults=False, detector={"crosstalk": 0.01})
    assert recipe.detector.crosstalk == 0.01
    assert recipe.detector.dead_time_ns == recipe.dye.bleach_per_s == recipe.scanner.drift_nm == 0


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"recipe": "af647_cel"}, "no recipe 'af647_cel'. Did you mean 'af647_cell'"),
        ({"dwel_ms": 1}, "'dwel_ms'. Did you mean 'dwell_ms'"),
        ({"crosstalk": 0}, r"'crosstalk'. It belongs in the section \[detector\]"),
        ({"detector": {"crostalk": 0}}, "'detector.crostalk'. Did you mean 'crosstalk'"),
        ({"detector": {"dark_hz": -1}}, "detector.dark_hz = -1"),
        ({"detector": {"hot_pixels": 23}}, "detector.hot_pixels"),
        ({"detector": 0}, "'detector' is a section"),
        ({"dye": {"times_us": [-5, 100]}}, "dye.times_us = -5"),
        ({"dye": {"weights": [1, 2, 3]}}, "weights needs one number for each"),
        ({"dye": {"times_us": [], "on_fraction": 0.5}}, "on_fraction below 1 needs"),
        ({"recipe": "bead", "dye": {"times_us": 10}}, "times_us needs an on_fraction"),
        ({"buffer": "PBS"}, "Did you mean 'pbs'"),
        ({"faults": "no"}, "true or false"),
        ({"optics": {"element_um": 30}}, "element_um is above pitch_um"),
        ({"optics": {"numerical_aperture": 1.6}}, "numerical_aperture"),
        ({"sample": {"points_nm": [[0, 0]]}}, 'kind = "points"'),
        ({"sample": {"molecules_per_um2": 1000, "size_um": 200}}, "2 million emitters"),
        ({"pixels": (0, 4)}, "pixels"),
        ({"pixels": (9999, 9999)}, "limit"),
        ({"dwell_ms": 1.0005}, "whole microseconds"),
        ({"dwell_ms": 50_000}, "one dwell would hold"),
        ({"power_uw": float("nan")}, "power_uw"),
        ({"seed": -1}, "seed = -1"),
    ],
)
def test_a_wrong_recipe_is_named_and_leaves_nothing(tmp_path, overrides, message):
    with pytest.raises(sf.InputError, match=message):
        sim.write(tmp_path / "out", **overrides)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('based_on = "mine.toml"', "goes in a circle"),
        ('based_on = "parts/instrumnt"', "Did you mean 'parts/instrument'"),
        ("repeats = 2", "make based_on"),
        ('based_on = "bead"\n[buffers.mine]\nbleach_per_s = -1', "buffers.mine: bleach_per_s"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, text, message):
    path = tmp_path / "mine.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(sf.InputError, match=f"mine.toml: .*{message}"):
        sim.recipe(path)


@pytest.mark.parametrize("module", [microscope, recipes])
def test_the_docstrings_examples_run(module):
    found = doctest.testmod(module)
    assert found.attempted and not found.failed


@pytest.mark.parametrize("changes", [{}, {"power_uw": 0, "detector": {"hot_hz": 0, "dark_hz": 2}}])
def test_a_large_scan_is_held_with_the_same_photons(changes, monkeypatch):
    """The second scan is so dark that its gaps do not fit into 32 bits."""
    made = sim.scan(pixels=(6, 9), repeats=2, **changes)
    monkeypatch.setattr(microscope, "_HELD_PHOTONS", 1e-3)
    monkeypatch.setattr(microscope, "_PACKING", 1e12)
    held = sim.scan(pixels=(6, 9), repeats=2, **changes)
    for one, other in zip(made.blocks, held.blocks, strict=True):
        assert other.load().detector is other.load().detector
        assert other.load().time_ps is not other.load().time_ps
        assert np.array_equal(one.load(), other.load())
