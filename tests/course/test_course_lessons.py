"""Each lesson runs, its solutions pass their checks, and what it says of its results holds."""

import re

import jupytext
import nbformat
import numpy as np
import pytest
import xarray as xr

import sofism_lib as sf
from sofism_lib._support import paths
from sofism_lib.course.exercises import ANSWERS

LESSONS = sorted((paths.NOTEBOOKS / "learn").glob("*.py"))

# What each lesson's prose says of its results. It runs after the lesson.
CLAIMS = {
    "1_blinking": """
for curve, merges_nm in enumerate([340, 240]):
    near, far = (mean_and_variance(merges_nm + d, 20_000)[curve] for d in (-20, 20))
    assert sum(np.diff(np.sign(np.diff(near))) < 0) == 1
    assert sum(np.diff(np.sign(np.diff(far))) < 0) == 2
dark_us = 1e6 / sf.simulate.dyes.switching_hz(sf.simulate.recipe("af647_cell"))[1]
assert np.allclose(sorted(dark_us), [20, 500], rtol=0.1)
""",
    "2_parallax": """
assert abs(fwhm(pictures(0.5).sum(axis=0)) - 400 / 2**0.5) < 1
assert list(result.detector[~result.used]) == [0, 4, 13, 18, 22]
""",
    "3_correlations": """
assert np.allclose(ours[1:], data.correlation.sel(delay=delays[1:]), atol=1e-3)
auto, cross = cell.autocorrelation[1:], cell.correlation[1:]
assert (auto < 0).mean() > 0.8 and abs(auto).max() < cross.max() / 5
assert 0.7 < trough / found < 1.3
""",
    "4_sofism": """
middle, side = np.searchsorted(x, [590, 500])
assert sharp[middle] > sharp[side] and reweighted(sharp, 0.1)[middle] < reweighted(sharp, 0.1)[side]
""",
    "5_planning": """
patchiness = {}
for power, result in results.items():
    ridge = result.sel(x=500, y=slice(400, 2750))
    rehearsed = ridge.sofism.mean() / ridge.sofism_error.mean()
    assert abs(plan(power)[0] / rehearsed - 1) < 0.25, power
    patchiness[power] = ridge.sofism.std() / ridge.sofism_error.mean()
assert patchiness[1] < 1.5 and min(patchiness[10], patchiness[30]) > 3
assert max(plan(power) for power in range(1, 100))[1] < 0.5
assert plan(5, 10, 8)[0] > 30 and plan(5, 10, 8)[1] > 0.5
slow_plans = [plan(p, 20, n, [13, 3000]) for p in np.geomspace(1, 100, 20) for n in range(1, 21)]
assert not any(snr > 30 and survive > 0.5 for snr, survive in slow_plans)
""",
    "6_restoration": """
from scipy.signal import find_peaks

def lines_seen(image):
    profile = image.mean("y").values
    return len(find_peaks(profile / profile.max(), prominence=0.1)[0])

assert lines_seen(result.ism) == 3 and lines_seen(result.restored) == 5
assert lines_seen(misled.restored) < 5
""",
}


def printed(cell):
    return "".join(output.get("text", "") for output in cell.get("outputs", ()))


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_runs_and_its_solutions_and_claims_hold(path, tmp_path):
    lesson = jupytext.read(path)
    prose = "\n".join(cell.source for cell in lesson.cells if cell.cell_type == "markdown")
    solutions = re.findall(r"<details>.*?```python\n(.*?)```\s*</details>", prose, re.DOTALL)
    exercises = [name for name in ANSWERS if name[0] == path.name[0]]
    assert re.findall(r"\*\*(\d\.\d)\*\*", prose) == exercises
    lesson.cells += map(nbformat.v4.new_code_cell, [CLAIMS[path.stem], *solutions])
    nbformat.write(lesson, tmp_path / "solved.ipynb")

    sf.runner.run(tmp_path / "solved.ipynb", tmp_path / "out")

    done = nbformat.read(tmp_path / "out" / "solved.ipynb", 4)
    code = [cell for cell in done.cells if cell.cell_type == "code"]
    for name in exercises:
        blank, solved = (cell for cell in code if f'check("{name}"' in cell.source)
        assert printed(blank).startswith("No answer yet")
        assert "✓" in printed(solved), printed(solved)
    shown = [output.get("data", {}) for cell in code for output in cell.outputs]
    sliders = [data for data in shown if "application/vnd.jupyter.widget-view+json" in data]
    page = (tmp_path / "out" / "solved.html").read_text(encoding="utf-8")
    assert sliders and all(data["image/png"].strip() in page for data in sliders)
    assert not re.search(r"<code>[^<]*\\[a-z]", page), "a formula was not typeset"


# For each exercise, what a student who has missed its point would answer.
MISTAKES = {
    "1.1": 1, "1.2": 2, "1.3": 2, "1.4": 4, "2.1": 100 / 23, "2.2": 0.5, "2.3": 200,
    "3.1": 0.2, "3.2": 0, "3.3": 50, "4.1": 100, "4.2": 9, "4.3": 2,
    "5.1": 2, "5.2": 1, "5.3": 1, "6.1": 1, "6.2": 1, "6.3": 2,
}  # fmt: skip


@pytest.mark.parametrize("name", ANSWERS)
def test_a_check_rejects_a_wrong_or_missing_answer(name, capsys):
    right = ANSWERS[name]
    side = "high" if MISTAKES[name] > right.value else "low"
    for answer, verdict in [
        (MISTAKES[name], f"is too {side}. Hint: {right.hint}"),
        (..., "No answer yet"),
        (None, "No answer yet"),
        (np.nan, "should be one number"),
        ("two", "should be one number"),
        ([right.value, 0], "should be one number"),
    ]:
        sf.course.check(name, answer)
        said = capsys.readouterr().out
        assert verdict in said and "✓" not in said


def test_a_check_names_a_slip_of_sign_or_of_per_cent(capsys):
    for name, answer, slip in [("4.2", -15.4, "sign"), ("4.1", 0.0055, "per cent")]:
        sf.course.check(name, answer)
        said = capsys.readouterr().out
        assert said.startswith("✗") and slip in said


def test_a_check_takes_a_labelled_number_and_names_an_unknown_exercise(capsys):
    sf.course.check(1.3, xr.DataArray([4.0]))
    assert capsys.readouterr().out == "✓ 4 is right.\n"
    with pytest.raises(sf.InputError, match="no exercise '9.9'"):
        sf.course.check("9.9", 1)


def test_the_true_image_lies_where_the_photons_do():
    sample = {"kind": "filament", "angle_deg": 30}
    scan = sf.simulate.scan("filament", pixels=(21, 27), repeats=1, sample=sample, faults=False)
    truth = sf.course.true_image(scan, float(scan.truth.fwhm.sel(psf="ism")))
    ism = sf.reconstruct(scan, restore=False).ism
    assert truth.dims == ism.dims
    assert xr.corr(truth, ism) > 0.99
    with pytest.raises(sf.InputError, match="no true image"):
        sf.course.true_image(sf.from_events([0, 10**10], [0, 1], segment_ms=1))


def test_the_start_page_links_every_notebook():
    text = (paths.NOTEBOOKS / "start_here.py").read_text(encoding="utf-8")
    linked = {paths.NOTEBOOKS / link for link in re.findall(r"\]\((\S+\.py)\)", text)}
    notebooks = {file for file in paths.shipped_files() if file.suffix == ".py"}
    assert linked == notebooks - {paths.NOTEBOOKS / "start_here.py"}
