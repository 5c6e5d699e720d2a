"""`show`, in a terminal and in a notebook."""

from pathlib import Path

import matplotlib as mpl
import nbformat
import pytest

import sofism_lib as sf

RELEASED = Path(__file__).resolve().parents[1] / "released" / "67518f3"


def outputs_of(folder, *sources):
    """Run the cells headless, and return each one's outputs."""
    cells = [nbformat.v4.new_code_cell(source) for source in sources]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), folder / "mine.ipynb")
    sf.runner.run(folder / "mine.ipynb", folder / "out")
    return [cell.outputs for cell in nbformat.read(folder / "out" / "mine.ipynb", 4).cells]


def test_without_a_screen_the_words_are_printed(small_scan, capsys):
    mpl.use("agg")
    result = sf.correlate(sf.read(small_scan))
    result.attrs["warnings"] = "Detector 3 is dead."
    sf.show(result)
    said = capsys.readouterr().out.splitlines()
    assert said[0] == sf.summary(result)[0]
    assert "Warning: Detector 3 is dead." in said and "sf.save" in said[-1]


def test_in_a_notebook_a_stored_result_shows_its_verdict_and_one_picture(tmp_path):
    (outputs,) = outputs_of(tmp_path, f"import sofism_lib as sf; sf.show({str(RELEASED)!r})")
    words, picture = outputs
    assert "<h2>Verdict: " in words.data["text/html"]
    assert "image/png" in picture.data


def test_what_is_no_result_is_refused(small_scan):
    for wrong in (small_scan, "nowhere", sf.read(small_scan), None):
        with pytest.raises(sf.InputError, match="is no result. Give what reconstruct"):
            sf.show(wrong)
