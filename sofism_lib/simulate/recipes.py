"""Find a recipe, and lay files and overrides over one another."""

import os
from collections.abc import Mapping, Sized
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .._support.errors import InputError, suggest
from .._support.records import read_toml
from .._support.resources import DATA
from .schema import Acquisition, Kinetics, Recipe

RecipeLike = str | os.PathLike[str] | Recipe
Override = ArrayLike | Mapping[str, object] | None
Table = dict[str, Any]  # as read from TOML: nothing in it is checked yet
FOLDER = DATA / "recipes"
_SECTIONS = ("acquisition", "sample", "dye", "optics", "detector", "scanner")
_NO_FAULTS: dict[str, Table] = {
    "dye": {"bleach_per_s": 0},
    "detector": dict.fromkeys(
        ("dark_hz", "hot_hz", "efficiency_spread", "crosstalk", "afterpulsing", "dead_time_ns"), 0
    ),
    "scanner": dict.fromkeys(
        ("settling_us", "lag_us", "wobble_nm", "drift_nm", "laser_noise", "ripple"), 0
    ),
}


def recipe(recipe: RecipeLike = "af647_cell", **overrides: Override) -> Recipe:
    """Return a checked recipe.

    Parameters
    ----------
    recipe : str, path or Recipe
        The name of a recipe in ``data/recipes``, a TOML file, or a recipe to change.
    **overrides
        By name: `pixels` (ny, nx), `repeats`, `dwell_ms`, `step_nm`, `power_uw`, `centre_nm`
        (y, x) and `buffer`. Any other key goes by section, as in ``detector={"crosstalk": 0}``.
        ``faults=False`` switches off bleaching and every fault that the same call does not set.
        None changes nothing. docs/simulator.md explains every key.

    Examples
    --------
    >>> import sofism_lib as sf
    >>> mine = sf.simulate.recipe("filament", dwell_ms=2, faults=False, detector={"dark_hz": 50})
    >>> mine.acquisition.dwell_ms, mine.detector.dark_hz, mine.detector.crosstalk
    (2.0, 50.0, 0.0)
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
    given = {key: value for key, value in overrides.items() if value is not None}
    _lay(values, given, source)
    return Recipe.parse(values, source)


def _shipped() -> dict[str, Path]:
    """Return the package's recipes by name. Those in a subfolder are parts to build on."""
    files = FOLDER.rglob("*.toml")
    return {file.relative_to(FOLDER).with_suffix("").as_posix(): file for file in files}


def _find(name: object, beside: Path, children: tuple[Path, ...] = ()) -> Path:
    """Return a file beside the one that names it, or else a recipe that ships with the package.

    `children` are the files that build on it. The last of them names it.
    """
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"{name!r} is not a recipe. Give a recipe's name or a TOML file's path.")
    shipped = _shipped()
    candidates = beside / name, shipped.get(os.fspath(name))
    found = [path for path in candidates if path and path.is_file()]
    for path in found:
        if path.resolve() not in children:
            return path
    if found:
        raise InputError(f"{children[-1]}: based_on = '{name}' goes in a circle. Remove it.")
    if children:
        hint = suggest(Path(name).stem, list(shipped))
        raise InputError(f"{children[-1]}: there is no recipe '{name}'. {hint}")
    whole = [known for known in shipped if "/" not in known]
    raise InputError(f"there is no recipe '{name}'. {suggest(Path(name).stem, whole)}")


def _load(values: Table, path: Path, children: tuple[Path, ...]) -> None:
    """Lay a file over `values`, after the files that it is based on."""
    layer = read_toml(path)
    children = (*children, path.resolve())
    bases = layer.pop("based_on", [])
    for base in bases if isinstance(bases, list) else [bases]:
        _load(values, _find(base, path.parent, children), children)
    _lay(values, layer, str(path))


def _lay(values: Table, layer: Table, source: str) -> None:
    """Change `values` by one file or call: its buffer, then its switch, then its own keys."""
    known = [*_SECTIONS, *Acquisition.model_fields, "based_on", "buffer", "buffers", "faults"]
    for key in layer:
        if key not in known or key == "based_on":
            raise InputError(f"{source}: unknown key '{key}'. {_hint(key, known)}")
    _lay_buffers(values, layer, source)

    faults = layer.get("faults", True)
    if faults not in (True, False):
        raise InputError(f"{source}: faults = {faults!r}, but it is true or false.")
    for section in _SECTIONS:
        table = values[section] = dict(values.get(section, {}))
        if not faults:
            table |= _NO_FAULTS.get(section, {})
        given = _table(layer, section, source)
        if section == "dye" and "times_us" in given:
            _forget_dark_states(table, given["times_us"])
        table |= given
    for key in Acquisition.model_fields:
        if key in layer:
            values["acquisition"][key] = layer[key]


def _lay_buffers(values: Table, layer: Table, source: str) -> None:
    """Take in a layer's buffers. If it chooses or changes the one in use, the dye follows."""
    buffers = values.setdefault("buffers", {})
    given = _table(layer, "buffers", source)
    for name in given:
        merged = buffers.get(name, {}) | _table(given, name, source)
        buffers[name] = Kinetics.parse(merged, f"{source}: buffers.{name}").model_dump()
    chosen = layer.get("buffer", values.get("buffer"))
    if "buffer" in layer or chosen in given:
        if not isinstance(chosen, str) or chosen not in buffers:
            hint = suggest(str(chosen), buffers) if buffers else "This dye has no [buffers]."
            raise InputError(f"{source}: unknown buffer '{chosen}'. {hint}")
        values["buffer"] = chosen
        values["dye"] = values.get("dye", {}) | buffers[chosen]


def _forget_dark_states(dye: Table, times_us: object) -> None:
    """Drop what described the earlier dark states, if their number changes."""
    before, after = _how_many(dye.get("times_us")), _how_many(times_us)
    if after != before:
        dye.update(weights=(), rate_exponents=())
    if after == 0 or dye.get("on_fraction") == 1:
        dye.pop("on_fraction", None)


def _how_many(one_or_more: object) -> int:
    return len(one_or_more) if isinstance(one_or_more, Sized) else 1


def _table(layer: Table, key: str, source: str) -> Table:
    table = layer.get(key, {})
    if not isinstance(table, Mapping):
        raise InputError(f"{source}: '{key}' is a section. Give keys and values under [{key}].")
    return {str(name): value for name, value in table.items()}


def _hint(key: str, known: list[str]) -> str:
    for section in _SECTIONS:
        record = Recipe.model_fields[section].annotation
        if key in getattr(record, "model_fields", ()):
            return f"It belongs in the section [{section}]."
    return suggest(key, known)
