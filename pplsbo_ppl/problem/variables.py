"""The kinds of variable, and how the discrete ones lie in the unit cube.

`coerce` gives a value its plain Python form, whether or not it is within bounds; `contains` says
whether it is. The values of a discrete variable are numbered by levels from 0 to `count` - 1.
A variable with a `size` only declares a vector: those methods are for its `entries`.

A variable that is new to a stored study takes `existing`, the value that it has had so far, or
`formerly`, the name that it had. For a vector, either may be a list.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import numpy as np

from pplsbo_ppl.problem.checks import finite_number, is_number, true_or_false, whole_number
from pplsbo_ppl.problem.distributions import Distribution
from pplsbo_ppl.problem.limits import MAX_CHOICES, MAX_INTEGER, MAX_VARIABLES, check_limit

Value = float | int | str | bool

_MOST_STEPS = 1e12  # from zero to a bound, so that floats tell the points of a grid apart


@dataclass(frozen=True, repr=False)
class _Sized:
    size: int | None = field(default=None, kw_only=True)
    # These tell a stored study what its trials had, and are no part of the problem.
    existing: Any = field(default=None, kw_only=True, compare=False)
    formerly: str | Sequence[str] | None = field(default=None, kw_only=True, compare=False)

    def entries(self) -> list[Self]:
        """Return a vector's entries, or else the variable itself."""
        if self.size is None:
            return [self]
        lists = {key: v for key in ("low", "high") if isinstance(v := getattr(self, key, 0), tuple)}
        if scatter := getattr(self, "scatter", None):
            lists["scatter"] = tuple(scatter.sized(self.size).entries())
        if not lists:
            return [replace(self, size=None)] * self.size
        return [
            replace(self, size=None, **{key: each[place] for key, each in lists.items()})
            for place in range(self.size)
        ]

    def __repr__(self) -> str:
        names = [each.name for each in fields(self) if not each.kw_only]
        optional = (each.name for each in fields(self) if each.kw_only and each.compare)
        names += [name for name in optional if getattr(self, name) is not None]
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in names)})"


