"""Check a run's parameters against the notebook's `parameters` cell, before anything starts."""

import ast
import itertools
import json
import math
import os
import re
import typing
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import GenericAlias, NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

import yaml

from .._support.errors import InputError, suggest
from .._support.paths import matches
from .._support.records import read_text, read_toml

# --- Read a parameter file, in TOML, YAML or JSON, and spell out its sweep.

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


Type: typing.TypeAlias = Any  # an annotation, such as float or list[str] | None

_PATHS = str | list[str] | dict[str, str | list[str]]
_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NOTHING = ("", "none", "null", "~")
_ANYTHING = None | bool | int | float | str | list | dict
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def declared(source: str) -> dict[str, Type]:
    """Return the type of each parameter in a cell: as stated, or else that of its default."""
    types, lines = {}, source.split("\n")
    for node in ast.parse(source).body:
        if isinstance(node, ast.AnnAssign) and node.value:
            name = ast.unparse(node.target)
            stated = ast.unparse(node.annotation).strip("'")
            types[name] = _type_from(name, stated, node.value)
        elif isinstance(node, ast.Assign):
            name = ast.unparse(node.targets[0])
            # Papermill reads "# type: float|None", though it overlooks an annotation with a bar.
            last_line = lines[(node.end_lineno or 1) - 1]
            comment = re.search(r"#\s*type:\s*(\S+)", last_line)
            types[name] = _type_from(name, comment[1] if comment else "", node.value)
    return types


def _type_from(name: str, stated: str, assigned: ast.expr) -> Type:
    default: object = ...
    with suppress(ValueError):  # it is computed
        default = ast.literal_eval(assigned)
    try:
        kind = eval(stated, {**vars(typing), "Path": str})  # its code is about to run anyway
    except (AttributeError, NameError, SyntaxError, TypeError):
        is_path = default is None and name.endswith("_path")
        kind = _PATHS if is_path else _type_of(default)
    return kind | None if default is None and kind is not Any else kind


def _type_of(default: object) -> Type:
    if isinstance(default, dict):
        return GenericAlias(dict, (str, _common_type(default.values())))
    if isinstance(default, list | tuple):
        return GenericAlias(list, (_common_type(default),))
    return type(default) if type(default) in _WORDS else Any


def _common_type(items: Iterable[object]) -> Type:
    kinds = {_type_of(item) for item in items}
    if kinds == {int, float}:
        return float
    return kinds.pop() if len(kinds) == 1 else Any


def checked(
    given: Mapping[str, object], types: Mapping[str, Type], source: str | os.PathLike[str]
) -> dict[str, object]:
    """Return `given` with each value in its declared type, or say what is wrong with it."""
    values = {}
    for name, value in given.items():
        if name == "output_dir":
            raise InputError(f"{source}: the runner sets output_dir. Give the folder with -o.")
        if name not in types:
            known = set(types) - {"output_dir"}
            cure = suggest(str(name), known) if known else "Declare it in a cell tagged parameters."
            raise InputError(f"{source}: unknown parameter '{name}'. {cure}")
        if name == "input_path" and _is_blank(value):  # as from an unset variable in a script
            raise InputError(
                f"{source}: input_path is empty. Give a scan's path, or leave it out to simulate."
            )
        try:
            values[name] = _convert(value, types[name])
        except ValueError:
            raise InputError(
                f"{source}: {name} = {value!r} is not allowed: give {_describe(types[name])}."
            ) from None
    return values


def _is_blank(value: object) -> bool:
    if isinstance(value, list | tuple | Mapping):
        return not value
    return isinstance(value, str) and not value.strip("[]{} \t\r\n")


def _convert(value: object, kind: Type) -> object:
    """Return a value, or its text, as the type `kind`. Raise ValueError if it is not one."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    elif hasattr(value, "tolist"):  # from NumPy
        value = value.tolist()
    kind = _ANYTHING if kind is Any else kind
    origin: Type = get_origin(kind) or kind
    args = get_args(kind)

    if origin in (Union, UnionType):
        for option in _in_order_of_trial(args, value):
            with suppress(ValueError):
                return _convert(value, option)
        raise ValueError(value)
    if origin is Literal:
        for choice in args:
            with suppress(ValueError):
                if _convert(value, type(choice)) == choice:
                    return choice
        raise ValueError(value)
    if origin is dict:
        return _table(value, *(args or (str, Any)))
    if origin in (list, tuple):
        return origin(_items(value, args, fixed=origin is tuple and ... not in args))
    return _single(value, kind)


def _in_order_of_trial(options: tuple[Type, ...], value: object) -> list[Type]:
    """Sort a union's types. Text fits anything, so numbers, switches and None come before it.

    A lone value is no list if it can be text, and nor is the name of a file that exists.
    """
    order: list[Type] = [str, dict, list]
    bracketed = isinstance(value, str) and value.strip().startswith(("[", "{"))
    if bracketed and not os.path.exists(str(value)):  # noqa: PTH110 (Path fails on long text)
        order = [dict, list, str]

    def rank(option: Type) -> int:
        origin: Type = get_origin(option) or option
        origin = list if origin is tuple else origin
        return order.index(origin) if origin in order else -1

    return sorted(options, key=rank)


def _table(value: object, keys: Type, items: Type) -> dict[object, object]:
    if isinstance(value, str) and value.strip().startswith("{"):
        value = load(value.strip())
    if not isinstance(value, Mapping):
        raise ValueError(value)
    return {_convert(key, keys): _convert(item, items) for key, item in value.items()}


def _items(value: object, kinds: tuple[Type, ...], *, fixed: bool) -> list[object]:
    """Convert a list's items. If its length is `fixed`, each has its own of the `kinds`."""
    if isinstance(value, str):
        text = value.strip()
        value = load(text if text.startswith("[") else f"[{text}]")
    items = list(value) if isinstance(value, list | tuple | range) else [value]
    if fixed and kinds:
        return [_convert(item, kind) for item, kind in zip(items, kinds, strict=True)]
    return [_convert(item, kinds[0] if kinds else Any) for item in items]


def _single(value: object, kind: Type) -> object:
    word = value.strip().lower() if isinstance(value, str) else None
    if kind in (None, NoneType) and (value is None or word in _NOTHING):
        return None
    if kind is bool and isinstance(value, bool):
        return value
    if kind is bool and word in _SWITCHES:
        return _SWITCHES[word]
    if kind is str and isinstance(value, str):
        return value
    if kind in (int, float) and type(value) in (int, float, str):
        text = str(value).strip()
        if kind is int and text.lstrip("+-").isdecimal():
            return int(text)  # a long seed would lose digits as a float
        number = float(text)
        if math.isfinite(number) and (kind is float or number.is_integer()):
            return kind(number)
    raise ValueError(value)


def _describe(kind: Type) -> str:
    origin, args = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, UnionType):
        return ", or ".join(map(_describe, args))
    if origin is Literal:
        return " or ".join(map(repr, args))
    if origin is dict:
        return "a table such as {label: value}"
    if origin in (list, tuple):
        items = f" whose items are {_describe(args[0])}" if args else ""
        return f"a list such as [a, b]{items}"
    if kind is NoneType:
        return "none"
    return _WORDS.get(kind, "a number, text, a list or a table")
