"""Each lesson runs, and the solutions that it folds away are right."""

import re

import jupytext
import nbformat
import pytest

import sofism_lib as sf
from sofism_lib._support import resources

LESSONS = sorted((resources.NOTEBOOKS / "learn").glob("*.py"))


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_and_its_solutions_run(path, tmp_path):
    lesson = jupytext.read(path)
    prose = "\n".join(cell.source for cell in lesson.cells if cell.cell_type == "markdown")
    solutions = re.findall(r"<details>.*?```python\n(.*?)```\s*</details>", prose, re.DOTALL)
    assert len(solutions) == prose.count("<details>") >= 2
    assert all("assert " in solution for solution in solutions)
    lesson.cells += [nbformat.v4.new_code_cell(solution) for solution in solutions]
    nbformat.write(lesson, tmp_path / "solved.ipynb")

    sf.runner.run(tmp_path / "solved.ipynb", tmp_path / "out")

    done = nbformat.read(tmp_path / "out" / "solved.ipynb", 4)
    shown = [output.get("data", {}) for cell in done.cells for output in cell.get("outputs", ())]
    sliders = [data for data in shown if "application/vnd.jupyter.widget-view+json" in data]
    page = (tmp_path / "out" / "solved.html").read_text(encoding="utf-8")
    assert sliders and all(data["image/png"].strip() in page for data in sliders)
    assert not re.search(r"<code>[^<]*\\[a-z]", page), "a formula was not typeset"


def test_the_start_page_links_every_notebook():
    text = (resources.NOTEBOOKS / "start_here.py").read_text(encoding="utf-8")
    linked = {resources.NOTEBOOKS / link for link in re.findall(r"\]\((\S+\.py)\)", text)}
    notebooks = {file for file in resources.shipped_files() if file.suffix == ".py"}
    assert linked == notebooks - {resources.NOTEBOOKS / "start_here.py"}
