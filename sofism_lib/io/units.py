"""Units of length, as files spell them."""

import unicodedata

INCH_NM = 25.4e6
# OME takes every SI prefix. Its symbols are exact: Mm is not mm.
_POWERS_OF_TEN = {"Y": 24, "Z": 21, "E": 18, "P": 15, "T": 12, "G": 9, "M": 6, "k": 3, "h": 2}
_POWERS_OF_TEN |= {"da": 1, "": 0, "d": -1, "c": -2, "m": -3, "μ": -6, "u": -6, "n": -9}
_POWERS_OF_TEN |= {"p": -12, "f": -15, "a": -18, "z": -21, "y": -24}
_SYMBOLS_NM = {f"{prefix}m": 10.0 ** (power + 9) for prefix, power in _POWERS_OF_TEN.items()}
_SYMBOLS_NM |= {"Å": 0.1, "ua": 1.495978707e20, "ly": 9.4607304725808e24, "pc": 3.085677581e25}
_INCHES = {"thou": 1e-3, "pt": 1 / 72, "li": 1 / 12, "in": 1, "ft": 12, "yd": 36, "mi": 63_360}
_SYMBOLS_NM |= {symbol: inches * INCH_NM for symbol, inches in _INCHES.items()}
# ImageJ stores whatever was typed.
_PREFIXES = {
    "kilo": "k",
    "": "",
    "centi": "c",
    "milli": "m",
    "micro": "u",
    "nano": "n",
    "pico": "p",
}
_WORDS = {"micron": "um", "angstrom": "Å", "ångström": "Å", "inch": "in", "inches": "in"}
_WORDS |= {f"{word}meter": f"{prefix}m" for word, prefix in _PREFIXES.items()}


def length_nm(unit: str) -> float | None:
    """Return a unit's length in nanometres, or None if it is no known unit of length."""
    # Unicode has two signs for micro, and two for the ångström.
    symbol = unicodedata.normalize("NFKC", unit.strip())
    word = symbol.lower().replace("metre", "meter")
    meant = _WORDS.get(word) or _WORDS.get(word.removesuffix("s"), word)
    return _SYMBOLS_NM.get(symbol) or _SYMBOLS_NM.get(meant)
