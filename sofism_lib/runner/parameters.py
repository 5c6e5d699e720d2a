"""Check a run's parameters against the notebook's `parameters` cell, before anything starts."""

import ast
import itertools
import json
import math
import os
import re
import typing
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

import yaml

from .._support.errors import InputError, suggest
from .._support.records import read_text, read_toml

MAX_RUNS = 10_000
_PATHS = str | list[str] | dict[str, str | list[str]]
_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def declared(source: str) -> dict[str, Any]:
    """Return the type of each parameter in a cell: as stated, or else that of its default."""
    types, lines = {}, source.split("\n")
    for node in ast.parse(source).body:
        if isinstance(node, ast.AnnAssign) and node.value:
            name, stated = ast.unparse(node.target), ast.unparse(node.annotation).strip("'")
        elif isinstance(node, ast.Assign):
            # Papermill reads "# type: float|None", though it overlooks an annotation with a bar.
            comment = re.search(r"#\s*type:\s*(\S+)", lines[(node.end_lineno or 1) - 1])
            name, stated = ast.unparse(node.targets[0]), comment[1] if comment else ""
        else:
            continue
        default: Any = ...
        with suppress(ValueError):  # it is computed
            default = ast.literal_eval(node.value or "")
        try:
            kind = eval(stated, {**vars(typing), "Path": str})  # its code is about to run anyway
        except (AttributeError, NameError, SyntaxError, TypeError):
            kind = _PATHS if default is None and name.endswith("_path") else _type_of(default)
        types[name] = kind | None if default is None and kind is not Any else kind
    return types


def _type_of(default: Any) -> Any:
    if isinstance(default, list | tuple | dict):
        inner = {_type_of(v) for v in (default.values() if isinstance(default, dict) else default)}
        item: Any = float if inner == {int, float} else inner.pop() if len(inner) == 1 else Any
        return dict[str, item] if isinstance(default, dict) else list[item]
    return type(default) if type(default) in _WORDS else Any


def checked(given: Mapping[str, Any], types: Mapping[str, Any], source: Any) -> dict[str, Any]:
    """Return `given` with each value in its declared type, or say what is wrong with it."""
    values = {}
    for name, value in given.items():
        if name == "output_dir":
            raise InputError(f"{source}: the runner sets output_dir. Give the folder with -o.")
        if name not in types:
            known = set(types) - {"output_dir"}
            cure = suggest(str(name), known) if known else "Declare it in a cell tagged parameters."
            raise InputError(f"{source}: unknown parameter '{name}'. {cure}")
        try:
            values[name] = _convert(value, types[name])
        except ValueError:
            raise InputError(
                f"{source}: {name} = {value!r} is not allowed: give {_describe(types[name])}."
            ) from None
    return values


def _convert(value: Any, kind: Any) -> Any:
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    value = value.tolist() if hasattr(value, "tolist") else value  # from NumPy
    origin, args = get_origin(kind) or kind, get_args(kind)
    text = value.strip() if isinstance(value, str) else None
    if kind is Any:
        return _convert(value, None | bool | int | float | str | list | dict)
    if origin in (Union, UnionType):
        # Text fits anything, so it is tried last; but a lone value is no list if it can be text.
        listed = text and text[0] in "[{" and not os.path.exists(value)  # noqa: PTH110 (too long)
        ranks: dict[Any, int] = {str: 4 if listed else 1, dict: 2, list: 3, tuple: 3}
        for option in sorted(args, key=lambda arg: ranks.get(get_origin(arg) or arg, 0)):
            with suppress(ValueError):
                return _convert(value, option)
    elif origin is Literal:
        for choice in args:
            with suppress(ValueError):
                if _convert(value, type(choice)) == choice:
                    return choice
    elif origin is dict:
        table = _load(text) if text and text[0] == "{" else value
        if isinstance(table, Mapping):
            keys, items = args or (str, Any)
            return {_convert(k, keys): _convert(v, items) for k, v in table.items()}
    elif origin in (list, tuple):
        items = value if text is None else _load(text if text[:1] == "[" else f"[{text}]")
        items = list(items) if isinstance(items, list | tuple | range) else [items]
        kinds = args if origin is tuple and args and ... not in args else args[:1] * len(items)
        pairs = zip(items, kinds or [Any] * len(items), strict=True)
        return origin(_convert(item, item_kind) for item, item_kind in pairs)
    elif kind in (None, NoneType):
        if value is None or (text is not None and text.lower() in ("", "none", "null", "~")):
            return None
    elif kind is bool:
        if isinstance(value, bool) or (text or "").lower() in _SWITCHES:
            return _SWITCHES[str(value).strip().lower()]
    elif kind is str:
        if text is not None:
            return value
    elif kind in (int, float) and (text or type(value) in (int, float)):
        if kind is int and str(value).strip().lstrip("+-").isdecimal():
            return int(value)  # a long seed would lose digits as a float
        number = float(str(value))
        if math.isfinite(number) and (kind is float or number.is_integer()):
            return kind(number)
    raise ValueError(value)


