"""Editors see the API, each public name explains itself, and the examples in docstrings run."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pydantic
import pytest

import sofism_lib as sf

ROOT = Path(__file__).resolve().parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("sofism_lib/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def public(module=sf):
    """Yield each public function, class and method."""
    for thing in (getattr(module, name) for name in module.__all__):
        if inspect.ismodule(thing):
            yield from public(thing)
        elif inspect.isclass(thing):
            yield thing
            methods = (getattr(thing, name) for name in vars(thing) if not name.startswith("_"))
            yield from filter(callable, methods)
        elif callable(thing):
            yield thing


def unexplained(thing):
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    text = inspect.getdoc(thing) or ""
    if inspect.isclass(thing) and issubclass(thing, pydantic.BaseModel):
        names = [name for name, field in thing.model_fields.items() if not field.description]
    else:
        names = [name for name in inspect.signature(thing).parameters if name != "self"]
    # A heading of the section Parameters, or for a short docstring the name in backticks.
    headings = " ".join(re.findall(r"^([\w*, ]+?)(?: :.*)?\n    \S", text, re.MULTILINE))
    return [n for n in names if n not in re.findall(r"\w+", headings) and f"`{n}`" not in text]


def test_every_parameter_is_documented():
    lacking = {thing.__qualname__: unexplained(thing) for thing in public()}
    assert len(lacking) > 80
    assert {name: names for name, names in lacking.items() if names} == {}


def test_an_undocumented_parameter_would_be_noticed():
    def widen(image, width_nm):
        """Widen the image by width_nm.

        Parameters
        ----------
        image : array
            What to widen.
        """

    assert unexplained(widen) == ["width_nm"]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.testmod(import_module(module))
    assert found.attempted and not found.failed


def test_the_main_functions_have_examples():
    main = [
        sf.from_binned,
        sf.from_events,
        sf.reconstruct,
        sf.correlate,
        sf.fit_decay,
        sf.simulate.scan,
    ]
    assert [function.__name__ for function in main if ">>> " not in function.__doc__] == []


@pytest.mark.slow
def test_a_type_checker_knows_the_names_and_their_types(tmp_path):
    lines = ["import sofism_lib as sf", "reveal_type(sf.reconstruct(sf.io.read('run')))"]
    (tmp_path / "mine.py").write_text("\n".join([*lines, "sf.reconstrct", "sf.read(3)"]))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "mine.py"]
    where = {"cwd": ROOT, "env": os.environ | {"MYPYPATH": str(ROOT)}}
    said = subprocess.run(command, capture_output=True, encoding="utf-8", **where).stdout
    assert re.search(r'mine.py:2: note: Revealed type is ".*Dataset"', said)
    assert re.search(r'mine.py:3: error: .*"reconstrct"', said)
    assert re.search(r"mine.py:4: error: .*incompatible type", said)