@dataclass(frozen=True, repr=False)
class Real(_Sized):
    """Any number from `low` to `high`; with `log`, searched evenly in its logarithm.

    With `size`, or with a list for either bound, it is a vector of such numbers. With `step`, it
    takes only the multiples of that, though the models still treat it as continuous.

    `scatter` is the distribution of what is added to the value when the design is built, such as
    NumPyro's `dist.Normal(0, 0.02)`. The bounds and the step hold for the value as drawn.
    """

    low: Any
    high: Any
    log: bool = False
    step: float | None = field(default=None, kw_only=True)
    scatter: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.scatter is not None:
            object.__setattr__(self, "scatter", Distribution.read(self.scatter))
            _set_size(self, self.size)
            _set_size(self, self.scatter.sized(self.size).size)
        _set_bounds(self, finite_number)
        if self.size is None:
            finite_number(self.high - self.low, "The distance between the bounds")
        if self.step is not None:
            object.__setattr__(self, "step", finite_number(self.step, "step"))
            if self.size is None:
                self._set_grid(self.step)
        if self.scatter:
            object.__setattr__(self, "scatter", self.scatter.sized(self.size))
            if self.size is None:
                _check_scatter(self.scatter, self.low)

    def as_drawn(self) -> Self:
        """Return the variable without its scatter."""
        return replace(self, scatter=None) if self.scatter else self

    def as_built(self) -> list["Real"]:
        """Return the entries as a simulation gets them: scatter widens them, and undoes a step."""
        if not self.scatter:
            return list(self.entries())
        reaches = [(entry, entry.scatter.reach) for entry in self.entries()]
        return [
            Real(entry.low + min(down, 0), entry.high + max(up, 0), entry.log)
            for entry, (down, up) in reaches
        ]

    @property
    def count(self) -> float:
        if self.step:
            return round(self.high / self.step) - round(self.low / self.step) + 1
        return 1 if self.low == self.high else math.inf

    def coerce(self, value: Any) -> Value:
        """Return the number, or the point of the grid that only rounding sets it apart from."""
        number = finite_number(value, "The value")
        if not self.step or abs(number / self.step) > _MOST_STEPS:
            return number
        nearest, slack = self._nearest(number), 0 if self.log else 1e-12 * self.step
        return nearest if math.isclose(nearest, number, rel_tol=1e-14, abs_tol=slack) else number

    def contains(self, value: Any) -> bool:
        return self.low <= value <= self.high and (not self.step or value == self._nearest(value))

    def multiple(self, steps: Any) -> Any:
        """Return so many steps, for Python integers, as the float nearest to the exact product."""
        return steps * self._exact_step.numerator / self._exact_step.denominator

    def _nearest(self, value: Any) -> float:
        return float(self.multiple(round(value / self.step)))

    @cached_property
    def _exact_step(self) -> Fraction:
        """The step as it was meant: 1/100 for 0.01, and 1/3 for 1 / 3."""
        assert self.step
        for meant in Fraction(f"{self.step:.12g}"), Fraction(self.step).limit_denominator(10**6):
            if math.isclose(meant, self.step, rel_tol=1e-15):
                return meant
        return Fraction(self.step)

    def _set_grid(self, step: float) -> None:
        """Check the step, and make the bounds the first and last points of the grid."""
        if step <= 0:
            raise ValueError(f"step must be above zero, not {step}.")
        if max(-self.low, self.high) / step > _MOST_STEPS:
            raise ValueError(f"A step of {step} is too fine for these bounds; leave it out.")
        low, high = float(self.coerce(self.low)), float(self.coerce(self.high))
        if low != self._nearest(low) and low < high:
            first = self.multiple(math.ceil(low / step))
            raise ValueError(
                f"The lower bound, {low}, is no multiple of the step, {step}, so the grid could "
                f"count from zero or from that bound. For {first}, {first + step:.12g}, …, make "
                f"the bound {first}. For {low}, {low + step:.12g}, …, list those values as a "
                f"catalogue, or let the variable start at 0 and add {low} to it in a formula."
            )
        if low == high != self._nearest(low):
            raise ValueError(f"It is fixed at {low}, which is no multiple of the step, {step}.")
        last = high if high == self._nearest(high) else self.multiple(math.floor(high / step))
        if last == low < high:
            raise ValueError(f"The step, {step}, is wider than the range from {low} to {high}.")
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", last)

    def __str__(self) -> str:
        steps = f" in steps of {self.step}" if self.step and self.count > 1 else ""
        scatter = f", with the scatter {self.scatter}" if self.scatter else ""
        return _describe_range("real", self) + steps + scatter


@dataclass(frozen=True, repr=False)
class Integer(_Sized):
    """A whole number from `low` to `high`, both included; with `size`, a vector of them."""

    low: Any
    high: Any
    log: bool = False

    def __post_init__(self) -> None:
        _set_bounds(self, whole_number)
        if self.size is None and max(-self.low, self.high) > MAX_INTEGER:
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


