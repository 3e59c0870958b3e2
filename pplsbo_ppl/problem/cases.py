"""Load cases: a variable that says under which conditions a design is simulated."""

from collections.abc import Iterable, KeysView, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.checks import is_number, valid_name
from pplsbo_ppl.problem.fidelity import at_most_one
from pplsbo_ppl.problem.limits import MAX_CASES, check_limit
from pplsbo_ppl.problem.shapes import assembled, find, names_of
from pplsbo_ppl.problem.variables import Categorical, Discrete, Value, Variable


@dataclass(frozen=True, init=False, repr=False)
class Cases(Categorical):
    """The load cases, operating points or corners in which a design must hold.

    cases: a list of names, or a dict from names to the values that the simulator gets in that
        case, as in {"hot": {"temp": 125}, "cold": {"temp": -40}}. A value is a number, a text, or
        a list of numbers.
    existing: the case of the trials that a study stored before it had cases. For a value that is
        new to the cases, a dict with what it was, as in {"vdd": 1.8}, or that by case.
    """

    values: tuple[dict[str, Any], ...] = field(hash=False)
    existing_values: dict[str, Any] = field(compare=False)

    def __init__(
        self,
        cases: Mapping[Any, Mapping[str, Any]] | Sequence[Any],
        *,
        existing: Value | Mapping[str, Any] | None = None,
        formerly: str | None = None,
    ) -> None:
        names = list(cases) if isinstance(cases, Mapping) else cases
        case, earlier = (None, existing) if isinstance(existing, Mapping) else (existing, {})
        super().__init__(names, existing=case, formerly=formerly)
        check_limit(len(self.choices), MAX_CASES, "cases")
        for name in self.choices:
            valid_name(str(name), "a case")
        given = cases.values() if isinstance(cases, Mapping) else [{}] * len(self.choices)
        values = tuple(map(_read_values, self.choices, given))
        _check_alike(self.choices, values)
        object.__setattr__(self, "values", values)
        earlier = {name: _read_existing(name, value, values[0]) for name, value in earlier.items()}
        object.__setattr__(self, "existing_values", earlier)

    @property
    def count(self) -> int:
        """The models need a column for each case only if the values do not tell them apart."""
        distinct = {repr(sorted(values.items())) for values in self.values}
        return 1 if len(distinct) == len(self.choices) else len(self.choices)

    def variables(self) -> dict[str, Variable]:
        """Return a variable for each of the values that a case sets."""
        return {name: _variable([own[name] for own in self.values]) for name in self.values[0]}

    def __str__(self) -> str:
        return f"a case, one of {', '.join(map(repr, self.choices)):.200}"

    def __repr__(self) -> str:
        given = dict(zip(self.choices, self.values, strict=True))
        return f"Cases({given if self.values[0] else list(given)!r})"


