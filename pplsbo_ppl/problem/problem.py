"""What to optimise: the variables, the objective and the constraints."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.checks import is_number, read_title, read_units, valid_name
from pplsbo_ppl.problem.constraints import Constraint, FunctionConstraint, merged, read_constraint
from pplsbo_ppl.problem.cube import Cube
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.labels import by_name
from pplsbo_ppl.problem.limits import MAX_CONSTRAINTS, MAX_VARIABLES, check_limit
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.problem.variables import Categorical, Discrete, Integer, Real, Value, Variable

RESERVED = ("id", "state", "feasible", "error", "excluded")  # columns of a table of trials
LABELS = ("title", "units", "baseline")  # these change how no trial is judged
_KINDS = {"real": Real, "integer": Integer, "discrete": Discrete, "categorical": Categorical}


class Problem:
    """Variables, one output to `minimize` or `maximize`, and constraints.

    A variable is a pair of bounds, a number (fixed), or a Real, Integer, Discrete or Categorical.
    A constraint is text such as "deflection <= 2", or a function of the variables. One that names
    only variables is known, and no design that breaks it is ever proposed. Any other name in a
    constraint is taken for an output of the simulator.

    `title` and `units` label the report. `baseline` is the design to compare with, which a study
    simulates first unless it holds it already.
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        minimize: str | None = None,
        constraints: Iterable[str | Callable[..., Any]] = (),
        *,
        maximize: str | None = None,
        title: str | None = None,
        units: Any = None,
        baseline: Any = None,
    ) -> None:
        self.variables = _read_variables(variables)
        if (minimize is None) == (maximize is None):
            raise ValueError("Name one objective, with either minimize= or maximize=.")
        self.maximize = maximize is not None
        self.objective = valid_name(maximize if self.maximize else minimize, "the objective")
        if self.objective in self.variables:
            raise ValueError(
                f"The objective {self.objective!r} is a variable, but must be an output. Have the "
                "simulator return it under another name."
            )
        alone = isinstance(constraints, str) or callable(constraints)
        if not alone and (
            isinstance(constraints, Mapping) or not isinstance(constraints, Iterable)
        ):
            raise TypeError(f"constraints must be a list, not {constraints!r:.80}.")
        self.constraints: tuple[Any, ...] = (constraints,) if alone else tuple(constraints)
        known, self.modelled = _read_constraints(self.constraints, self.variables)
        self.region = Region(self.variables, known)
        self.functions = tuple(c for c in known if isinstance(c, FunctionConstraint))

        # What the search models: the objective, then each constraint that needs the simulator.
        self.quantities = (Expression.named(self.objective), *(c.expression for c in self.modelled))
        self.lower = np.array([-np.inf, *(constraint.lower for constraint in self.modelled)])
        self.upper = np.array([np.inf, *(constraint.upper for constraint in self.modelled)])
        names = dict.fromkeys(name for quantity in self.quantities for name in quantity.names)
        self.outputs = tuple(name for name in names if name not in self.variables)  # needed ones

        self.title, self.units = read_title(title), read_units(units)
        try:
            given = None if baseline is None else by_name(baseline, self.variables)
            self.baseline = None if given is None else self.coerce(given)
        except (TypeError, ValueError) as error:
            raise type(error)(f"baseline: {error}") from None

    @property
    def sign(self) -> int:
        """The objective times this is minimised."""
        return -1 if self.maximize else 1

    def unit(self, name: str) -> str:
        """That of `name`, or of the vector that it is an entry of; "" if none was declared."""
        return self.units.get(name) or self.units.get(re.split(r"[\[.]", name)[0], "")

    def coerce(self, params: Mapping[str, Any]) -> dict[str, Value]:
        """A design's params as plain values, in order. Fixed variables may be left out."""
        for name in params:
            if name not in self.variables:
                raise ValueError(f"There is no variable {name!r}. {suggest(name, self.variables)}")
        given, plain = self.region.fixed | dict(params), {}
        for name, variable in self.variables.items():
            if name not in given:
                raise ValueError(f"The design has no value for the variable {name!r}.")
            try:
                plain[name] = variable.coerce(given[name])
            except (TypeError, ValueError) as error:
                raise type(error)(f"Variable {name!r}: {error}") from None
        return plain

    def is_baseline(self, params: Mapping[str, Any]) -> bool:
        """Numbers may have lost their last digits in a table."""
        return self.baseline is not None and all(
            math.isclose(value, params[name], rel_tol=1e-11)
            if isinstance(value, float) and is_number(params[name])
            else value == params[name]
            for name, value in self.baseline.items()
        )

    def objection(self, params: Mapping[str, Value]) -> str | None:
        """Which bound or known constraint the design breaks, or None if it breaks none."""
        for name, variable in self.variables.items():
            if not variable.contains(params[name]):
                return f"{name} = {params[name]!r}, but it is {variable}"
        if self.region.constrained:
            values = {name: np.array([params[name]], dtype=object) for name in self.variables}
            for constraint in self.region.known:
                if not (constraint.excess(values) <= 0).all():
                    return f"it breaks the known constraint {constraint}"
        return None

    def measure(self, params: Mapping[str, Value], outputs: Mapping[str, Any]) -> np.ndarray:
        """The value of each of `quantities`, the objective in its own sign; NaN if unavailable."""
        numbers = {n: outputs[n] if is_number(outputs.get(n)) else np.nan for n in self.outputs}
        values = {**params, **numbers}
        objective = self.quantities[0].evaluate(values)
        return np.array([objective, *(constraint.value(values) for constraint in self.modelled)])

    def to_data(self) -> dict[str, Any]:
        """Plain data, in which only the names of functions survive."""
        kinds = {kind: name for name, kind in _KINDS.items()}
        return {
            "variables": [
                {"name": name, "kind": kinds[type(variable)], **_fields(variable)}
                for name, variable in self.variables.items()
            ],
            "objective": self.objective,
            "maximize": self.maximize,
            "constraints": [c for c in self.constraints if isinstance(c, str)],
            "functions": [str(function) for function in self.functions],
        } | {key: getattr(self, key) for key in LABELS if getattr(self, key)}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Problem":
        variables = {}
        for fields in map(dict, data["variables"]):
            name, kind = fields.pop("name"), fields.pop("kind")
            variables[name] = _KINDS[kind](**fields)
        goal = {"maximize" if data["maximize"] else "minimize": data["objective"]}
        labels = {key: data[key] for key in LABELS if key in data}
        return cls(variables, constraints=data["constraints"], **goal, **labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and (
            self.to_data() == other.to_data() and self.constraints == other.constraints
        )

    def __hash__(self) -> int:
        return hash((tuple(self.variables), self.objective))

    def __repr__(self) -> str:
        goal = f"{'maximize' if self.maximize else 'minimize'}={self.objective!r}"
        return f"Problem({self.variables!r}, {goal}, constraints={list(self.constraints)!r})"


def _fields(variable: Variable) -> dict[str, Any]:
    fields = dataclasses.asdict(variable)
    return {
        key: list(value) if isinstance(value, tuple) else value for key, value in fields.items()
    }


def _read_variables(variables: Mapping[str, Any]) -> dict[str, Variable]:
    if not isinstance(variables, Mapping):
        raise TypeError(f"variables must be a dict from names to bounds, not {variables!r:.80}.")
    if not variables:
        raise ValueError("A problem needs at least one variable.")
    check_limit(len(variables), MAX_VARIABLES, "variables")
    read = {}
    for name, given in variables.items():
        name = valid_name(name, "a variable")
        if name in RESERVED:
            raise ValueError(f"{name!r} is a column of every table of trials; use another name.")
        try:
            read[name] = _read_variable(given)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Variable {name!r}: {error}") from None
    return read


def _read_variable(given: Any) -> Variable:
    if isinstance(given, Variable):
        return given
    if is_number(given):
        return Real(given, given)
    listed = isinstance(given, tuple | list) or (isinstance(given, np.ndarray) and given.ndim == 1)
    if listed and len(given) == 2 and not any(isinstance(bound, str) for bound in given):
        return Real(*given)
    raise (ValueError if listed else TypeError)(
        f"{given!r:.80} is not a pair of bounds (low, high). For other kinds of variable, use "
        "Integer, Discrete or Categorical."
    )


def _read_constraints(
    constraints: Sequence[Any], variables: Mapping[str, Variable]
) -> tuple[list[Constraint | FunctionConstraint], tuple[Constraint, ...]]:
    """The known constraints, and those that have to be modelled."""
    check_limit(len(constraints), MAX_CONSTRAINTS, "constraints")
    written, functions = [], []
    for constraint in constraints:
        if isinstance(constraint, str):
            written += read_constraint(constraint, variables)
        elif callable(constraint):
            cube = Cube(variables)
            functions.append(FunctionConstraint(constraint, cube.params(np.full(cube.dim, 0.5))))
        else:
            raise TypeError(
                "A constraint must be text such as 'stress <= 250', or a function of the "
                f"variables, not {constraint!r:.80}."
            )
    check_limit(len(written), MAX_CONSTRAINTS, "constraints")
    written = merged(written)
    known = [c for c in written if all(name in variables for name in c.expression.names)]
    return [*known, *functions], tuple(c for c in written if c not in known)