@dataclass(frozen=True, repr=False)
class Discrete(_Sized):
    """One number from a catalogue, such as the gauges of sheet that can be bought.

    `log` says whether it is searched in its logarithm. By default, the values' spacing decides.
    """

    values: Sequence[float]
    log: bool | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _set_size(self, self.size)
        values = _listed(self.values, "values")
        for value in values:
            finite_number(value, "A value of a catalogue (for names, use Categorical)")
        plain = (value if isinstance(value, int) else float(value) for value in values)
        object.__setattr__(self, "values", tuple(sorted(plain)))
        if self.log is not None:
            object.__setattr__(self, "log", true_or_false(self.log, "log"))
        if self.log and self.values[0] <= 0:
            raise ValueError(f"A log scale needs positive values, but one is {self.values[0]}.")

    @property
    def count(self) -> int:
        return len(self.values)

    def coerce(self, value: Any) -> Value:
        number = finite_number(value, "The value")
        nearest = min(self.values, key=lambda listed: abs(listed - number))
        if math.isclose(nearest, number, rel_tol=1e-12):
            return nearest
        return value if type(value) is int else number  # as a trial's deck had it, while listed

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
        """Whether the scale is logarithmic, and its ends, which lie half a gap beyond the values.

        Unless `log` says, it is logarithmic where that spaces the values much more evenly.
        """

        def unevenness(log: bool) -> float:
            gaps = np.diff(_scaled(self.values, log))
            return gaps.std() / gaps.mean()

        if (log := self.log) is None:
            log = bool(self.values[0] > 0 and unevenness(True) < unevenness(False) / 2)
        places = _scaled(self.values, log)
        return log, 1.5 * places[0] - 0.5 * places[1], 1.5 * places[-1] - 0.5 * places[-2]

    def __str__(self) -> str:
        scale = " on a log scale" if self.log else ""
        return _describe_list("catalogue of", self.values) + scale


@dataclass(frozen=True, repr=False)
class Categorical(_Sized):
    """One of several choices that have no order, such as materials."""

    choices: Sequence[Value]

    def __post_init__(self) -> None:
        _set_size(self, self.size)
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


def read_size(given: Any) -> int:
    size = whole_number(given, "size", least=1)
    check_limit(size, MAX_VARIABLES, "entries")
    return size


def _set_size(variable: _Sized, size: Any) -> None:
    if size is not None:
        object.__setattr__(variable, "size", read_size(size))


def _set_bounds(variable: Real | Integer, read: Callable[[Any, str], float]) -> None:
    _set_size(variable, variable.size)
    for name in ("low", "high"):
        bound = getattr(variable, name)
        if isinstance(bound, list | tuple) or np.ndim(bound) == 1:
            _set_size(variable, variable.size or len(bound))
            if len(bound) != variable.size:
                raise ValueError(
                    f"{name} has {len(bound)} bounds, but the size is {variable.size}."
                )
            object.__setattr__(variable, name, tuple(read(entry, "A bound") for entry in bound))
        else:
            object.__setattr__(variable, name, read(bound, "A bound"))
    if variable.size:
        object.__setattr__(variable, "log", variable.entries()[0].log)  # each checks itself
        return
    low, high = variable.low, variable.high
    if low > high:
        raise ValueError(f"The bounds are reversed: the lower, {low}, is above the upper, {high}.")
    log = true_or_false(variable.log, "log")
    if log and low <= 0:
        raise ValueError(f"A log scale needs positive bounds, but the lower is {low}.")
    object.__setattr__(variable, "log", log)


def _check_scatter(scatter: Distribution, low: float) -> None:
    down, up = scatter.reach
    slack = 0.01 * (up - down)  # lets in a scatter that starts from zero
    if scatter.log or not down - slack <= 0 <= up + slack < math.inf:
        raise ValueError(
            f"Scatter is added to the value, but {scatter} does not lie around zero. Centre it on "
            "zero. For a factor or an offset, declare an Uncertain and apply it in the simulation."
        )
    if 0 < low <= -down:
        raise ValueError(
            f"The scatter {scatter} reaches {down:.3g}, so a value drawn at the lower bound, "
            f"{low}, could be built at zero or less. Raise that bound above {-down:.3g}, or limit "
            "the scatter with a TruncatedNormal."
        )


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
    if variable.low == variable.high:
        return f"fixed at {variable.low}"
    scale = " on a log scale" if variable.log else ""
    return f"{kind} from {variable.low} to {variable.high}{scale}"


def _describe_list(kind: str, items: Sequence[Value]) -> str:
    return f"{'fixed at' if len(items) == 1 else kind} {', '.join(map(repr, items))}"
