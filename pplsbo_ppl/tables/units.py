"""Whether two units contradict each other. Nothing is converted, and unknown ones pass."""

import re
import unicodedata
from functools import cache

import numpy as np

_BASE = ["m", "g", "s", "K", "°C", "°F", "rad", "A"]  # temperatures differ by more than a factor
_PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3, "c": 1e-2, "m": 1e-3, "μ": 1e-6, "u": 1e-6, "n": 1e-9}
_PREFIXED = {"m", "g", "s", "rad", "N", "Nm", "Pa", "bar", "Hz", "J", "W", "A", "V"}
_DERIVED = {
    "in": (25.4, "mm"),
    "inch": (1, "in"),
    "ft": (12, "in"),
    "t": (1000, "kg"),
    "tonne": (1, "t"),
    "lb": (0.45359237, "kg"),
    "lbs": (1, "lb"),
    "min": (60, "s"),
    "h": (60, "min"),
    "Hz": (1, "1/s"),
    "rpm": (1, "1/min"),
    "deg": (np.pi / 180, "rad"),
    "°": (1, "deg"),
    "degC": (1, "°C"),
    "degF": (1, "°F"),
    "N": (1, "kg m/s2"),
    "lbf": (9.80665, "lb m/s2"),
    "Nm": (1, "N m"),
    "Nmm": (1, "N mm"),
    "Pa": (1, "N/m2"),
    "bar": (100, "kPa"),
    "psi": (1, "lbf/in2"),
    "ksi": (1000, "psi"),
    "J": (1, "N m"),
    "W": (1, "J/s"),
    "V": (1, "W/A"),
    "%": (0.01, "1"),
}
_FACTOR = re.compile(r"(/?)([^\s\d/*·.^-]+|1)(?:\^?(-?\d))?[\s*·.]*")


def contradict(stated: str, declared: str) -> bool:
    """Tell whether both are known units, and not the same one, as N/mm² and MPa are."""
    one, other = _measure(stated), _measure(declared)
    return one is not None and other is not None and not np.allclose(one, other)


def is_same_kind(stated: str, declared: str) -> bool:
    """Tell whether both are known units of one dimension, such as length."""
    one, other = _measure(stated), _measure(declared)
    return one is not None and other is not None and np.array_equal(one[1:], other[1:])


@cache
def _measure(unit: str) -> np.ndarray | None:
    """Return the logarithm of a unit's size and then its powers of the base units, or None."""
    text = unicodedata.normalize("NFKC", unit).replace("−", "-").replace("**", "^")
    text = re.sub(r"\s*/\s*", "/", text.strip())
    if not text or _FACTOR.sub("", text):
        return None
    total, sign = np.zeros(1 + len(_BASE)), 1
    for slash, symbol, power in _FACTOR.findall(text):
        if (factor := _symbol(symbol)) is None:
            return None
        if slash:  # W/m K is watts per metre and per kelvin
            sign = -1
        total += sign * int(power or 1) * factor
    return total


def _symbol(symbol: str) -> np.ndarray | None:
    if symbol == "1" or symbol in _BASE:
        return np.array([0, *(symbol == base for base in _BASE)], float)
    if symbol in _DERIVED:
        size, unit = _DERIVED[symbol]
    elif symbol[0] in _PREFIXES and symbol[1:] in _PREFIXED:
        size, unit = _PREFIXES[symbol[0]], symbol[1:]
    else:
        return None
    measure = _measure(unit)
    assert measure is not None
    return np.r_[measure[0] + np.log(size), measure[1:]]
