from types import SimpleNamespace

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest

from sofism_lib._support.paths import NOTEBOOKS


@pytest.fixture
def run_cells(tmp_path, monkeypatch):
    """Run a notebook's cells in this process, which saves starting a kernel for each.

    `edits` replace parts of its text, as a reader would. It returns its names and its rows.
    """
    matplotlib.use("agg")
    monkeypatch.setattr(plt, "show", plt.close)
    # One small drawing finds what cannot be drawn, faster than a full PNG and a PDF.
    save = plt.Figure.savefig
    monkeypatch.setattr(
        plt.Figure,
        "savefig",
        lambda figure, path, **_: path.suffix == ".png" and save(figure, path, dpi=40),
    )

    def run(notebook, times=1, edits=None, **parameters):
        source = (NOTEBOOKS / "paper" / f"{notebook}.py").read_text(encoding="utf-8")
        for old, new in (edits or {}).items():
            assert source.count(old) == 1
            source = source.replace(old, new)
        opening, rest = source.split('output_dir = "output"\n')
        names = {}
        exec(opening, names)
        assert set(parameters) <= set(names)
        names |= parameters | {"output_dir": str(tmp_path)}
        with plt.rc_context():
            for cell in rest.split("\n# %%"):
                for _ in range(times):
                    exec(f"# {cell}", names)
        plt.close("all")
        return SimpleNamespace(**names), pd.read_csv(tmp_path / "results.csv").set_index("quantity")

    return run
