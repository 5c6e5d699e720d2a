"""Find a recipe, and lay files and overrides over one another."""

import os
from collections.abc import Mapping, Sized
from pathlib import Path
from typing import Any

from .._support.errors import InputError, suggest
from .._support.records import read_toml
from .._support.resources import DATA
from .schema import Acquisition, Kinetics, Recipe

RecipeLike = str | os.PathLike[str] | Recipe
FOLDER = DATA / "recipes"
_SECTIONS = ("acquisition", "sample", "dye", "optics", "detector", "scanner")
_NO_FAULTS: dict[str, dict[str, Any]] = {
    "dye": {"bleach_per_s": 0},
    "detector": dict.fromkeys(
        ("dark_hz", "hot_hz", "efficiency_spread", "crosstalk", "afterpulsing", "dead_time_ns"), 0
    ),
    "scanner": dict.fromkeys(("settling_us", "wobble_nm", "drift_nm", "laser_noise"), 0),
}


def recipe(recipe: RecipeLike = "af647_cell", **overrides: Any) -> Recipe:
    """Return a checked recipe.

    Parameters
    ----------
    recipe : str, path or Recipe
        The name of a recipe in ``data/recipes``, a TOML file, or a recipe to change.
    **overrides
        `pixels`, `repeats`, `dwell_ms`, `step_nm`, `power_uw`, `centre_nm` and `buffer` by name,
        and any other key by section, as in ``detector={"crosstalk": 0}``. ``faults=False``
        switches off bleaching and every fault that the same call does not set. None changes
        nothing.
    """
    if isinstance(recipe, Recipe):
        source, values = recipe.name, recipe.model_dump(exclude_unset=True)
    else:
        path = _find(recipe, Path())
        source, values = os.fspath(recipe), {"name": path.stem}
        _load(values, path, ())
        if empty := [section for section in _SECTIONS if not values[section]]:
            raise InputError(
                f"{source}: the recipe has no [{empty[0]}]. To build on a whole one, make "
                'based_on = "af647_cell" its first line.'
            )
    _lay(values, {key: value for key, value in overrides.items() if value is not None}, source)
    return Recipe.parse(values, source)


def _find(name: Any, beside: Path, skip: tuple[Path, ...] = ()) -> Path:
    """Return a file beside the one that names it, or else a recipe that ships with the package."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"{name!r} is not a recipe. Give a recipe's name or a TOML file's path.")
    shipped = {
        file.relative_to(FOLDER).with_suffix("").as_posix(): file for file in FOLDER.rglob("*.toml")
    }
    for path in (beside / name, shipped.get(os.fspath(name))):
        if path and path.is_file() and path.resolve() not in skip:
            return path
    if (beside / name).resolve() in skip or shipped.get(os.fspath(name)) in skip:
        raise InputError(f"{skip[-1]}: based_on = '{name}' goes in a circle. Remove it.")
    hint = suggest(Path(name).stem, [known for known in shipped if skip or "/" not in known])
    raise InputError(f"{f'{skip[-1]}: ' if skip else ''}there is no recipe '{name}'. {hint}")


def _load(values: dict[str, Any], path: Path, children: tuple[Path, ...]) -> None:
    layer, children = read_toml(path), (*children, path.resolve())
    bases = layer.pop("based_on", [])
    for base in bases if isinstance(bases, list) else [bases]:
        _load(values, _find(base, path.parent, children), children)
    _lay(values, layer, str(path))


def _lay(values: dict[str, Any], layer: dict[str, Any], source: str) -> None:
    """Change `values` by one file or call: its buffer, then its switch, then its own keys."""
    known = [*_SECTIONS, *Acquisition.model_fields, "based_on", "buffer", "buffers", "faults"]
    for key in layer:
        if key not in known or key == "based_on":
            raise InputError(f"{source}: unknown key '{key}'. {_hint(key, known)}")

    buffers = values.setdefault("buffers", {})
    for name, table in _table(layer, "buffers", source).items():
        merged = buffers.get(name, {}) | _table({name: table}, name, source)
        buffers[name] = Kinetics.parse(merged, f"{source}: buffers.{name}").model_dump()
    chosen = layer.get("buffer", values.get("buffer"))
    if "buffer" in layer or chosen in layer.get("buffers", ()):
        if not isinstance(chosen, str) or chosen not in buffers:
            hint = suggest(str(chosen), buffers) if buffers else "This dye has no [buffers]."
            raise InputError(f"{source}: unknown buffer '{chosen}'. {hint}")
        values["buffer"] = chosen
        values["dye"] = values.get("dye", {}) | buffers[chosen]

    if layer.get("faults", True) not in (True, False):
        raise InputError(f"{source}: faults = {layer['faults']!r}, but it is true or false.")
    for section in _SECTIONS:
        off = {} if layer.get("faults", True) else _NO_FAULTS.get(section, {})
        given = _table(layer, section, source)
        table = values[section] = values.get(section, {}) | off
        if section == "dye" and "times_us" in given:
            _forget_dark_states(table, given["times_us"])
        table |= given
    values["acquisition"] |= {key: layer[key] for key in Acquisition.model_fields if key in layer}


def _forget_dark_states(dye: dict[str, Any], times_us: Any) -> None:
    """Drop what described the earlier dark states, if their number changes."""
    before, after = (len(t) if isinstance(t, Sized) else 1 for t in (dye.get("times_us"), times_us))
    if after != before:
        dye.update(weights=(), rate_exponents=())
    if after == 0 or dye.get("on_fraction") == 1:
        dye.pop("on_fraction", None)


def _table(layer: Mapping[str, Any], key: str, source: str) -> dict[str, Any]:
    table = layer.get(key, {})
    if not isinstance(table, Mapping):
        raise InputError(f"{source}: '{key}' is a section. Give keys and values under [{key}].")
    return {str(name): value for name, value in table.items()}


def _hint(key: str, known: list[str]) -> str:
    for section in _SECTIONS:
        if key in getattr(Recipe.model_fields[section].annotation, "model_fields", ()):
            return f"It belongs in the section [{section}]."
    return suggest(key, known)
