"""The kinds of variable, and how the discrete ones lie in the unit cube.

`coerce` gives a value its plain Python form, whether or not it is within bounds; `contains` says
whether it is. The values of a discrete variable are numbered by levels from 0 to `count` - 1.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.problem.checks import finite_number, is_number, true_or_false, whole_number
from pplsbo_ppl.problem.limits import MAX_CHOICES, MAX_INTEGER, check_limit

Value = float | int | str | bool


@dataclass(frozen=True)
class Real:
    """Any number from `low` to `high`; with `log`, searched evenly in its logarithm."""

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        _set_bounds(self, finite_number(self.low, "A bound"), finite_number(self.high, "A bound"))
        finite_number(self.high - self.low, "The distance between the bounds")

    @property
    def count(self) -> float:
        return 1 if self.low == self.high else math.inf

    def coerce(self, value: Any) -> Value:
        return finite_number(value, "The value")

    def contains(self, value: Any) -> bool:
        return self.low <= value <= self.high

    def __str__(self) -> str:
        return _describe_range("real", self)


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included."""

    low: int
    high: int
    log: bool = False

    def __post_init__(self) -> None:
        _set_bounds(self, whole_number(self.low, "A bound"), whole_number(self.high, "A bound"))
        if max(-self.low, self.high) > MAX_INTEGER:
            raise ValueError(f"An integer's bounds must lie within ±{MAX_INTEGER:.0e}; use Real.")

    @property
    def count(self) -> int:
        return self.high - self.low + 1

    def coerce(self, value: Any) -> Value:
        number = finite_number(value, "The value")
        return int(number) if number.is_integer() else number

    def contains(self, value: Any) -> bool:
        return self.low <= value <= self.high and value == int(value)

    def encode(self, values: Sequence[Any] | np.ndarray) -> np.ndarray:
        start, stop = self._ends
        return ((_scaled(values, self.log) - start) / (stop - start))[:, None]

    def levels(self, columns: np.ndarray) -> np.ndarray:
        start, stop = self._ends
        scaled = start + columns[:, 0] * (stop - start)
        values = np.floor((np.exp(scaled) if self.log else scaled) + 0.5)
        return values.clip(self.low, self.high).astype(np.int64) - self.low

    def at(self, levels: np.ndarray) -> np.ndarray:
        return self.low + levels

    @cached_property
    def _ends(self) -> np.ndarray:
        return _scaled([self.low - 0.5, self.high + 0.5], self.log)

    def __str__(self) -> str:
        return _describe_range("integer", self)


@dataclass(frozen=True)
class Discrete:
    """One number from a catalogue, such as the gauges of sheet that can be bought."""

    values: Sequence[float]

    def __post_init__(self) -> None:
        values = _listed(self.values, "values")
        for value in values:
            finite_number(value, "A value of a catalogue (for names, use Categorical)")
        plain = (value if isinstance(value, int) else float(value) for value in values)
        object.__setattr__(self, "values", tuple(sorted(plain)))

    @property
    def count(self) -> int:
        return len(self.values)

    def coerce(self, value: Any) -> Value:
        number = finite_number(value, "The value")
        nearest = min(self.values, key=lambda listed: abs(listed - number))
        return nearest if math.isclose(nearest, number, rel_tol=1e-12) else number

    def contains(self, value: Any) -> bool:
        return value in self.values

    def encode(self, values: Sequence[Any] | np.ndarray) -> np.ndarray:
        log, start, stop = self._scale
        return ((_scaled(values, log) - start) / (stop - start))[:, None]

    def levels(self, columns: np.ndarray) -> np.ndarray:
        places = self.encode(self.values)[:, 0]
        return np.searchsorted((places[1:] + places[:-1]) / 2, columns[:, 0])

    def at(self, levels: np.ndarray) -> np.ndarray:
        return np.array(self.values, dtype=object)[levels]

    @cached_property
    def _scale(self) -> tuple[bool, float, float]:
        """Logarithmic where that spaces the values much more evenly; half a gap at each end."""

        def unevenness(log: bool) -> float:
            gaps = np.diff(_scaled(self.values, log))
            return gaps.std() / gaps.mean()

        log = bool(self.values[0] > 0 and unevenness(True) < unevenness(False) / 2)
        places = _scaled(self.values, log)
        return log, 1.5 * places[0] - 0.5 * places[1], 1.5 * places[-1] - 0.5 * places[-2]

    def __str__(self) -> str:
        return _describe_list("catalogue of", self.values)


