"""The variables as they were declared, and as the flat entries that the search works with."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.cases import CaseList, Cases
from pplsbo_ppl.problem.checks import is_number, valid_name
from pplsbo_ppl.problem.cube import Cube
from pplsbo_ppl.problem.limits import MAX_VARIABLES, check_limit
from pplsbo_ppl.problem.shapes import names_of
from pplsbo_ppl.problem.uncertain import Uncertain
from pplsbo_ppl.problem.variables import Categorical, Real, Value, Variable

RESERVED = ("id", "state", "feasible", "error", "excluded")  # columns of a table of trials


class Declaration:
    """A problem's variables. In a calibration, the uncertain ones count as designed."""

    def __init__(self, variables: Mapping[str, Any], is_calibration: bool = False) -> None:
        if not isinstance(variables, Mapping):
            raise TypeError(
                f"variables must be a dict from names to bounds, not {variables!r:.80}."
            )
        if not variables:
            raise ValueError("A problem needs at least one variable.")
        check_limit(len(variables), MAX_VARIABLES, "variables")
        self.given: dict[str, Variable] = {}  # with a variable for each value that the cases set
        self.entries: dict[str, Variable] = {}  # none of them is a vector
        self.vectors: dict[str, tuple[str, ...]] = {}  # the names of each one's entries
        self.existing: dict[str, Value] = {}  # by entry: its value in the trials that lack it,
        self.formerly: dict[str, str] = {}  # or the name under which they have it
        for name, given in variables.items():
            self._add(valid_name(name, "a variable"), given)
        self.written = dict(self.given)  # only those that the user wrote
        self.cases = CaseList.among(self.given)
        for name, variable in self.cases.variable.variables().items():
            if name in self.given:
                raise ValueError(f"{name!r} is a variable, and the cases set it too; rename one.")
            self._add(name, variable)
        self._is_calibration = is_calibration
        self.is_uncertain = not is_calibration and any(
            isinstance(v, Uncertain) or _has_scatter(v) for v in self.given.values()
        )

    @cached_property
    def designed(self) -> "Declaration":
        """The variables that the designer chooses, as they are drawn, with any Fidelity."""
        if not (self.cases or self.is_uncertain):
            return self
        chosen = {
            name: v.as_drawn() if isinstance(v, Real) else v
            for name, v in self.written.items()
            if not isinstance(v, Cases) and (self._is_calibration or not isinstance(v, Uncertain))
        }
        if not chosen:
            raise ValueError(
                "The problem has cases or uncertain inputs, but no variable to design. Add one, "
                "or give observed= to calibrate the uncertain inputs."
            )
        return Declaration(chosen, self._is_calibration)

    @property
    def columns(self) -> dict[str, Variable]:
        """The entries in the order of the cube: the designed ones, the uncertain, and the case."""
        designed, of_case = self.designed.entries, self.cases.keys
        order = sorted(self.entries, key=lambda name: (name in of_case, name not in designed))
        return {name: self.entries[name] for name in order}

    def flat(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Return the params with `t[0]`, `t[1]`, … in place of each list `t`."""
        flat = {}
        for name, value in params.items():
            if name not in self.vectors:
                flat[name] = value
                continue
            entries = self.vectors[name]
            listed = isinstance(value, list | tuple | range) or np.ndim(value) == 1
            if not listed or len(value) != len(entries):
                raise ValueError(
                    f"Variable {name!r} needs a list of {counted(len(entries), 'value')}, "
                    f"not {value!r:.80}."
                )
            flat.update(zip(entries, value, strict=True))
        return flat

    def nested(self, flat: Mapping[str, Any]) -> dict[str, Any]:
        """Return flat params as users see them, with a list for each vector."""
        if not self.vectors:
            return dict(flat)
        return {
            name: [flat[n] for n in self.vectors[name]] if name in self.vectors else flat[name]
            for name in self.given
        }

    @cached_property
    def centre(self) -> dict[str, Value]:
        cube = Cube(self.entries)
        return cube.params(np.full(cube.dim, 0.5))

    def _add(self, name: str, given: Any) -> None:
        if name in RESERVED:
            raise ValueError(f"{name!r} is a column of every table of trials; use another name.")
        try:
            self.given[name] = variable = _read_variable(given)
            names = names_of(name, variable.size)
            self.existing.update(zip(names, _existing(variable), strict=False))
            self.formerly.update(zip(names, _formerly(variable), strict=False))
        except (TypeError, ValueError) as error:
            raise type(error)(f"Variable {name!r}: {error}") from None
        if variable.size:
            self.vectors[name] = names
        check_limit(len(self.entries) + len(names), MAX_VARIABLES, "variables")
        for twice in filter(self.entries.__contains__, names):
            raise ValueError(f"{twice!r} is a variable, and a vector's entry too; rename one.")
        entries = variable.as_built() if isinstance(variable, Real) else variable.entries()
        self.entries.update(zip(names, entries, strict=True))


def _has_scatter(variable: Variable) -> bool:
    return isinstance(variable, Real) and variable.scatter is not None


def _existing(variable: Variable) -> list[Value]:
    """Return each entry's value in the trials that lack it; nothing if that was not given."""
    if (given := variable.existing) is None:
        return []
    values = list(given) if variable.size and np.ndim(given) else [given] * (variable.size or 1)
    if len(values) != (variable.size or 1):
        raise ValueError(f"existing has {len(values)} values, but the size is {variable.size}.")
    entries: Sequence[Variable] = variable.entries()
    try:
        found = [each.coerce(value) for each, value in zip(entries, values, strict=True)]
    except (TypeError, ValueError) as error:
        raise type(error)(f"existing: {error}") from None
    if isinstance(variable, Categorical) and not all(map(variable.contains, found)):
        raise ValueError(f"existing is {given!r:.80}, but the variable is {variable}.")
    return found


def _formerly(variable: Variable) -> Sequence[str]:
    """Return each entry's former name; nothing if that was not given."""
    if (given := variable.formerly) is None:
        return ()
    if isinstance(given, str):
        return names_of(given, variable.size)
    names = given if isinstance(given, list | tuple) else ()
    if len(names) != variable.size or not all(isinstance(name, str) for name in names):
        each = f", or a list of {variable.size} names" if variable.size else ""
        raise ValueError(f"formerly must be a variable's name{each}, not {given!r:.80}.")
    return names


def _read_variable(given: Any) -> Variable:
    if isinstance(given, Variable):
        return given
    if is_number(given):
        return Real(given, given)
    listed = isinstance(given, tuple | list) or (isinstance(given, np.ndarray) and given.ndim == 1)
    if listed and len(given) == 2 and not any(isinstance(b, str) or np.ndim(b) for b in given):
        return Real(*given)
    raise (ValueError if listed else TypeError)(
        f"{given!r:.80} is not a pair of bounds (low, high). For other kinds of variable, use "
        "Integer, Discrete or Categorical, and for a vector Real(low, high, size=...)."
    )
