"""The reference pages, which Sphinx fills from the docstrings."""

import inspect
import re
from pathlib import Path
from types import ModuleType

import pydantic

import sofism_lib as sf


def write_reference(source: Path) -> None:
    """Write a page for each public package, and link the names in the API's overview to them."""
    inner = [getattr(sf, name) for name in dir(sf)]
    packages = {_short(package): package for package in [sf, *filter(inspect.ismodule, inner)]}
    (source / "reference").mkdir()
    for short, package in packages.items():
        entries = [_entry(package, name) for name in _names(package)]
        text = f"# `{short}`\n\n```{{eval-rst}}\n" + "\n\n".join(entries) + "\n```\n"
        (source / "reference" / f"{package.__name__.replace('.', '_')}.md").write_text(
            text, encoding="utf-8"
        )

    overview = source / "docs" / "api.md"
    sections = re.split(r"^(?=## )", overview.read_text(encoding="utf-8"), flags=re.MULTILINE)
    linked = [_linked(section, packages) for section in sections]
    overview.write_text("".join(linked), encoding="utf-8")


def _short(package: ModuleType) -> str:
    return package.__name__.replace(sf.__name__, "sf")


def _names(package: ModuleType) -> list[str]:
    names = [name for name in package.__all__ if not inspect.ismodule(getattr(package, name))]
    return sorted(names, key=str.lower)


def _entry(package: ModuleType, name: str) -> str:
    thing, path = getattr(package, name), f"{package.__name__}.{name}"
    if not callable(thing):
        return f".. py:data:: {path}\n\n   ``{thing!r}``"
    if not inspect.isclass(thing):
        return f".. autofunction:: {path}"
    if issubclass(thing, pydantic.BaseModel):
        return f".. autoclass:: {path}(**fields)\n\n{_fields(thing)}"
    return f".. autoclass:: {path}\n   :members:"


def _fields(record: type[pydantic.BaseModel]) -> str:
    """List a record's fields. Their descriptions are declared with them, not in its docstring."""
    lines = []
    for name, field in record.model_fields.items():
        plain = isinstance(field.default, str | int | float)
        default = f" Default: ``{field.default!r}``." if plain else ""
        lines.append(f"   - ``{name}``: {field.description or ''}{default}")
    return "\n".join(lines)


def _linked(section: str, packages: dict[str, ModuleType]) -> str:
    """Link the names in a section that is headed by their package."""
    heading = re.match(r"## `([\w.]+)`", section)
    if not heading:
        return section
    package = packages[heading[1]]
    names = "|".join(_names(package))
    return re.sub(rf"`({names})`", rf"{{py:obj}}`~{package.__name__}.\1`", section)
