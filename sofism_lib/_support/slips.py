"""Guess what was meant by a line that is not quite TOML. The guess is shown, and never used."""

import json
import re
import tomllib
from collections.abc import Callable, Iterator
from typing import Any

Fits = Callable[[dict[str, Any]], bool]  # whether a key may have a value

_LINE = re.compile(r"\s*-*([A-Za-z_][\w. -]*?(?=\s*[=:])|[A-Za-z_][\w.-]*)\s*(?:[=:]+|\s)\s*(.*)")
_COMMENT = re.compile(r"\s*#.*|\s+(//|%|;).*")
_QUOTES = "\"'“”„‘’«»`"
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]*)")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([, ']\d{3})+(?!\d)")
_SWITCHES = {"true": "true", "yes": "true", "on": "true"}
_SWITCHES |= {"false": "false", "no": "false", "off": "false"}
# The units that keys end in. Those in one table convert to each other.
_UNITS = (
    {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0},
    {"nm": 1e-9, "um": 1e-6, "mm": 1e-3},
    {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9},
    {"nw": 1e-9, "uw": 1e-6, "mw": 1e-3},
)
# How people spell them out, and the symbols for that.
_SPELT = {"micron": "um", "micro": "u", "µ": "u", "μ": "u", "milli": "m", "nano": "n"}
_SPELT |= {"second": "s", "sec": "s", "metre": "m", "meter": "m"}


def corrections(line: str, fits: Fits) -> list[str]:
    """Return the valid lines that `line` may stand for: none, one, or more if it is ambiguous."""
    match = _LINE.fullmatch(line.replace("−", "-"))
    if not match:
        return []
    key, typed = re.sub("[- ]+", "_", match[1]).lower(), _COMMENT.sub("", match[2]).rstrip(" \t;,")
    text = typed.strip(_QUOTES)
    # Single quotes keep the backslashes of a Windows path.
    as_text = (
        f"'{text}'" if "\\" in text and "'" not in text else json.dumps(text, ensure_ascii=False)
    )
    as_texts = [[as_text], [as_text.lower()]] if text else []
    for values in [typed], _readings(key, text), *as_texts:
        lines = dict.fromkeys(f"{key} = {value}" for value in values)
        if valid := [each for each in lines if _is_valid(each, fits)]:
            return valid
    return []


def _readings(key: str, text: str) -> Iterator[str]:
    """Yield the switches, numbers and lists that some text could be."""
    if text.lower() in _SWITCHES:
        yield _SWITCHES[text.lower()]
    yield from _in_the_keys_unit(key, text)
    if thousands := _THOUSANDS.match(text):
        yield from _in_the_keys_unit(key, re.sub(r"\D", "", thousands[0]) + text[thousands.end() :])
    items = re.split(r"\s*[,;x×*]\s*|\s+", text.strip("[](){} "))
    if len(items) > 1 or text.startswith(("[", "(", "{")):
        yield f"[{', '.join(items)}]"


def _in_the_keys_unit(key: str, text: str) -> Iterator[str]:
    if not (match := _NUMBER.fullmatch(text)):
        return
    number, unit = float(match[1].replace(",", ".")), match[2].lower()
    unit = re.sub(r"(?<=\w{3})s$", "", unit)  # a word's plural
    for word, symbol in _SPELT.items():
        unit = unit.replace(word, symbol)
    wanted = key.rpartition("_")[2]
    if not unit:
        yield f"{number:.12g}"
    for sizes in _UNITS:
        if unit in sizes and wanted in sizes:
            yield f"{number * sizes[unit] / sizes[wanted]:.12g}"


def _is_valid(line: str, fits: Fits) -> bool:
    try:
        return fits(tomllib.loads(line))
    except tomllib.TOMLDecodeError:
        return False
