"""Names and types are checked, and text is converted, before a kernel starts."""

from pathlib import Path

import numpy as np
import pytest

from sofism_lib import InputError
from sofism_lib.runner.parameters import checked, declared, read_runs

TYPES = declared(
    """
input_path = None  # a scan
other: str | list[str] | dict[str, str] | None = None
step_nm = None  # type: float|None pixel size
max_delay_us: float | Literal["auto"] = "auto"
power_uw = 3.0
powers_uw = [
    0.1,
    1,
]
pixels: tuple[int, int] = (8, 9)
seed = 0
quick: bool = False
label = "a = b"
anything = None
output_dir = "out"
"""
)


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("quick", "false", False),
        ("quick", "Yes", True),
        ("power_uw", "1e-3", 0.001),
        ("power_uw", 2, 2.0),
        ("power_uw", np.float32(0.5), 0.5),
        ("seed", "1e3", 1000),
        ("seed", "123456789012345678901", 123456789012345678901),
        ("powers_uw", "[1, 2e-1]", [1.0, 0.2]),
        ("powers_uw", "1,2", [1.0, 2.0]),
        ("powers_uw", 5, [5.0]),
        ("pixels", "21, 27", (21, 27)),
        ("step_nm", "50", 50.0),
        ("step_nm", "None", None),
        ("max_delay_us", "180", 180.0),
        ("max_delay_us", "auto", "auto"),
        ("label", "007", "007"),
        ("label", "[false]", "[false]"),
        ("input_path", "2024", "2024"),
        ("input_path", "a, b: c.ptu", "a, b: c.ptu"),
        ("input_path", "[old] run", "[old] run"),
        ("input_path", Path("a") / "b", str(Path("a") / "b")),
        ("input_path", r"[C:\data\new, 007]", [r"C:\data\new", "007"]),
        ("input_path", "{no: a, 2: [b, c]}", {"no": "a", "2": ["b", "c"]}),
        ("other", "{'PBS': 'a b'}", {"PBS": "a b"}),
        ("anything", "[1, 2.5, x]", [1, 2.5, "x"]),
    ],
)
def test_values_take_the_declared_type(name, given, expected):
    assert repr(checked({name: given}, TYPES, "nb")[name]) == repr(expected)


def test_a_file_named_like_a_list_is_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("[1]").touch()
    assert checked({"input_path": "[1]"}, TYPES, "nb") == {"input_path": "[1]"}


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("power", "1", "Did you mean 'power_uw'"),
        ("Step-nm", "1", "Did you mean 'step_nm'"),
        ("output_dir", "x", "with -o"),
        ("seed", "1.5", "a whole number"),
        ("seed", True, "a whole number"),
        ("seed", "none", "a whole number"),
        ("power_uw", "1,5", "a number"),
        ("power_uw", "nan", "a number"),
        ("power_uw", "__import__('os')", "a number"),
        ("quick", "maybe", "true or false"),
        ("pixels", "1,2,3", "a list"),
        ("powers_uw", "[1, x]", "a list"),
        ("max_delay_us", "best", "a number, or 'auto'"),
    ],
)
def test_wrong_parameters_get_the_cure(name, given, message):
    with pytest.raises(InputError, match=message):
        checked({name: given}, TYPES, "nb")


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("p.toml", 'label="007"\r\n[sweep]\r\npower_uw=[1e-3,2]\r\nseed=[1,2]', "utf-8-sig"),
        ("p.txt", 'label = "007"\n[sweep]\npower_uw = [1e-3, 2]\nseed = [1, 2]', "utf-16"),
        ("p.yml", "label: 007 # µ\nsweep:\n  power_uw: [1e-3, 2]\n  seed:\n  - 1\n  - 2", "cp1252"),
        ("p.json", '{\t"label":"007","sweep":{"power_uw":[1e-3,2],"seed":[1,2]}}', "utf-8"),
        ("p.json", "{'label': '007', 'sweep': {'power_uw': [1e-3,2], 'seed': [1,2,],},}", "utf-8"),
    ],
)
def test_each_dialect_gives_the_same_grid(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    common, sweep = read_runs(tmp_path / name)
    assert checked(common, TYPES, name) == {"label": "007"}
    grid = [{"power_uw": power, "seed": seed} for power in (0.001, 2.0) for seed in (1, 2)]
    assert [checked(run, TYPES, name) for run in sweep] == grid


@pytest.mark.parametrize(
    "text", ["[[sweep]]\nseed = 1\n[[sweep]]\nquick = true", "- seed: 1\n- quick: yes"]
)
def test_a_sweep_may_list_its_runs(tmp_path, text):
    (tmp_path / "runs").write_text(text, encoding="utf-8")
    _, sweep = read_runs(tmp_path / "runs")
    assert [checked(run, TYPES, "") for run in sweep] == [{"seed": 1}, {"quick": True}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nseed: 2", "twice"),
        ('{"seed": 1, "seed": 2}', "twice"),
        ("seed: [1", "not valid YAML"),
        ("seed = ", "not valid TOML"),
        ("just words", "no parameters"),
        ("sweep: {seed: 1}", "a list of values"),
        ("sweep: {seed: []}", "a list of values"),
        (f"sweep: {dict.fromkeys('abcdefghijkl', list(range(10)))}", "more than 10,000"),
    ],
)
def test_a_bad_parameter_file_is_named(tmp_path, text, message):
    (tmp_path / "p.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=f"p.yaml.*{message}"):
        read_runs(tmp_path / "p.yaml")
