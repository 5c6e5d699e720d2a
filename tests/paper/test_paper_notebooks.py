"""The paper's notebooks, run as a user runs them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from scipy import stats

import sofism_lib as sf
from sofism_lib._support.resources import NOTEBOOKS

FIGURES = "2 2_conditions 3a 3bcd 3e 4 5 S1 S2 S3 S4 S5 S6"
# An error is itself an estimate. A jackknife over eight stretches of time leaves it seven degrees
# of freedom, so a row's miss, in errors, follows Student's t. Fits have more, and lighter tails.
# The means over a few cross-sections may have fewer, so for them the bound is on the strict side.
DEGREES_OF_FREEDOM = 7
FALSE_ALARMS = 0.01  # the chance that any row at all of a sound table is past the bound


def rows_in(folder):
    return pd.read_csv(folder / "results.csv").set_index("quantity")


def run(notebook, folder, **parameters):
    sf.runner.run(notebook, folder, parameters, quick=True)
    return rows_in(folder)


def rows_off_their_truth(rows):
    """Name each row that is further from its truth than chance allows, or has lost its value."""
    judged = rows.dropna(subset=["truth", "error"])
    bound = stats.t.isf(FALSE_ALARMS / len(judged) / 2, DEGREES_OF_FREEDOM)  # about 7
    within = (judged["value"] - judged["truth"]).abs() <= bound * judged["error"]
    return list(judged.index[~within])


def findings_against_the_numbers(rows):
    """Decide findings afresh from the table's numbers, and name those that say otherwise."""
    value, error = rows["value"], rows["error"]

    def surely_above(quantity, level):
        return value[quantity] - 3 * error[quantity] > level

    def surely_below(quantity, level):
        return value[quantity] + 3 * error[quantity] < level

    dip, background = "Dip between two features, ", "Background against features, "
    before, after = (
        [f"τ{n}, parked, plain fit {when} the filter" for n in (1, 2)]
        for when in ("before", "after")
    )
    slow_margin = 3 * np.hypot(error[before[1]], error[after[1]])
    decided = {
        "SOFISM separates features that ISM does not": (
            surely_above(dip + "SOFISM", 0) and value[dip + "ISM"] <= 0
        ),
        "The background is weaker in SOFISM": (
            surely_below(background + "SOFISM", value[background + "ISM"])
        ),
        "The filter shortens the fitted times": (
            value[after[0]] < value[before[0]] and value[after[1]] < value[before[1]] - slow_margin
        ),
        "Each step narrows the filament": all(
            surely_above(f"Step gain, {name}", 1) for name in ("ISM", "SOFISM", "Reweighted SOFISM")
        ),
        "CF568 is noisier than AF555": (
            value["Signal-to-noise ratio, CF568"] < value["Signal-to-noise ratio, AF555"]
        ),
    }
    for metric in ("S_pair", "S_rep", "true SNR"):
        decided[f"The finest bin does best by {metric}"] = value[f"Best bin by {metric}"] == 2.5
    return [statement for statement, holds in decided.items() if value[statement] != holds]


@pytest.fixture
def gallery_rows():
    return rows_in(NOTEBOOKS.parent / "figures")


def test_the_committed_gallery_agrees_with_its_truths_and_with_itself(gallery_rows):
    assert rows_off_their_truth(gallery_rows) == []
    assert findings_against_the_numbers(gallery_rows) == []


@pytest.mark.parametrize("errors_off", [-8, 8, np.nan])
def test_any_one_wrong_row_is_caught(gallery_rows, errors_off):
    judged = gallery_rows.dropna(subset=["truth", "error"])
    for quantity, row in judged.iterrows():
        planted = judged.copy()
        planted.loc[quantity, "value"] = row["truth"] + errors_off * row["error"]
        assert quantity in rows_off_their_truth(planted)


