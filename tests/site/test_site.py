"""The static site is whole, and needs no network."""

import re
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup

import sofism_lib as sf
from website import runs
from website.build import build


def faults(site):
    """Name each link that leads nowhere, and each thing that a page would fetch from elsewhere."""
    pages = {
        page: BeautifulSoup(page.read_text(encoding="utf-8"), "html.parser")
        for page in site.rglob("*.html")
    }
    anchors = {page: {tag["id"] for tag in soup.select("[id]")} for page, soup in pages.items()}
    found = []
    for page, soup in pages.items():
        for tag in soup.select("[href], [src]"):
            address = tag.get("href") or tag.get("src") or ""
            url = urlsplit(address)
            if url.scheme == "data":
                continue
            target = (page.parent / unquote(url.path)).resolve() if url.path else page
            if url.scheme or url.netloc:
                sound = tag.name == "a"
            else:
                sound = target.is_file() and target.is_relative_to(site)
                if sound and url.fragment:
                    sound = unquote(url.fragment) in anchors[target]
            if not sound:
                found.append(f"{page.relative_to(site)}: {address}")
    for sheet in site.rglob("*.css"):
        if re.search(r"""(url\(|@import)\s*["']?(https?:)?//""", sheet.read_text(encoding="utf-8")):
            found.append(sheet.name)
    return found


def test_each_kind_of_fault_would_be_found(tmp_path):
    sound = (
        '<a id="top" href="#top"></a><a href="a.html#top"></a><a href="https://example.org"></a>'
    )
    broken = '<a href="b.html"></a><a href="#end"></a><img src="https://example.org/a.png">'
    (tmp_path / "a.html").write_text(sound + broken, encoding="utf-8")
    (tmp_path / "a.css").write_text("@import url('//example.org/font');", encoding="utf-8")
    expected = ["a.html: b.html", "a.html: #end", "a.html: https://example.org/a.png", "a.css"]
    assert faults(tmp_path.resolve()) == expected


def test_a_run_is_kept_until_its_notebook_changes(tmp_path, monkeypatch):
    notebook, ran = tmp_path / "mine.py", []

    def run(path, output, quick):
        ran.append(quick)
        (tmp_path / output / "mine.ipynb").write_bytes(path.read_bytes())

    monkeypatch.setattr(sf.runner, "run", run)
    monkeypatch.setattr(runs, "notebooks", lambda: [notebook])
    for text, quick in [("a", True), ("a", True), ("a", False), ("b", False), ("b", False)]:
        notebook.write_text(text, encoding="utf-8")
        executed = runs.Runs(tmp_path / "runs", quick=quick).executed(notebook)
        assert executed.read_text(encoding="utf-8") == text
    assert ran == [True, False, False]


@pytest.mark.slow
def test_the_site_builds_from_quick_runs_with_no_broken_link(quick_runs, tmp_path):
    site = tmp_path.resolve() / "site"
    build(site, quick_runs)
    assert faults(site) == []

    def page(name):
        return (site / name).with_suffix(".html").read_text(encoding="utf-8")

    assert "run on small scans" in page("index")
    assert 'class="formula block"' in page("docs/simulator")
    assert 'href="../notebooks/paper/cell_sofism.html"' in page("figures/README")
    assert sf.reconstruct.__doc__.split()[1] in page("reference/sofism_lib")
    assert "../reference/sofism_lib.html#sofism_lib.reconstruct" in page("docs/api")
    for notebook in runs.notebooks():
        text = page(notebook.relative_to(runs.ROOT))
        assert notebook.stem == "start_here" or "_images/" in text, notebook.name
        for litter in ("<progress", "output stderr", "jupyter.widget", str(runs.ROOT)):
            assert litter not in text, notebook.name
