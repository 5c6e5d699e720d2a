"""Write the gallery: the paper's claims, the figures, and the numbers beside the paper's."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from .._support import resources
from .results import FINDING, Row, paper_order, read_rows, readable, title

HEADING = "# The paper's figures, from simulated photons"
_OPENING = """
Every figure and number on this page comes from **simulated photons**. None comes from the
measurements of Beck, Dadosh, Chen, Goliand and Oron, *Continuous-Wave SOFISM with SPAD Array
Detection* (arXiv:2606.16508), whose figure numbers it follows. `{command}` wrote
this page from [results.csv](results.csv).
"""
_CLAIMS = """
A simulation cannot confirm a claim about real dyes. Where the simulator was set to make a claim
hold, it is marked **put in**, and shows only that the analysis recovers it. "Unpicked cells" are
those with the seeds 1, 2, 3 and so on, imaged without noise; their ± is a standard deviation.
"""
_GROUNDS = """
AF647's blinking times and the confocal width are [set from the paper]({data}#set-from-the-paper).
Brightness, bleaching, the laws of power, the other dyes and the cells are assumed, so counts and
amplitudes cannot be compared with the paper's. The pictured cell was picked for what lies in its
middle.

**Not tested**, since assumed values would decide them: that the buffer hardly changes the contrast;
that with MEA the times hardly change with power; that AF647 gives the best contrast of the three
dyes; the best delays of the other two; that the filter removes the mirrors' hum; and that bleaching
lowers S_rep.

The authors publish [their code](https://github.com/Liorbeck/SOFISM-CW_Project) and
[example data](https://doi.org/10.5281/zenodo.20542920), which have
[not been tried here]({data}#the-authors-data).
"""
_IMAGES = """
In each image, the brightest 2 % of the pixels lie past the top of the colour scale. The verdict
"blinking" means that the cross-correlation stands clearly above its noise.
"""
_LEGEND = """
- **Truth** is what the same estimator gives without noise, from the simulator's model.
- **Found** is what the analysis gave, with its standard error. It describes the pictured scan,
  unless the row says "unpicked cells"; then it is their mean. Table 1 is a mean over many scans,
  and the ± in the paper's column is the paper's own spread.
- **input**: the simulator was set from the paper's number, or by an assumption, so agreement shows
  only that the analysis recovers it.
- **emergent**: nothing was set to produce it.
"""
_VERDICTS = {
    ("emergent", "1"): "holds",
    ("emergent", "0"): "does not hold",
    ("input", "1"): "put in",
    ("input", "0"): "put in, but missed",
}


def write_gallery(
    folder: Path, command: str, *, quick: bool = False, home: Path | None = None
) -> None:
    """Write README.md from the pictures and the results.csv in `folder`.

    The page names the `command` that made them, and warns if that was a `quick` run. Its links
    lead from `home`, where it will stand, which is by default the `folder`.
    """
    rows, home = read_rows(folder), home or folder
    findings = [row for row in rows if row["unit"] == FINDING]
    claims = [row for row in findings if row["paper"]]
    parts = [HEADING, _OPENING.format(command=command)]
    if quick:
        parts.append("**This is a quick run on small scans.** Do not quote its numbers.")
    if claims:
        grounds = _GROUNDS.format(data=_link(resources.DATA / "README.md", home))
        parts += ["## The paper's claims", _CLAIMS, _claims_table(claims), grounds]
    parts += ["## Figures", _IMAGES, *_figures(folder, home)]
    if others := [readable(row) for row in findings if row not in claims]:
        heads = {"item": "Item", "quantity": "Statement", "found": "Here", "note": "Evidence"}
        parts += ["## Controls, and other readings of the paper", _table(others, heads)]
    if numbers := [readable(row) for row in rows if row not in findings]:
        heads = {key: key.capitalize() for key in numbers[0]}
        parts += ["## Numbers", _LEGEND, _table(numbers, heads)]
    text = "\n\n".join(part.strip() for part in parts) + "\n"
    (folder / "README.md").write_text(text, encoding="utf-8", newline="\n")


def _claims_table(claims: list[Row]) -> str:
    heads = {"item": "Item", "quantity": "Claim", "verdict": "Here", "note": "What it rests on"}
    rows = [readable(row) | {"verdict": _VERDICTS[row["kind"], row["value"]]} for row in claims]
    return _table(rows, heads)


def _figures(folder: Path, home: Path) -> Iterator[str]:
    """Yield each picture's heading, the picture, and its caption with a link to its notebook."""
    from PIL import Image

    for picture in sorted(sorted(folder.glob("*.png")), key=lambda path: paper_order(path.stem)):
        with Image.open(picture) as image:
            caption, notebook = (image.info.get(key, "") for key in ("Description", "Source"))
        name = _plain(title(picture.stem))
        link = _link(resources.NOTEBOOKS / "paper" / f"{notebook}.py", home)
        yield from (f"### {name}", f"![{name}]({picture.name})")
        yield f"{_plain(caption)} Notebook: [`{notebook}`]({link})."


def _link(file: Path, home: Path) -> str:
    """Return a link from a page in `home` to one of the project's files."""
    try:
        return quote(Path(os.path.relpath(file, home)).as_posix())
    except ValueError:  # on Windows, they may lie on different drives
        return file.as_uri()


def _table(rows: list[Row], heads: dict[str, str]) -> str:
    lines = [list(heads.values()), ["---"] * len(heads)]
    lines += [[_plain(row[key]) for key in heads] for row in rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _plain(text: str) -> str:
    """Escape whatever Markdown would take for markup. An underscore inside a word is none."""
    return re.sub(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])|^[#+-](?!\d)", r"\\\g<0>", text)
