"""What a notebook records reaches the table and the gallery, and text stays text."""

import csv
import re
from types import SimpleNamespace
from urllib.parse import unquote

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from markdown_it import MarkdownIt
from matplotlib.text import Text

from sofism_lib import InputError, paper
from sofism_lib._support.paths import NOTEBOOKS
from sofism_lib.runner import Report
from sofism_lib.runner.gallery import write_gallery

HOSTILE = "=SUM(1) | <b>$x$</b> *a* _b_ [c](d)"


def rows_of(folder):
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def shown(monkeypatch):
    things = []
    monkeypatch.setattr("IPython.display.display", things.append)
    return things


def test_rows_hold_numbers_and_findings(tmp_path, shown):
    report = Report("nb", tmp_path, seed=3, simulated=True)
    report.add("fig4", "width", 1)
    report.add("fig4", "width", xr.DataArray(-241.26), unit="nm", error=np.float32(1.5), truth=240)
    report.add("fig4", "failed fit", np.nan, paper="8.4 ± 1.0", kind="input")
    report.finding("fig3b", "It goes negative", np.False_, "least value 2")
    report.table()
    width, failed, finding = rows_of(tmp_path)
    assert ",".join(width.values()) == "fig4,nb,,3,width,nm,,240,-241.26,1.5,emergent,"
    assert (failed["value"], failed["paper"], failed["kind"]) == ("", "8.4 ± 1.0", "input")
    assert (finding["value"], finding["note"]) == ("0", "not found: least value 2")
    assert ">-241.3 ± 1.5<" in shown[0].data and ">not found<" in shown[0].data
    with pytest.raises(InputError, match="emergent"):
        report.add("fig4", "width", 1, kind="emergant")


def test_own_files_are_measured_and_other_notebooks_rows_stay(tmp_path, shown):
    for name, value in [("a", 1), ("b", 2), ("a", 3)]:
        report = Report(name, tmp_path, seed=0, simulated=False)
        report.add("fig2", "x", value, truth=5, kind="input")
        report.table()
    found = [(r["notebook"], r["value"], r["truth"], r["kind"]) for r in rows_of(tmp_path)]
    assert found == [("b", "2", "", "measured"), ("a", "3", "", "measured")]


@pytest.mark.parametrize("text", [HOSTILE, "+1+1", "-2+3", "@x", "\t=1", "\r=1"])
def test_no_cell_is_a_formula_or_markup(tmp_path, shown, text):
    report = Report("nb", tmp_path, simulated=False)
    report.add("fig2", text, -1e-9, note=text)
    report.table()
    (row,) = rows_of(tmp_path)
    assert row["quantity"][0] == row["note"][0] == "'" and float(row["value"]) == -1e-9
    assert "<b>" not in shown[0].data


@pytest.mark.parametrize("simulated", [True, False])
def test_a_figure_is_stamped_only_if_simulated(tmp_path, shown, simulated):
    figure = plt.figure(figsize=(2, 1))
    Report("nb", tmp_path, simulated=simulated).figure(figure, "fig2", "Caption.")
    words = " ".join(text.get_text().lower() for text in figure.findobj(Text))
    assert ("simulated" in words) == simulated
    assert sorted(file.name for file in tmp_path.iterdir()) == ["fig2.pdf", "fig2.png"]
    assert not plt.fignum_exists(figure.number)  # or the cell's end would show it again


def test_the_gallery_follows_the_paper(tmp_path, shown):
    report = Report("nb", tmp_path, simulated=True)
    for name in ["figS1", "fig3e", "fig10", "fig3bcd", "fig2"]:
        report.figure(plt.figure(figsize=(1, 1)), name, f"Of {name}, τ in µs. {HOSTILE}")
    write_gallery(tmp_path, "sofism reproduce")
    text = (tmp_path / "README.md").read_text(encoding="utf-8")
    heads = [line[4:] for line in text.splitlines() if line.startswith("### ")]
    assert heads == ["Fig. 2", "Fig. 3b–d", "Fig. 3e", "Fig. 10", "Fig. S1"]
    link = text.split("Notebook: [`nb`](")[1].split(")")[0]
    assert (tmp_path / unquote(link)).resolve() == (NOTEBOOKS / "paper" / "nb.py").resolve()
    page = MarkdownIt().enable("table").render(text)
    assert "Of fig2, τ in µs." in page
    assert page.count(HOSTILE.replace("<", "&lt;").replace(">", "&gt;")) == 5