@dataclass(frozen=True)
class Categorical:
    """One of several choices that have no order, such as materials."""

    choices: Sequence[Value]

    def __post_init__(self) -> None:
        choices = tuple(_plain(choice) for choice in _listed(self.choices, "choices"))
        if len({str(choice) for choice in choices}) < len(choices):
            raise ValueError(f"Two of the choices {choices!r:.200} are written alike; rename one.")
        object.__setattr__(self, "choices", choices)

    @property
    def count(self) -> int:
        return len(self.choices)

    def coerce(self, value: Any) -> Value:
        plain = _plain(value)
        if plain in self.choices:
            return self.choices[self.choices.index(plain)]
        whole = int(plain) if isinstance(plain, float) and plain.is_integer() else plain
        spellings = (str(plain), str(whole))  # a spreadsheet turns the name "6061" into a number
        return next((choice for choice in self.choices if str(choice) in spellings), plain)

    def contains(self, value: Any) -> bool:
        return value in self.choices

    def encode(self, values: Sequence[Any] | np.ndarray) -> np.ndarray:
        given = np.array(values, dtype=object)[:, None]
        return (given == np.array(self.choices, dtype=object)).astype(float)

    def levels(self, columns: np.ndarray) -> np.ndarray:
        return columns.argmax(axis=1)

    def at(self, levels: np.ndarray) -> np.ndarray:
        return np.array(self.choices, dtype=object)[levels]

    def __str__(self) -> str:
        return _describe_list("one of", self.choices)


Variable = Real | Integer | Discrete | Categorical


def _set_bounds(variable: Real | Integer, low: float, high: float) -> None:
    if low > high:
        raise ValueError(f"The bounds are reversed: the lower, {low}, is above the upper, {high}.")
    log = true_or_false(variable.log, "log")
    if log and low <= 0:
        raise ValueError(f"A log scale needs positive bounds, but the lower is {low}.")
    for name, value in {"low": low, "high": high, "log": log}.items():
        object.__setattr__(variable, name, value)


def _scaled(values: Sequence[Any] | np.ndarray, log: bool) -> np.ndarray:
    numbers = np.asarray(values, dtype=float)
    return np.log(np.where(numbers > 0, numbers, np.nan)) if log else numbers


def _listed(items: Any, what: str) -> list[Any]:
    # A set is refused because its order, and so the run, would differ between processes.
    if isinstance(items, str | bytes | Mapping | set) or not isinstance(items, Iterable):
        raise TypeError(f"The {what} must be a list, not {items!r:.80}.")
    if isinstance(items, Sequence | np.ndarray):
        check_limit(len(items), MAX_CHOICES, what)
    listed = [_plain(item) for item in items]
    check_limit(len(listed), MAX_CHOICES, what)
    if not listed:
        raise ValueError(f"The list of {what} is empty; give at least one.")
    if len(set(listed)) < len(listed):
        repeated = next(item for item in listed if listed.count(item) > 1)
        raise ValueError(f"{repeated!r} is among the {what} twice; list it once.")
    return listed


def _plain(value: Any) -> Value:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | int):
        return value
    if not is_number(value):
        raise TypeError(f"A value must be text, a number, true or false, not {value!r:.80}.")
    return finite_number(value, "A value")


def _describe_range(kind: str, variable: Real | Integer) -> str:
    if variable.count == 1:
        return f"fixed at {variable.low}"
    return f"{kind} from {variable.low} to {variable.high}{' on a log scale' * variable.log}"


def _describe_list(kind: str, items: Sequence[Value]) -> str:
    return f"{'fixed at' if len(items) == 1 else kind} {', '.join(map(repr, items))}"
