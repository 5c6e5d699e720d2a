"""The examples in the README, the docs and the docstrings run, and the reference is complete."""

import inspect
import re
import shlex
import shutil
from pathlib import Path

import matplotlib as mpl
import pytest

import sofism_lib as sf
from sofism_lib.cli import commands

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, small_scan, tmp_path, monkeypatch):
    shutil.copytree(small_scan, tmp_path / "run_07")
    monkeypatch.chdir(tmp_path)
    mpl.use("agg")
    names = {}
    with mpl.rc_context():
        for block in blocks(page, "python"):
            exec(compile(block, page, "exec"), names)
    assert names["sf"] is sf


def test_shell_examples_are_valid_and_the_readmes_run(sofism, small_scan, tmp_path):
    shutil.copytree(small_scan, tmp_path / "run_07")
    ran = 0
    for page in PAGES:
        for line in re.findall(r"^(?:\S*[/\\])?sofism (.*)", "".join(blocks(page, "sh")), re.M):
            name, *words = shlex.split(line, comments=True)
            commands.commands[name].make_context(name, list(words))
            if page == "README.md" and name in ("info", "reconstruct"):
                ran += bool(sofism(name, *words, cwd=tmp_path).stdout)
    assert ran >= 2


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page])
    for link, anchor in links:
        target = (ROOT / page).parent / (link or Path(page).name)
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_reference_names_everything_public(small_scan):
    for package in (sf, *filter(inspect.ismodule, (getattr(sf, name) for name in sf.__all__))):
        assert [
            n for n in package.__all__ if not re.search(rf"`(sf\.)?{n}`", PAGES["docs/api.md"])
        ] == []
    result = sf.reconstruct(sf.read(small_scan), method="paper")
    names = {*sf.Settings.model_fields, *result.data_vars, *result.attrs} - set(
        sf.io.ReadOptions.model_fields
    )
    assert [name for name in names if f"`{name}`" not in PAGES["docs/results.md"]] == []
