"""What is stated twice, for pip and for others, says the same."""

import tomllib
from pathlib import Path

import yaml

import sofism_lib as sf

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def load(name):
    return yaml.safe_load((ROOT / name).read_text(encoding="utf-8"))


def test_the_conda_environment_follows_pyproject():
    environment = load("environment.yml")
    *packages, through_pip = environment["dependencies"]
    # Conda's "matplotlib" would bring Qt along.
    needed = [name.replace("matplotlib", "matplotlib-base") for name in PROJECT["dependencies"]]
    tools = [f"python{PROJECT['requires-python']}", "pip"]
    assert sorted(packages) == sorted(needed + tools)
    assert through_pip == {"pip": ["--editable ."]}
    assert environment["channels"] == ["conda-forge", "nodefaults"]


def test_the_citation_is_of_this_version_and_credits_the_paper():
    citation = load("CITATION.cff")
    assert (citation["version"], citation["license"]) == (sf.__version__, PROJECT["license"])
    assert citation["references"][0]["authors"][0]["family-names"] == "Beck"
