"""With `input_path`, each notebook analyses the files and simulates nothing."""

from types import SimpleNamespace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tifffile

import sofism_lib as sf
from sofism_lib._support.resources import NOTEBOOKS


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    home = tmp_path_factory.mktemp("files")
    line = {"recipe": "filament", "pixels": (14, 30), "repeats": 2}
    optics = {"clsm_fwhm_nm": 451}
    sf.simulate.write(home / "line", **line, optics=optics, dye={"times_us": [8.5, 115]})
    sf.simulate.write(home / "pbs", **line, optics=optics, buffer="pbs")
    sf.simulate.write(home / "parked", "af647_sparse", repeats=40)
    sf.simulate.write(home / "bead", "bead", pixels=(30, 32), dwell_ms=2, optics=optics)
    return SimpleNamespace(**{folder.name: str(folder) for folder in home.iterdir()})


@pytest.fixture
def run(files, tmp_path, monkeypatch):
    """Run a notebook's cells in this process, which saves starting a kernel for each."""
    matplotlib.use("agg")
    monkeypatch.setattr(sf.simulate, "scan", lambda *_, **__: pytest.fail("it simulated"))
    # One small drawing finds what cannot be drawn, faster than a full PNG and a PDF.
    save = plt.Figure.savefig
    monkeypatch.setattr(
        plt.Figure,
        "savefig",
        lambda figure, path, **_: path.suffix == ".png" and save(figure, path, dpi=40),
    )

    def run(notebook, times=1, **parameters):
        source = (NOTEBOOKS / "paper" / f"{notebook}.py").read_text(encoding="utf-8")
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
        rows = pd.read_csv(tmp_path / "results.csv").set_index("quantity")
        assert set(rows["kind"]) == {"measured"} and rows["truth"].isna().all()
        return rows["value"]

    return run


def test_sparse_emitters_takes_the_strongest_of_real_point_files(run, real_data):
    paths = {name: real_data / "point" / f"{name}.ptu" for name in ("hydraharp_t3", "picoharp_t2")}
    found = run("sparse_emitters", input_path=paths, gate_ns=0)
    # From a dense computation with no dead-time correction, which adds 0.6 %.
    assert 72 * found["Mean cross-correlation to 180 µs, picoharp_t2"] == pytest.approx(
        0.4034, 0.015
    )


def test_scan_correlations(run, files):
    found = run("scan_correlations", input_path=files.line)
    assert found["τ2, scan, filter-aware fit"] == pytest.approx(115, rel=0.2)


def test_binning_stability(run, files):
    found = run("binning_stability", input_path=files.line, bins_us=[2.5, 50])
    assert found["Best bin by S_pair"] == 2.5
    assert "Best bin by true SNR" not in found


def test_buffer_comparison_reads_buffer_and_power_from_labels(run, files):
    labelled = {"$\\mea$, 3 µW": files.line, "PBS": files.pbs}
    found = run("buffer_comparison", input_path=labelled)
    assert found["τ slow, $\\mea$, filter-aware fit"] == pytest.approx(115, rel=0.2)
    assert np.isnan(found["τ slow, PBS, filter-aware fit"])
    strong, weak = (found[f"Mean cross-correlation on features, {label}"] for label in labelled)
    assert abs(weak) < 0.1 * strong


def test_other_dyes(run, files):
    found = run("other_dyes", input_path={"red": files.line, "steady": files.pbs})
    assert found["Signal-to-noise ratio, red"] > 3 > 1 > found["Signal-to-noise ratio, steady"]


def test_each_cell_of_cell_sofism_can_be_run_twice(run, files):
    found = run("cell_sofism", times=2, input_path=files.line, coarse_path=files.bead)
    assert found["The background is weaker in SOFISM"] == 1
    assert found["SOFISM separates features that ISM does not"] == 0  # there is only one filament


def test_crosstalk(run, files):
    found = run("crosstalk", input_path=files.parked)
    # The recipe's 0.25 %, less what the rim's missing neighbours would have got.
    assert 0.15 < found["Crosstalk pairs for each photon"] < 0.28


def test_pixel_reassignment_takes_a_real_stack_of_images(run, real_data, tmp_path):
    stack = tifffile.imread(real_data / "airyscan" / "celegans_elements.tif")
    tifffile.imwrite(tmp_path / "ring.tif", stack[:7, 80:240, 60:260], photometric="minisblack")
    found = run("pixel_reassignment", input_path=tmp_path / "ring.tif", detector=1)
    assert 0.3 < np.hypot(*(found[f"Shift of detector 1 along {axis}"] for axis in "yx")) < 2


def test_resolution(run, files):
    found = run("resolution", input_path=files.line, bead_path=files.bead)
    assert found["FWHM of the ISM PSF, from the bead"] == pytest.approx(found["FWHM, ISM"], rel=0.1)
    assert found["FWHM, CLSM"] == pytest.approx(451, rel=0.05)
    assert found["Total gain, SOFISM"] == pytest.approx(1.86, rel=0.12)
    assert found["Undershoot, Reweighted SOFISM"] > 0


@pytest.mark.parametrize(
    ("notebook", "kind", "parameters", "message"),
    [
        ("sparse_emitters", "line", {}, "needs a parked beam"),
        ("cell_sofism", "parked", {}, "needs a scan"),
        ("cell_sofism", "line", {"section_nm": [0, 0, 0, 9e3]}, "no line in the image"),
        ("pixel_reassignment", "line", {"detector": 40}, "no detector 40"),
    ],
)
def test_a_wrong_input_is_refused_with_its_cause(run, files, notebook, kind, parameters, message):
    with pytest.raises(sf.InputError, match=message):
        run(notebook, input_path=getattr(files, kind), **parameters)


def test_two_detectors_are_too_few_for_the_stability_metric(run, real_data):
    with pytest.raises(sf.InputError, match="five detectors"):
        run("binning_stability", input_path=real_data / "beads" / "beads.ptu")