def _describe(kind: Any) -> str:
    origin, args = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, UnionType):
        return ", or ".join(map(_describe, args))
    if origin is Literal:
        return " or ".join(map(repr, args))
    if origin is dict:
        return "a table such as {label: value}"
    if origin in (list, tuple):
        return "a list such as [a, b]" + (f" whose items are {_describe(args[0])}" if args else "")
    return "none" if kind is NoneType else _WORDS.get(kind, "a number, text, a list or a table")


class _TextLoader(yaml.BaseLoader):
    """Leaves every value as text, so that the declared type decides what 007, 1e-3 or no is."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        return _once([tuple(self.construct_object(n, deep) for n in pair) for pair in node.value])


def _once(pairs: list[Any]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    for key in keys:
        if not isinstance(key, str) or keys.count(key) > 1:
            raise ValueError(f"the key {key!r} is given twice, or is no name")
    return dict(pairs)


def _load(text: str) -> Any:
    with suppress(json.JSONDecodeError):
        return json.loads(text, object_pairs_hook=_once, parse_int=str, parse_float=str)
    try:
        return yaml.load(text, _TextLoader)
    except yaml.YAMLError as error:
        raise ValueError(" ".join(str(error).replace('"<unicode string>", ', "").split())) from None


def read_runs(path: Path) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return a parameter file's common values, and those of each run of its sweep."""
    text = read_text(path)
    looks_like_toml = re.search(r"^[\w-]+\s*=|^\[+sweep\]", text, re.MULTILINE)
    if path.suffix.lower() == ".toml" or looks_like_toml:
        common: Any = read_toml(path)
    else:
        try:
            common = _load(text) or {}
        except ValueError as error:
            raise InputError(
                f"{path}: this is not valid YAML or JSON: {error}. Indent with spaces, and write "
                "paths with forward slashes."
            ) from None
    common = {"sweep": common} if isinstance(common, list) else common
    if not isinstance(common, dict):
        raise InputError(f"{path}: no parameters found. Write one 'name: value' on each line.")
    sweep = common.pop("sweep", [{}])
    if isinstance(sweep, dict) and all(isinstance(values, list) for values in sweep.values()):
        grid = itertools.islice(itertools.product(*sweep.values()), MAX_RUNS + 1)
        sweep = [dict(zip(sweep, values, strict=True)) for values in grid]
    if not (sweep and isinstance(sweep, list) and all(isinstance(run, dict) for run in sweep)):
        raise InputError(
            f"{path}: a sweep gives a list of values for each of its parameters, or is a list of "
            "runs. Put values that do not vary above it."
        )
    if len(sweep) > MAX_RUNS:
        raise InputError(f"{path}: the sweep has more than {MAX_RUNS:,} runs. Split it.")
    return common, sweep
