"""Command-line flags made from a settings record, so that each setting is declared once."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click

from .._support.records import Record, types_in


def flags(record: type[Record], leave_out: tuple[str, ...] = ()) -> Callable[[Any], Any]:
    """Return a decorator that gives a command one flag for each field of `record`.

    Values reach the record as text, so a wrong one gets the same message from every source.
    """

    def decorate(command: Any) -> Any:
        for name, field in reversed(record.model_fields.items()):
            if name in leave_out:
                continue
            flag, kinds = name.replace("_", "-"), types_in(field.annotation)
            words = [
                word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)
            ]
            shape = {Path: "PATH", ...: "N,N", float: "N", int: "N"}
            forms = [form for kind, form in shape.items() if kind in kinds][:1] + words
            text = field.description or ""
            if field.default not in (None, ()):
                text += f" Default: {field.default}."
            look: dict[str, Any] = {"default": None, "help": text, "metavar": "|".join(forms)}
            if bool in kinds:
                flag, look = f"{flag}/--no-{flag}", {"default": None, "help": text}
            elif any(get_origin(kind) is tuple for kind in kinds) and ... not in kinds:
                look |= {"nargs": 2, "metavar": "NY NX"}
            command = click.option(f"--{flag}", name, type=None if bool in kinds else str, **look)(
                command
            )
        return command

    return decorate


def given(record: type[Record], values: dict[str, Any]) -> dict[str, Any]:
    """Return those of a command's values that belong to `record` and were given."""
    return {name: values[name] for name in record.model_fields if values.get(name) is not None}