@dataclass(frozen=True, eq=False)
class CaseList:
    """A problem's cases, numbered from 0. Without `Cases` it has one, and this is false."""

    name: str = ""  # of the variable
    variable: Cases = field(default_factory=lambda: Cases(["only"]))

    @classmethod
    def among(cls, variables: Mapping[str, Variable]) -> Self:
        found = at_most_one(Cases, variables, "Give each combination a case of its own.")
        return next((cls(name, variable) for name, variable in found.items()), cls())

    def __bool__(self) -> bool:
        return bool(self.name)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def names(self) -> Sequence[Value]:
        return self.variable.choices

    @cached_property
    def params(self) -> list[dict[str, Value]]:
        """Each case's flat params: its name, and its values."""
        if not self:
            return [{}]
        pairs = zip(self.names, self.variable.values, strict=True)
        return [{self.name: name, **_flat(values)} for name, values in pairs]

    @property
    def keys(self) -> KeysView[str]:
        """The flat params that a case sets: the variable's own name, and each of its values."""
        return self.params[0].keys()

    def known(self, name: Any) -> int:
        """Return the number of the case that a user has named."""
        if (found := self.variable.coerce(name)) not in self.names:
            hint = suggest(str(found), map(str, self.names))
            raise ValueError(f"There is no case {found!r:.80}. {hint}")
        return self.names.index(found)

    def of(self, params: Mapping[str, Any]) -> int:
        """Return the case of flat params, or -1 if it is gone or now has other values."""
        if not self:
            return 0
        if params.get(self.name) not in self.names:
            return -1
        case = self.names.index(params[self.name])
        return case if self.params[case].items() <= params.items() else -1

    def at(self, params: Mapping[str, Any], case: int) -> dict[str, Any]:
        """Return the same design in `case`."""
        return {**params, **self.params[case]}

    def own_part(self, value: Any, params: Mapping[str, Any]) -> Any:
        """Return a formula's value in the case of flat params, if it is a dict over the cases."""
        if not self or not isinstance(value, dict):
            return value
        own = find(value, str(params.get(self.name)))
        return assembled(tuple(own), list(own.values())) if own else value

    def is_named(self, names: Iterable[str]) -> bool:
        """Tell whether the case's name or one of its values is among these flat names."""
        return not self.keys.isdisjoint(names)

    def completed(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Fill in a case's values from its name, or its name from values that only it has."""
        if not self or self.keys <= params.keys():
            return dict(params)
        if self.name in params:
            return self.params[self.known(params[self.name])] | dict(params)
        given = {name: params[name] for name in self.keys if name in params}
        matching = [own for own in self.params if given.items() <= own.items()]
        if len(matching) != 1:
            raise ValueError(
                f"The design does not say which case it is in. Give {self.name!r}, which is "
                f"{self.variable}."
            )
        return matching[0] | dict(params)

    def objection(self, params: Mapping[str, Any]) -> str | None:
        """Say which value differs from that of the case that flat params name, or return None."""
        if self.of(params) >= 0:
            return None
        if (case := params[self.name]) not in self.names:
            return f"{self.name} = {case!r}, but it is {self.variable}"
        own = self.params[self.names.index(case)]
        name = next(name for name, value in own.items() if params[name] != value)
        return f"{name} = {params[name]!r}, but the case {case!r} has {own[name]!r}"


def _read_values(case: Value, given: Any) -> dict[str, Any]:
    if not hasattr(given, "items"):
        raise TypeError(
            f"The case {case!r} needs a dict of values, such as {{'temp': 125}}, not {given!r:.80}."
        )
    values = {}
    for name, value in given.items():
        value = value.tolist() if hasattr(value, "tolist") else value
        is_list = isinstance(value, list | tuple)
        numbers = value if is_list else [value]
        is_finite = bool(numbers) and all(is_number(n) and np.isfinite(n) for n in numbers)
        if not (is_finite or isinstance(value, str | bool)):
            raise TypeError(
                f"In the case {case!r}, {name!r} must be a finite number, a text or a list of "
                f"numbers, not {value!r:.80}."
            )
        values[valid_name(name, "a case's value")] = list(value) if is_list else value
    return values


def _read_existing(name: str, given: Any, values: Mapping[str, Any]) -> Any:
    """Return the value that earlier trials had, or a dict of one for each case."""
    if name not in values:
        raise ValueError(f"existing names {name!r:.80}, which the cases do not set.")
    if isinstance(given, Mapping):
        return {str(case): _read_existing(name, own, values) for case, own in given.items()}
    value = _read_values("existing", {name: given})[name]
    if np.shape(value) != np.shape(values[name]):
        raise ValueError(f"existing gives {name!r} another length than the cases do.")
    return value


def _check_alike(cases: Sequence[Value], values: Sequence[Mapping[str, Any]]) -> None:
    every = {
        name: (case, own[name]) for case, own in zip(cases, values, strict=True) for name in own
    }
    for case, own in zip(cases, values, strict=True):
        for name, (other, value) in every.items():
            if name not in own:
                raise ValueError(
                    f"The case {other!r} sets {name!r}, but {case!r} does not. Give every case "
                    "the same values."
                )
            if np.shape(own[name]) != np.shape(value):
                raise ValueError(
                    f"{name!r} is not equally long in the cases {case!r} and {other!r}."
                )


def _variable(values: list[Any]) -> Variable:
    """Return a variable that can take each case's value."""
    if isinstance(values[0], list):
        numbers = dict.fromkeys(number for value in values for number in value)
        return Discrete(list(numbers), size=len(values[0]))
    distinct = list(dict.fromkeys(values))
    if any(isinstance(value, str | bool) for value in values):
        return Categorical(distinct)
    return Discrete(distinct)


def _flat(values: Mapping[str, Any]) -> dict[str, Value]:
    flat: dict[str, Value] = {}
    for name, value in values.items():
        if isinstance(value, list):
            flat.update(zip(names_of(name, len(value)), value, strict=True))
        else:
            flat[name] = value
    return flat
