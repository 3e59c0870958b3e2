"""The variables as they were declared, and as the flat entries that the search works with."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.cases import CaseList, Cases
from pplsbo_ppl.problem.checks import is_number, valid_name
from pplsbo_ppl.problem.cube import Cube
from pplsbo_ppl.problem.fidelity import Fidelity
from pplsbo_ppl.problem.limits import MAX_VARIABLES, check_limit
from pplsbo_ppl.problem.shapes import entry_names, list_shape
from pplsbo_ppl.problem.uncertain import Uncertain
from pplsbo_ppl.problem.variables import Categorical, Discrete, Integer, Real, Value, Variable

RESERVED = ("id", "state", "feasible", "error", "excluded")  # columns of a table of trials
_KINDS = {"real": Real, "integer": Integer, "discrete": Discrete, "categorical": Categorical}


class Declaration:
    """`given` also has a variable for each value that the cases set. In a calibration, the
    uncertain ones are the `parameters` that are searched for."""

    def __init__(self, variables: Mapping[str, Any], parameters: bool = False) -> None:
        if not isinstance(variables, Mapping):
            raise TypeError(
                f"variables must be a dict from names to bounds, not {variables!r:.80}."
            )
        if not variables:
            raise ValueError("A problem needs at least one variable.")
        check_limit(len(variables), MAX_VARIABLES, "variables")
        self.given: dict[str, Variable] = {}
        self.entries: dict[str, Variable] = {}  # none of them is a vector
        self.vectors: dict[str, tuple[str, ...]] = {}  # the names of each one's entries
        self.existing: dict[str, Value] = {}  # by entry: its value in the trials that lack it,
        self.formerly: dict[str, str] = {}  # or the name under which they have it
        for name, given in variables.items():
            self._add(valid_name(name, "a variable"), given)
        self.written = dict(self.given)
        self.cases = CaseList.among(self.given)
        for name, variable in self.cases.variable.variables().items():
            if name in self.given:
                raise ValueError(f"{name!r} is a variable, and the cases set it too; rename one.")
            self._add(name, variable)
        self._parameters = parameters
        self.is_uncertain = not parameters and any(
            isinstance(v, Uncertain) or _has_scatter(v) for v in self.given.values()
        )

    @cached_property
    def designed(self) -> "Declaration":
        """The variables that the designer chooses, as they are drawn, with any Fidelity."""
        if not (self.cases or self.is_uncertain):
            return self
        chosen = {
            name: dataclasses.replace(v, scatter=None) if _has_scatter(v) else v  # type: ignore[arg-type]
            for name, v in self.written.items()
            if not isinstance(v, Cases) and (self._parameters or not isinstance(v, Uncertain))
        }
        if not chosen:
            raise ValueError(
                "The problem has cases or uncertain inputs, but no variable to design. Add one, "
                "or give observed= to calibrate the uncertain inputs."
            )
        return Declaration(chosen, self._parameters)

    @property
    def columns(self) -> dict[str, Variable]:
        """The entries in the order of the cube: the designed ones, the uncertain, and the case."""
        designed, of_case = self.designed.entries, self.cases.params[0]
        order = sorted(self.entries, key=lambda name: (name in of_case, name not in designed))
        return {name: self.entries[name] for name in order}

    def flat(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """With `t[0]`, `t[1]`, … in place of a list `t`."""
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
        """A design as users see it, with a list for each vector."""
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

    def to_data(self) -> list[dict[str, Any]]:
        kinds = {kind: name for name, kind in _KINDS.items()}
        kinds |= {Fidelity: "fidelity", Cases: "cases", Uncertain: "uncertain"}
        return [{"name": n, "kind": kinds[type(v)], **_fields(v)} for n, v in self.written.items()]

    def _add(self, name: str, given: Any) -> None:
        if name in RESERVED:
            raise ValueError(f"{name!r} is a column of every table of trials; use another name.")
        try:
            self.given[name] = variable = _read_variable(given)
            names = entry_names(name, list_shape(variable.size)) if variable.size else (name,)
            self.existing.update(zip(names, _existing(variable), strict=False))
            self.formerly.update(zip(names, _formerly(variable), strict=False))
        except (TypeError, ValueError) as error:
            raise type(error)(f"Variable {name!r}: {error}") from None
        if variable.size:
            self.vectors[name] = names
        check_limit(len(self.entries) + len(names), MAX_VARIABLES, "variables")
        for twice in filter(self.entries.__contains__, names):
            raise ValueError(f"{twice!r} is a variable, and a vector's entry too; rename one.")
        entries = variable.as_built() if _has_scatter(variable) else variable.entries()  # type: ignore[union-attr]
        self.entries.update(zip(names, entries, strict=True))


def variables_from(data: list[dict[str, Any]]) -> dict[str, Variable]:
    """The inverse of `Declaration.to_data`."""
    variables: dict[str, Variable] = {}
    for fields in map(dict, data):
        name, kind = fields.pop("name"), fields.pop("kind")
        if kind == "fidelity":
            variables[name] = Fidelity(dict(zip(fields["choices"], fields["costs"], strict=True)))
        elif kind == "cases":
            variables[name] = Cases(dict(zip(fields["choices"], fields["values"], strict=True)))
        elif kind == "uncertain":
            variables[name] = Uncertain.from_data(fields)
        else:
            variables[name] = _KINDS[kind](**fields)
    return variables


def _has_scatter(variable: Variable) -> bool:
    return isinstance(variable, Real) and variable.scatter is not None


def _existing(variable: Variable) -> list[Value]:
    """For each entry, if it was given."""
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
    """For each entry, if it was given."""
    if (given := variable.formerly) is None:
        return ()
    if isinstance(given, str):
        return entry_names(given, list_shape(variable.size)) if variable.size else [given]
    names = given if isinstance(given, list | tuple) else ()
    if len(names) != variable.size or not all(isinstance(name, str) for name in names):
        each = f", or a list of {variable.size} names" if variable.size else ""
        raise ValueError(f"formerly must be a variable's name{each}, not {given!r:.80}.")
    return names


def _fields(variable: Variable) -> dict[str, Any]:
    if isinstance(variable, Uncertain):
        return variable.to_data()
    fields = {f.name: getattr(variable, f.name) for f in dataclasses.fields(variable) if f.compare}
    if fields.get("scatter"):
        fields["scatter"] = fields["scatter"].to_data()
    return {k: list(v) if isinstance(v, tuple) else v for k, v in fields.items() if v is not None}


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
