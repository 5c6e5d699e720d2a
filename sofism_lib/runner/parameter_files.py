"""Read a parameter file, in TOML, YAML or JSON, and spell out its sweep."""

import itertools
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from .._support.errors import InputError
from .._support.paths import matches
from .._support.records import read_text, read_toml

MAX_RUNS = 10_000  # more is taken for a mistake


class _TextLoader(yaml.BaseLoader):
    """Leaves every value as text, so that the declared type decides what 007, 1e-3 or no is."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        build = self.construct_object
        return _once([(build(key, deep), build(value, deep)) for key, value in node.value])


def _once(pairs: list[tuple[Any, object]]) -> dict[str, object]:
    keys = [key for key, _ in pairs]
    for key in keys:
        if not isinstance(key, str) or keys.count(key) > 1:
            raise ValueError(f"the key {key!r} is given twice, or is no name")
    return dict(pairs)


def load(text: str) -> object:
    """Return the lists and tables in JSON or YAML `text`, with their values left as text."""
    with suppress(json.JSONDecodeError):
        return json.loads(text, object_pairs_hook=_once, parse_int=str, parse_float=str)
    try:
        return yaml.load(text, _TextLoader)
    except yaml.YAMLError as error:
        cause = str(error).replace('"<unicode string>", ', "")
        raise ValueError(" ".join(cause.split())) from None


def read_runs(path: Path) -> tuple[dict[str, object], list[dict[str, object]]]:
    """Return a parameter file's common values, and those of each run of its sweep."""
    common = _read(path)
    if isinstance(common, list):
        common = {"sweep": common}
    if not isinstance(common, dict):
        raise InputError(f"{path}: no parameters found. Write one 'name: value' on each line.")

    sweep = common.pop("sweep", [{}])
    if isinstance(sweep, dict):  # one pattern stands for a list
        sweep = {key: [value] if _is_path(key, value) else value for key, value in sweep.items()}
    if isinstance(sweep, dict) and all(isinstance(values, list) for values in sweep.values()):
        grid = itertools.islice(itertools.product(*sweep.values()), MAX_RUNS + 1)
        sweep = [dict(zip(sweep, values, strict=True)) for values in grid]
    lists_runs = isinstance(sweep, list) and all(isinstance(run, dict) for run in sweep)
    if not sweep or not lists_runs:
        raise InputError(
            f"{path}: a sweep gives a list of values for each of its parameters, or is a list of "
            "runs. Put values that do not vary above it."
        )
    sweep = list(itertools.islice((one for run in sweep for one in _spelt_out(run)), MAX_RUNS + 1))
    if len(sweep) > MAX_RUNS:
        raise InputError(f"{path}: the sweep has more than {MAX_RUNS:,} runs. Split it.")
    return common, sweep


def _is_path(key: str, value: object) -> bool:
    return key.endswith("_path") and isinstance(value, str)


def _spelt_out(run: dict[str, object]) -> Iterator[dict[str, object]]:
    """Yield a run for each path that its patterns fit."""
    fitting = {key: matches(str(value)) for key, value in run.items() if _is_path(key, value)}
    for paths in itertools.product(*fitting.values()):
        yield run | dict(zip(fitting, paths, strict=True))


def _read(path: Path) -> object:
    text = read_text(path)
    looks_like_toml = re.search(r"^[\w-]+\s*=|^\[+sweep\]", text, re.MULTILINE)
    if path.suffix.lower() == ".toml" or looks_like_toml:
        return read_toml(path)
    try:
        return load(text) or {}
    except ValueError as error:
        raise InputError(
            f"{path}: this is not valid YAML or JSON: {error}. Indent with spaces, and write "
            "paths with forward slashes."
        ) from None
