"""Checks of single values that users give."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from pplsbo_ppl.problem.limits import MAX_FAILURE_VALUES, MAX_NAME_LENGTH, check_limit


def is_number(value: object) -> bool:
    if type(value) is float:  # the usual case, and much quicker to tell
        return True
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def is_missing(value: object) -> bool:
    """Tell whether it is None, or pandas' NA or NaT, without importing pandas."""
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def finite_number(value: Any, what: str) -> float:
    if not is_number(value):
        raise TypeError(f"{what} must be a number, not {value!r:.80}.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{what} must be finite, not {number}.")
    return number


def read_failure_values(given: Any) -> tuple[float, ...] | None:
    """Return the numbers in order, each once, or None if the user has not said."""
    if given is None:
        return None
    values = given.tolist() if isinstance(given, np.ndarray) else given
    values = [values] if is_number(values) else values
    if not isinstance(values, list | tuple | set | frozenset) or not all(map(is_number, values)):
        raise TypeError(
            f"failure_values must be a list of numbers, such as [-9999], not {given!r:.80}."
        )
    check_limit(len(values), MAX_FAILURE_VALUES, "failure_values")
    # NaN and infinity mark a failure in any case.
    numbers = [value for value in values if value == value and abs(value) != math.inf]
    return tuple(sorted({finite_number(value, "Each of failure_values") for value in numbers}))


def in_either_precision(values: Sequence[float]) -> frozenset[float]:
    """Return these failure values, and what they become in a solver's single precision."""
    with np.errstate(over="ignore"):
        single = np.array(values, dtype=np.float32).tolist()
    return frozenset([*values, *(value for value in single if value != 0 and math.isfinite(value))])


def whole_number(value: Any, what: str, least: int | None = None) -> int:
    if not finite_number(value, what).is_integer():
        raise ValueError(f"{what} must be a whole number, not {value!r}.")
    if least is not None and value < least:
        raise ValueError(f"{what} must be at least {least}, not {value!r}.")
    return int(value)


def true_or_false(value: object, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{what} must be true or false, not {value!r:.80}.")
    return bool(value)


def read_title(title: object) -> str | None:
    if title is not None and not isinstance(title, str):
        raise TypeError(f"title must be text, not {title!r:.80}.")
    check_limit(len(title or ""), MAX_NAME_LENGTH, "characters in the title")
    return " ".join((title or "").split()) or None


def read_units(units: object) -> dict[str, str]:
    if units is None:
        return {}
    if not isinstance(units, Mapping) or not all(isinstance(u, str) for u in units.values()):
        raise TypeError(f"units must map names to text, as in {{'mass': 'kg'}}, not {units!r:.80}.")
    check_limit(max(map(len, units.values()), default=0), MAX_NAME_LENGTH, "characters in a unit")
    return {valid_name(name, "a quantity in units"): unit.strip() for name, unit in units.items()}


def valid_name(name: object, what: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"The name of {what} must be text, not {name!r:.80}.")
    if not 0 < len(name) <= MAX_NAME_LENGTH or name != name.strip() or not name.isprintable():
        raise ValueError(
            f"The name of {what} must be 1 to {MAX_NAME_LENGTH} printable characters with no "
            f"space at either end, not {name!r:.80}."
        )
    return str(name)