def test_the_gallery_says_what_the_rows_say(tmp_path):
    def page(**changes):
        rows = pd.read_csv(NOTEBOOKS.parent / "figures" / "results.csv", dtype=str)
        for quantity, value in changes.items():
            rows.loc[rows["quantity"] == quantity, "value"] = value
        rows.to_csv(tmp_path / "results.csv", index=False)
        write_gallery(tmp_path, "sofism reproduce")
        return (tmp_path / "README.md").read_text(encoding="utf-8")

    gain = "Total gain, SOFISM, simulated photons, unpicked cells"
    claim = "S_pair peaks at 180 µs"
    text = page(**{gain: "7.771", claim: "0", "τ slow, 5/2, plain fit": "333"})
    answer, tables = text.split("## Figures")
    assert len(re.findall(r"^\d\. \*\*", answer, re.MULTILINE)) == 5
    assert "and 7.77 over confocal" in answer and "180 µs: does not hold" in answer
    assert "180 µs: not testable" in page(**{claim: ""})
    assert re.search(r"\| SOFISM \|.*\| 7.77 ± [\d.]+ \| 1.86 \|", tables)
    assert re.search(r"\| 5 % \| 2 % \|.*\| 333.0 ± [\d.]+ \| 88.5 ± 22.9 \|", tables)


def test_a_claim_that_cannot_be_tested_has_no_value(tmp_path, shown):
    report = Report("nb", tmp_path, simulated=True)
    report.finding("fig4", "Sharper", None, "no ε is given", claimed=True)
    report.table()
    (row,) = rows_of(tmp_path)
    assert (row["value"], row["paper"], row["note"]) == ("", "1", "not testable: no ε is given")
    assert ">not testable<" in shown[0].data and "analytic model" in shown[0].data


WRAPPERS = [lambda x: x, lambda x: np.array(x)[()], np.array, np.atleast_1d, xr.DataArray]


@pytest.mark.parametrize("wrap", WRAPPERS, ids=["python", "scalar", "0-d", "1-d", "DataArray"])
@pytest.mark.parametrize(("given", "cell"), [(True, "1"), (False, "0"), (7, "7"), (2.5, "2.5")])
def test_a_number_of_any_kind_reaches_the_table(tmp_path, shown, wrap, given, cell):
    report = Report("nb", tmp_path, simulated=True)
    columns = ("value", "error", "truth", "paper")
    report.add("fig2", "x", **dict.fromkeys(columns, wrap(given)))
    report.table()
    assert [rows_of(tmp_path)[0][column] for column in columns] == [cell] * 4
    assert shown[0].data.count(f">{cell}<") >= 2  # the paper's, and the truth


@pytest.mark.parametrize("column", ["value", "error", "truth"])
@pytest.mark.parametrize("given", ["1", xr.DataArray("a"), np.ones(2), [], 1j, {}])
def test_what_is_not_one_number_is_refused_at_once(tmp_path, column, given):
    with pytest.raises(InputError, match=f"width: {column}"):
        Report("nb", tmp_path, simulated=True).add("fig2", "width", **{"value": 1, column: given})


@pytest.mark.parametrize(("truth", "note"), [({}, "It is ?. Assumed."), (None, "It is ?.")])
def test_the_papers_report_learns_the_origin_from_the_scan(tmp_path, shown, truth, note):
    report = paper.Report("nb", tmp_path, 3, SimpleNamespace(truth=truth, simulated=True))
    report.add("fig2", "x", np.ma.masked, note="It is nan.", why="Assumed.")
    report.table()
    figure = plt.figure(figsize=(2, 1))
    report.figure(figure, "fig2", "Caption.")
    (row,) = rows_of(tmp_path)
    assert (row["value"], row["note"]) == ("", note)
    assert [text.get_text() for text in figure.texts] == ["simulated photons"]
