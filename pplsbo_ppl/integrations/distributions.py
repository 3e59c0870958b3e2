"""Optuna's distributions as variables. Choices and values on a step go by their position."""

import math
from typing import Any

from pplsbo_ppl.problem.limits import MAX_INTEGER
from pplsbo_ppl.problem.variables import Categorical, Integer, Real, Variable


def to_variable(kind: Any) -> Variable:
    if hasattr(kind, "choices"):
        return Categorical(range(len(kind.choices)))
    if kind.step is None:
        return Real(kind.low, kind.high, kind.log)
    low, high = to_number(kind, kind.low), to_number(kind, kind.high)
    if high > MAX_INTEGER:  # Optuna checks the range in floats, and the nearest may be too high
        return Real(low, math.nextafter(high, 0), kind.log)
    return Integer(int(low), int(high), kind.log)


def to_number(kind: Any, value: Any) -> float:
    """The value of `to_variable(kind)` that stands for Optuna's `value`."""
    if hasattr(kind, "choices"):
        return int(kind.to_internal_repr(value))
    if kind.step is None or kind.log:
        return float(value)
    return round((value - kind.low) / kind.step)


def to_value(kind: Any, number: float) -> Any:
    """The inverse of `to_number`. It stays in range, or Optuna would silently replace it."""
    if hasattr(kind, "choices"):
        return kind.choices[int(number)]
    if kind.step is None:
        return number
    value = round(number) if kind.log else kind.low + round(number) * kind.step
    return min(max(value, kind.low), kind.high)
