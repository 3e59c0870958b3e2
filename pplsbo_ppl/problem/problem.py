"""What to optimise, as users state it and read it back."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.variables import Variable


class Problem:
    """Variables, outputs or formulas to `minimize` or `maximize`, and constraints.

    A variable is a pair of bounds, a number (fixed), or a Real, Integer, Discrete or Categorical,
    which `size` makes a vector. One may be a Fidelity, one may be Cases, and any may be Uncertain.
    `formulas` names pieces of text, or cheap functions of the params.
    A constraint is text such as "deflection <= 2", or a function of the variables. One that needs
    only variables is known, and no design that breaks it is ever proposed. Any other name is taken
    for an output of the simulator, which may be a number, a list or a dict of numbers.

    With two to five objectives, as in minimize=["mass", "cost"], a study seeks their Pareto front.

    With `observed` data in place of an objective, a study calibrates the Uncertain variables.

    `failure_values` lists every number that the simulator returns in place of a result, such as
    -9999. An empty list says that every value is a true one.

    `title` and `units` label the report. `baseline` is the design to compare with, which a study
    simulates first unless it holds it already.
    """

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
    ) -> None:
        self._formulation = Formulation(
            variables,
            minimize,
            constraints,
            maximize=maximize,
            formulas=formulas,
            observed=observed,
            failure_values=failure_values,
            title=title,
            units=units,
            baseline=baseline,
        )

    @classmethod
    def _of(cls, formulation: Formulation) -> Self:
        problem = cls.__new__(cls)
        problem._formulation = formulation
        return problem

    @property
    def variables(self) -> Mapping[str, Variable]:
        """The variables by name, with each entry of a vector apart."""
        return self._formulation.variables

    @property
    def objective(self) -> str:
        """The first objective, as it was written."""
        return self._formulation.objective

    @property
    def maximize(self) -> bool:
        """Whether the first objective is maximised."""
        return self._formulation.maximize

    @property
    def constraints(self) -> tuple[Any, ...]:
        return self._formulation.constraints

    @property
    def formulas(self) -> Mapping[str, Any]:
        return self._formulation.formulas

    @property
    def outputs(self) -> tuple[str, ...]:
        """What the simulator must return. A study's problem lists each entry of a vector."""
        return self._formulation.outputs

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._formulation == other._formulation

    def __hash__(self) -> int:
        return hash(self._formulation)

    def __repr__(self) -> str:
        return repr(self._formulation)
