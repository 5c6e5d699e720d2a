"""The paper's notebooks, run as a user runs them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import sofism_lib as sf

FIGURES = "2 2_conditions 3a 3bcd 3e 4 5 S1 S2 S3 S4 S5 S6"


def rows_in(folder):
    return pd.read_csv(folder / "results.csv").set_index("quantity")


def run(notebook, folder, **parameters):
    sf.runner.run(notebook, folder, parameters, quick=True)
    return rows_in(folder)


def test_reproduce_rebuilds_every_item_and_its_seed_decides_the_values(tmp_path):
    gallery = tmp_path / "gallery"
    sf.runner.reproduce(gallery, quick=True)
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
    assert ((judged["value"] - judged["truth"]).abs() <= 3 * judged["error"]).mean() > 0.85
    # The recipes' kinetic times are the paper's, so the fit that knows the filter must find them.
    for quantity in ("τ1, scan, filter-aware fit", "τ2, scan, filter-aware fit"):
        row = rows.loc[quantity]
        assert row["truth"] == pytest.approx(float(row["paper"]), rel=0.02)
    findings = rows[rows["unit"] == "yes/no"]
    assert (findings["note"].str.startswith("found") == (findings["value"] == 1)).all()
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
