"""A problem as the package works with it: parsed, with its region and the shapes of its outputs."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem import stored
from pplsbo_ppl.problem.checks import (
    in_either_precision,
    is_number,
    read_failure_values,
    read_title,
    read_units,
)
from pplsbo_ppl.problem.constraints import Constraint, listed_constraints
from pplsbo_ppl.problem.context_scope import ContextScope, Statistic, in_case
from pplsbo_ppl.problem.declaration import Declaration
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.fidelity import Levels
from pplsbo_ppl.problem.functions import FunctionConstraint, FunctionFormula
from pplsbo_ppl.problem.labels import by_name
from pplsbo_ppl.problem.measured import MISFIT, Observed
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.problem.scope import Scope, read_formulas
from pplsbo_ppl.problem.shapes import Shape, assembled, entry_names, find, wholes
from pplsbo_ppl.problem.simulation import Simulation
from pplsbo_ppl.problem.statement import Objective, Statement, read_objectives
from pplsbo_ppl.problem.uncertain import Uncertainty
from pplsbo_ppl.problem.variables import Value


class Formulation:
    """The working form of a `Problem`, whose arguments it takes.

    The `absent` formulas were Python functions, which no file holds, and count as outputs.
    """

    case = -1  # in the problem of one case, its number

    def __init__(
        self,
        variables: Mapping[str, Any],
        minimize: str | Iterable[str] | None = None,
        constraints: Iterable[str | Callable[..., Any]] = (),
        *,
        maximize: str | Iterable[str] | None = None,
        formulas: Any = None,
        observed: Any = None,
        failure_values: Iterable[float] | None = None,
        title: str | None = None,
        units: Any = None,
        baseline: Any = None,
        absent: Iterable[str] = (),
    ) -> None:
        self.declared = Declaration(variables, is_calibration=observed is not None)
        self.variables = self.declared.entries  # a vector's are t[0], t[1], …
        self.levels, self.cases = Levels.among(self.variables), self.declared.cases
        self.uncertainty = Uncertainty.among(self.declared.given if observed is None else {})
        self.observed = None if observed is None else Observed.read(observed, self.declared)
        self.constraints = listed_constraints(constraints)
        if self.observed and (minimize is not None or maximize is not None or self.constraints):
            raise ValueError(
                "A calibration has no objective and no constraints. Leave those out, and state "
                "what you know of the parameters in their priors."
            )
        self._signs = {MISFIT: 1} if self.observed else read_objectives(minimize, maximize)
        self.absent = tuple(absent)
        self._formulas = read_formulas(formulas, self.declared)
        self.formulas = {n: getattr(f, "function", f) for n, f in self._formulas.items()}
        designed = self.declared.designed
        self.functions = tuple(
            FunctionConstraint(c, designed) for c in self.constraints if callable(c)
        )
        self._set_statement(self.observed.shapes if self.observed else {})
        self._design_region = Region(designed.entries, [*self._of_design.known, *self.functions])
        self.region = Region(self.declared.columns) if self.has_contexts else self._design_region
        # The names whose shapes matter. An output with the very name of an objective wins over it.
        free = [name for name in self._signs if name not in {*self.variables, *self.formulas}]
        if self.has_contexts or self.observed:
            free = []
        self.sought = tuple(dict.fromkeys([*free, *self._stated.mentioned]))
        self.failure_values = read_failure_values(failure_values)
        self._failure_values = in_either_precision(self.failure_values or ())

        self.title, self.units = read_title(title), read_units(units)
        self.baseline = None if baseline is None else self._read_baseline(baseline)

    @property
    def has_contexts(self) -> bool:
        """Whether one simulation is too few to judge a design, for cases or uncertain inputs."""
        return self.declared.designed is not self.declared

    @cached_property
    def designed(self) -> "Formulation":
        """The problem of the designer, who chooses no case and no uncertain input.

        Its outputs are those `by_case` and the `statistics`. A problem with neither is its own.
        """
        if not self.has_contexts:
            return self
        problem = self._copy()
        problem.declared, problem.region = self.declared.designed, self._design_region
        problem.variables, problem.cases = problem.declared.entries, problem.declared.cases
        problem.uncertainty, problem._stated = Uncertainty.among({}), self._of_design
        problem.sought, problem.shapes = (), self._of_design.needed
        return problem

    def in_case(self, case: int) -> "Formulation":
        """Return the problem of a simulation in one case, which need not give every output."""
        if not self.cases or case < 0:
            return self
        if case not in self._in_cases:
            assert isinstance(self._stated, Simulation)
            self._in_cases[case] = problem = self._copy()
            problem._stated = self._stated.in_case(case)
            problem.shapes = {
                name: self.shapes.get(in_case(name, self.cases.names[case]), shape)
                for name, shape in self.shapes.items()
            }
            problem.case = case
        return self._in_cases[case]

    def design_of(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Return a simulation's flat params without its case and its uncertain inputs."""
        return {name: params[name] for name in self.declared.designed.entries}

    def shaped(self, shapes: Mapping[str, Shape]) -> "Formulation":
        """Return the same problem, knowing which outputs are vectors, as results show."""
        shapes = {**shapes, **self.observed.shapes} if self.observed else shapes
        if shapes == self.shapes:
            return self
        problem = self._copy()
        problem.case = -1
        problem._set_statement(shapes)
        return problem.in_case(self.case)

    def narrowed(
        self, kept: Mapping[Expression, Expression], outputs: tuple[str, ...]
    ) -> "Formulation":
        """Return a problem of only the `kept` quantities, as stand-ins that read `outputs`."""
        problem = self._copy()
        problem._stated, problem._in_cases = self._stated.narrowed(kept, outputs), {}
        return problem

    @property
    def objectives(self) -> tuple[Objective, ...]:
        return self._stated.objectives

    @property
    def directions(self) -> dict[str, list[str]]:
        """The objectives as they were written, under "minimize" and "maximize"."""
        directions: dict[str, list[str]] = {}
        for name, sign in self._signs.items():
            directions.setdefault("minimize" if sign > 0 else "maximize", []).append(name)
        return directions

    @property
    def signs(self) -> tuple[int, ...]:
        """For each objective among the `quantities`, 1 to minimise it or -1 to maximise it."""
        return self._stated.signs

    @property
    def objective(self) -> str:
        """The first objective as written. A complete trial's outputs hold it under this name."""
        return self.objectives[0].name

    @property
    def sign(self) -> int:
        """The objective times this is minimised."""
        return self.objectives[0].sign

    @property
    def known_limits(self) -> list[Constraint]:
        """The written constraints on the variables alone, one for each entry of a vector."""
        written = [each for each in self.region.known if isinstance(each, Constraint)]
        return [entry for constraint in written for entry in constraint.entries()]

    @property
    def written_limits(self) -> list[Constraint]:
        """Every constraint that is not a function, with the modelled ones first."""
        return [*self.modelled, *self.known_limits]

    @property
    def maximize(self) -> bool:
        return self.sign < 0

    @property
    def outputs(self) -> tuple[str, ...]:
        """The numbers that the simulator must return. A vector's are stress[0], stress[1], …"""
        return self._stated.outputs

    @property
    def needed(self) -> Mapping[str, Shape]:
        """The `outputs` as they were written, with each vector whole."""
        return self._stated.needed

    @property
    def needed_entries(self) -> list[str]:
        """Every entry of the `needed` outputs, even those of a vector that nothing reads."""
        return [entry for name, shape in self.needed.items() for entry in entry_names(name, shape)]

    @property
    def modelled(self) -> tuple[Constraint, ...]:
        """The constraints that need the simulator, with one for each entry of a vector."""
        return self._stated.modelled

    @property
    def quantities(self) -> tuple[Expression, ...]:
        """The objectives, and then what each of `modelled` holds within `lower` and `upper`."""
        return self._stated.quantities

    @property
    def quantity_names(self) -> tuple[str, ...]:
        """The objectives as they were written, and then each other limited quantity once."""
        if self.has_contexts:
            return self.outputs
        limited = [*dict.fromkeys(self.quantities)][len(self.objectives) :]
        return *(each.name for each in self.objectives), *(each.label for each in limited)

    @property
    def lower(self) -> np.ndarray:
        return self._stated.lower

    @property
    def upper(self) -> np.ndarray:
        return self._stated.upper

    @property
    def derived(self) -> Mapping[str, Expression]:
        """The formulas, and the objectives that are no output, by name."""
        return self._stated.derived

    def unit(self, name: str) -> str:
        """Return the unit of `name` or of its vector; "" if none was declared."""
        return next(filter(None, map(self.units.get, (name, *wholes(name)))), "")

    def coerce(self, params: Mapping[str, Any]) -> dict[str, Value]:
        """Return params as flat, plain values, in order. Fixed variables may be left out."""
        given = self.region.fixed | self.cases.completed(self.declared.flat(params))
        for name in given:
            if name not in self.variables:
                hint = suggest(name, self.declared.given)
                raise ValueError(f"There is no variable {name!r}. {hint}")
        plain = {}
        for name, variable in self.variables.items():
            if name not in given:
                raise ValueError(f"The design has no value for the variable {name!r}.")
            try:
                plain[name] = variable.coerce(given[name])
            except (TypeError, ValueError) as error:
                raise type(error)(f"Variable {name!r}: {error}") from None
        return plain

    def is_baseline(self, params: Mapping[str, Any]) -> bool:
        """Tell whether params are the baseline's, but for last digits that a table may lose."""
        if self.baseline is None:
            return False
        params = self.declared.flat(params)
        return all(
            math.isclose(value, params[name], rel_tol=1e-11)
            if isinstance(value, float) and is_number(params[name])
            else value == params[name]
            for name, value in self.baseline.items()
        )

    def objection(self, params: Mapping[str, Any]) -> str | None:
        """Say which bound or known constraint the design breaks, or return None."""
        params = self.declared.flat(params)
        for name, variable in self.variables.items():
            if not variable.contains(params[name]):
                return f"{name} = {params[name]!r}, but it is {variable}"
        if self.has_contexts:
            is_as_drawn = not self.uncertainty.scattered
            of_design = self.designed.objection(self.design_of(params)) if is_as_drawn else None
            return self.cases.objection(params) or of_design
        if self.region.constrained:
            values = {name: np.array([params[name]], dtype=object) for name in self.variables}
            for constraint in self.region.known:
                if not (constraint.excess(values) <= 0).all():
                    return f"it breaks the known constraint {constraint}"
        return None

    def is_failure_value(self, value: Any) -> bool:
        """Tell whether an output's `value` was declared to stand in for a failed simulation."""
        return bool(self._failure_values) and is_number(value) and value in self._failure_values

    def numbers(self, outputs: Mapping[str, Any]) -> dict[str, float]:
        """Return the flat entries of the outputs that the problem mentions, if they are numbers."""
        numbers: dict[str, float] = {}
        for name, shape in self._stated.mentioned.items():
            if (found := find(outputs, name)) and len(found) == len(shape):
                pairs = zip(entry_names(name, shape), map(found.get, shape), strict=True)
                numbers.update(p for p in pairs if is_number(p[1]))  # type: ignore[misc]
        return numbers

    def ambiguity(self, outputs: Mapping[str, Any]) -> str | None:
        """Say why a formula could mean two things, given a result's `outputs`, or return None."""
        if not self._stated.uses_pi:
            return None
        entries = (find(outputs, "pi") or {}).values()
        if all(
            is_number(value) and math.isclose(value, math.pi, rel_tol=1e-5) for value in entries
        ):
            return None
        return (
            "There is an output 'pi', so pi in a formula or a constraint could mean that or the "
            f"constant. Write `pi` in backticks for the output, and {math.pi} for the constant."
        )

    def measure(self, params: Mapping[str, Any], outputs: Mapping[str, Any]) -> np.ndarray:
        """Return each of `quantities`, with objectives in their own signs; NaN if unavailable."""
        return self.measured(self.declared.flat(params) | self.numbers(outputs))

    def measured(self, values: Mapping[str, Any]) -> np.ndarray:
        """Return what `measure` does, from the flat params and outputs together."""
        return self._stated.measure(dict.fromkeys(self.outputs, math.nan) | dict(values))

    def computed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return each of `derived` that these params, and any flat outputs, suffice for."""
        values = self.declared.flat(values)
        return {
            name: assembled(formula.shape, self._stated.derive(name, formula, values))
            for name, formula in self.derived.items()
            if all(map(values.__contains__, formula.names))
        }

    @property
    def function_formulas(self) -> list[str]:
        return [name for name, f in self._formulas.items() if isinstance(f, FunctionFormula)]

    def to_data(self) -> dict[str, Any]:
        return stored.problem_data(self)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Formulation":
        return cls(**stored.problem_arguments(data))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formulation) and (
            (self.to_data(), self.constraints, self.formulas)
            == (other.to_data(), other.constraints, other.formulas)
        )

    def __hash__(self) -> int:
        return hash((tuple(self.variables), self.objective))

    def __repr__(self) -> str:
        goal = ", ".join(
            f"{word}={names if len(names) > 1 else names[0]!r}"
            for word, names in self.directions.items()
        )
        if self.observed:
            goal = f"observed={self.observed!r}"
        formulas = f", formulas={self.formulas!r}" if self.formulas else ""
        constraints = f"constraints={list(self.constraints)!r}"
        declared = self.failure_values
        failures = "" if declared is None else f", failure_values={list(declared)}"
        return f"Problem({self.declared.written!r}, {goal}, {constraints}{formulas}{failures})"

    def _set_statement(self, shapes: Mapping[str, Shape]) -> None:
        texts = [c for c in self.constraints if isinstance(c, str)]
        scope = alone = Scope(self.declared, self._formulas, shapes)
        if self.has_contexts:
            scope = ContextScope(self.declared, self._formulas, shapes, self.absent)
        if self.observed:
            scope.define(MISFIT, self.observed.misfit(scope))
        self.shapes: Mapping[str, Shape] = dict(shapes)
        self._stated = Statement(scope, self._signs, texts, list(self._formulas), shapes)
        self._of_design = self._stated  # that of `designed`
        self._in_cases: dict[int, Formulation] = {}
        self.by_case: Mapping[str, tuple[str, int]] = {}  # the simulator's entry, and the case
        self.statistics: Mapping[str, Statistic] = {}
        if isinstance(scope, ContextScope):
            self._stated = Simulation(self._of_design, scope, alone)
            self._of_design.keep_needed()
            self.by_case, self.statistics = scope.by_case, scope.statistics

    def _read_baseline(self, baseline: Any) -> dict[str, Value]:
        self.baseline = None
        designed = self.designed
        del self.designed  # from the cache, since that copy has no baseline
        try:
            params = designed.coerce(by_name(baseline, designed.variables, designed.region.fixed))
        except (TypeError, ValueError) as error:
            raise type(error)(f"baseline: {error}") from None
        if not self.levels.is_last(params):
            raise ValueError(
                f"baseline: It is simulated at the last level; leave {self.levels.name!r} out."
            )
        return params

    def _copy(self) -> "Formulation":
        problem = copy.copy(self)
        problem.__dict__.pop("designed", None)
        return problem