@pytest.mark.parametrize(
    ("quantity", "wrong", "finding"),
    [
        ("Dip between two features, ISM", 5, "SOFISM separates features that ISM does not"),
        ("Background against features, SOFISM", 50, "The background is weaker in SOFISM"),
        ("τ2, parked, plain fit after the filter", 900, "The filter shortens the fitted times"),
        ("Step gain, SOFISM", 1, "Each step narrows the filament"),
        ("Signal-to-noise ratio, AF555", 0, "CF568 is noisier than AF555"),
        ("Best bin by S_rep", 10, "The finest bin does best by S_rep"),
        ("Each step narrows the filament", 0, "Each step narrows the filament"),
    ],
)
def test_a_finding_that_its_numbers_contradict_is_caught(gallery_rows, quantity, wrong, finding):
    gallery_rows.loc[quantity, "value"] = wrong
    assert findings_against_the_numbers(gallery_rows) == [finding]


def test_reproduce_rebuilds_every_item_and_its_seed_decides_the_values(quick_runs, tmp_path):
    gallery = tmp_path / "gallery"
    sf.runner.reproduce(gallery, quick=True)
    quick_runs.keep(gallery)
    rows, page = rows_in(gallery), (gallery / "README.md").read_text(encoding="utf-8")
    assert rows["notebook"].nunique() == len(list(gallery.glob("*.ipynb"))) == 9
    items = {f"fig{number}" for number in (2, 3, 4, 5)} | {f"figS{n}" for n in range(1, 7)}
    assert set(rows["item"]) == items | {"table1", "tableS1"}
    assert set(rows["kind"]) == {"input", "emergent"}
    for name in FIGURES.split():
        assert f"(fig{name}.png)" in page
        with Image.open(gallery / f"fig{name}.png") as picture:
            assert picture.info["Description"]

    judged = rows.dropna(subset=["truth", "error"])
    assert len(judged) > 40
    assert rows_off_their_truth(rows) == []
    # That bounds each row. This catches errors that are all somewhat too small.
    assert ((judged["value"] - judged["truth"]).abs() <= 3 * judged["error"]).mean() > 0.85
    # The fit that knows the filter must find the recipe's own times.
    aware = rows.loc[["τ1, scan, filter-aware fit", "τ2, scan, filter-aware fit"], "truth"]
    assert aware.values == pytest.approx(sf.simulate.recipe().dye.times_us, rel=0.02)
    findings = rows[rows["unit"] == "yes/no"]
    assert findings_against_the_numbers(rows) == []
    assert findings.loc["The background is weaker in SOFISM", "value"] == 1
    assert findings.loc["The filter shortens the fitted times", "value"] == 1
    assert findings.loc["CF568 is noisier than AF555", "kind"] == "input"
    assert set(rows[rows["notebook"] == "buffer_comparison"]["kind"]) == {"input"}

    seeds = tmp_path / "seeds.toml"
    seeds.write_text("[sweep]\nseed = [0, 1]", encoding="utf-8")
    sf.runner.run("crosstalk", tmp_path / "again", parameter_file=seeds, quick=True)
    first, again = rows[rows["notebook"] == "crosstalk"]["value"], rows_in(tmp_path / "again")
    assert again[again["seed"] == 0]["value"].equals(first)
    assert (again[again["seed"] == 1]["value"] != first).sum() >= 3


def test_real_beads_give_their_counts_and_no_findings(real_data, tmp_path):
    rows = run("cell_sofism", tmp_path, input_path=real_data / "beads" / "beads.ptu", gate_ns=0)
    result = xr.load_dataset(tmp_path / "cell_sofism.nc")
    listed = np.load(real_data / "beads" / "counts.npy")
    # Keeping only whole bins drops about 0.1 %.
    assert result["counts"].sum(["y", "x"]).values == pytest.approx([26_871, 10_514], rel=2e-3)
    assert abs(result["counts"].values - listed).sum() < 4e-3 * listed.sum()
    assert np.unravel_index(result["clsm"].values.argmax(), (50, 50)) == (14, 28)
    assert rows.loc["Photons in the image", "value"] == result["counts"].sum()
    assert set(rows["kind"]) == {"measured"} and rows["truth"].isna().all()
    assert rows[rows["unit"] == "yes/no"]["value"].tolist() == [0, 0]
    assert (tmp_path / "fig4.png").is_file()
