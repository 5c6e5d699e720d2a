"""Write the gallery: the figures with their captions, and the numbers beside the paper's."""

import re
from pathlib import Path

from .results import FINDING, Row, paper_order, read_rows, readable, title

HEADING = "# The paper's figures, from simulated photons"
_OPENING = """
Every figure and number on this page comes from **simulated photons**. None comes from the
measurements of Beck, Dadosh, Chen, Goliand and Oron, *Continuous-Wave SOFISM with SPAD Array
Detection* (arXiv:2606.16508), whose figure numbers it follows. `{command}` wrote
this page from [results.csv](results.csv).
"""
_LEGEND = """
- **Truth** is what the same estimator gives without noise, from the simulator's model.
- **Found** is what the analysis gave, with its standard error.
- **input**: the simulator was set from the paper's number, so agreement shows only that the
  analysis recovers it.
- **emergent**: nothing was set to produce it.
"""


def write_gallery(folder: Path, command: str, *, quick: bool = False) -> None:
    """Write README.md from the pictures and the results.csv in `folder`.

    The page names the `command` that made them, and warns if that was a `quick` run.
    """
    from PIL import Image

    rows = read_rows(folder)
    findings = [row for row in rows if row["unit"] == FINDING and row["kind"] == "emergent"]
    parts = [HEADING, _OPENING.format(command=command)]
    if quick:
        parts.append("**This is a quick run on small scans.** Do not quote its numbers.")
    if findings:
        heads = {"item": "Item", "quantity": "Statement", "found": "Here", "note": "Evidence"}
        parts += ["## Findings", "Nothing in the simulator was set to produce these."]
        parts.append(_table(findings, heads))
    parts.append("## Figures")
    pictures = sorted(folder.glob("*.png"))
    pictures.sort(key=lambda path: paper_order(path.stem))
    for picture in pictures:
        with Image.open(picture) as image:
            caption = image.info.get("Description", "")
            notebook = image.info.get("Source", "")
        name = _plain(title(picture.stem))
        parts += [f"### {name}", f"![{name}]({picture.name})"]
        parts.append(f"{_plain(caption)} Notebook: `{notebook}`.")
    numbers = [row for row in rows if row not in findings]
    if numbers:
        parts += ["## Numbers", _LEGEND]
        parts.append(_table(numbers, {key: key.capitalize() for key in readable(numbers[0])}))
    text = "\n\n".join(part.strip() for part in parts) + "\n"
    (folder / "README.md").write_text(text, encoding="utf-8", newline="\n")


def _table(rows: list[Row], heads: dict[str, str]) -> str:
    lines = [list(heads.values()), ["---"] * len(heads)]
    lines += [[_plain(row[key]) for key in heads] for row in map(readable, rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _plain(text: str) -> str:
    """Escape whatever Markdown would take for markup. An underscore inside a word is none."""
    return re.sub(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])|^[#+-](?!\d)", r"\\\g<0>", text)
