"""List all that a user's program can rely on. Run it at a release, to pin that release:

python tests/released/surface.py > tests/released/COMMIT/surface.json
"""

import inspect
import json
import typing
from pathlib import Path

import click
import jupytext
import pydantic

import sofism_lib as sf
from sofism_lib.cli import commands


def arguments(function):
    """Each argument's kind and default, in order."""
    found = inspect.signature(function).parameters.values()
    return {
        p.name: [p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in found
        if p.name not in ("self", "cls")
    }


def keys(record, prefix=""):
    """A record's keys, with those of the records inside it."""
    for name, field in record.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel):
                yield from keys(kind, f"{prefix}{name}.")


def members(kind):
    """The public attributes that this project gave a class."""
    names = set(getattr(kind, "__dataclass_fields__", ()))
    for base in kind.__mro__:
        if base.__module__.startswith("sofism_lib"):
            names |= {name for name in vars(base) if not name.startswith(("_", "model_"))}
    return sorted(names)


def describe(path, thing, found):
    found[path] = {}
    if inspect.ismodule(thing):
        for name in thing.__all__:
            describe(f"{path}.{name}", getattr(thing, name), found)
    elif inspect.isclass(thing):
        if issubclass(thing, pydantic.BaseModel):
            found.update({f"{path}[{key}]": {} for key in keys(thing)})
        elif not issubclass(thing, Exception):
            found[path] = arguments(thing)
        for name in members(thing):
            describe(f"{path}.{name}", getattr(thing, name, None), found)
    elif inspect.isfunction(thing) or inspect.ismethod(thing):
        found[path] = arguments(thing)


def flags():
    return {
        name: sorted(
            flag
            for option in command.params
            if isinstance(option, click.Option)
            for flag in option.opts + option.secondary_opts
        )
        for name, command in commands.commands.items()
    }


def notebook_parameters(folder):
    found = {}
    for path in sorted(folder.rglob("*.py")):
        names = {}
        for cell in jupytext.read(path).cells:
            if "parameters" in cell.metadata.get("tags", ()):
                exec(cell.source, {}, names)
        found[path.relative_to(folder).as_posix()] = sorted(names)
    return found


def surface():
    names = {}
    describe("sf", sf, names)
    notebooks = Path(__file__).parents[2] / "notebooks"
    return {"names": names, "flags": flags(), "notebooks": notebook_parameters(notebooks)}


if __name__ == "__main__":
    # One line for each entry, so that the file stays short and its changes readable.
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in surface().items()
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
