"""Levels of fidelity: a variable that says how a design is simulated, and is no part of it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.checks import finite_number, is_number
from pplsbo_ppl.problem.limits import MAX_LEVELS, check_limit
from pplsbo_ppl.problem.variables import Categorical, Value, Variable

SLACK = 1e-9  # by which a sum of costs may be rounded
_Kind = TypeVar("_Kind")


@dataclass(frozen=True, init=False, repr=False)
class Fidelity(Categorical):
    """How finely to simulate, such as the mesh. Only the last level's results can be best.

    costs: each level's cost in any one unit, cheapest first, as in {"coarse": 1, "fine": 10}. A
        level whose cost is None or infinite is never run; its results come from tables.
    existing: the level of the trials that a study stored before it had levels.

    The search takes it for a variable that is fixed at the last level.
    """

    costs: tuple[float | None, ...]

    def __init__(
        self,
        costs: Mapping[Any, float | None],
        *,
        existing: Value | None = None,
        formerly: str | None = None,
    ) -> None:
        if not isinstance(costs, Mapping):
            raise TypeError(
                "Fidelity needs a dict from levels to costs, such as {'coarse': 1, 'fine': 10}, "
                f"not {costs!r:.80}."
            )
        if len(costs) < 2:
            raise ValueError("Fidelity needs two levels or more. For one, leave the variable out.")
        check_limit(len(costs), MAX_LEVELS, "levels")
        super().__init__(list(costs), formerly=formerly)
        object.__setattr__(self, "costs", tuple(_cost(*pair) for pair in costs.items()))
        *cheaper, last = self.costs
        run = [cost for cost in cheaper if cost is not None]
        if last is None or run != sorted(run) or max(run, default=0) >= last:
            raise ValueError(
                f"List the levels cheapest first, not as {dict(costs)!r:.200}. The last is the one "
                "whose results count: it needs a cost, above every other."
            )
        object.__setattr__(self, "existing", None if existing is None else self.known(existing))

    @property
    def count(self) -> int:
        return 1

    def at(self, levels: np.ndarray) -> np.ndarray:
        return np.full(np.shape(levels), self.choices[-1], dtype=object)

    def known(self, level: Any) -> Value:
        """Return `level` as it was declared."""
        if not self.contains(found := self.coerce(level)):
            hint = suggest(str(level), map(str, self.choices))
            raise ValueError(f"There is no level {level!r:.80}. {hint}")
        return found

    def __str__(self) -> str:
        return f"a level of fidelity, one of {', '.join(map(repr, self.choices))}"

    def __repr__(self) -> str:
        return f"Fidelity({dict(zip(self.choices, self.costs, strict=True))!r})"


@dataclass(frozen=True)
class Levels:
    """A problem's levels, numbered from 0. Without a `Fidelity` it has one, and this is false."""

    name: str = ""  # of the variable
    values: tuple[Value, ...] = ("",)
    costs: tuple[float, ...] = (1.0,)  # over the last one's; infinite for one that is never run

    @classmethod
    def among(cls, variables: Mapping[str, Variable]) -> Self:
        advice = "Give each combination of settings a level of its own."
        found = at_most_one(Fidelity, variables, advice)
        for name, variable in found.items():
            costs = [cost or math.inf for cost in variable.costs]
            return cls(name, tuple(variable.choices), tuple(cost / costs[-1] for cost in costs))
        return cls()

    def __bool__(self) -> bool:
        return bool(self.name)

    @property
    def last(self) -> int:
        return len(self.values) - 1

    def of(self, params: Mapping[str, Any]) -> int:
        """Return a design's level, or -1 if it is one that the problem no longer lists."""
        value = params.get(self.name, self.values[-1])
        return self.values.index(value) if value in self.values else -1

    def is_last(self, params: Mapping[str, Any]) -> bool:
        return self.of(params) == self.last

    def cost(self, params: Mapping[str, Any]) -> float:
        """Return what a trial takes from the budget: nothing, if its level is no longer run."""
        level = self.of(params)
        return self.costs[level] if level >= 0 and self.costs[level] < math.inf else 0.0

    def spent(self, trials: Iterable[Any]) -> float:
        """Return these trials' cost. Those from a table, and those given up on, are free."""
        proposed = (trial for trial in trials if trial.origin != "added")
        run = (trial for trial in proposed if not (trial.excluded and trial.state == "pending"))
        return sum(self.cost(trial.params) for trial in run)

    def at(self, params: Mapping[str, Any], level: int) -> dict[str, Any]:
        """Return the same design at `level`."""
        return {**params, self.name: self.values[level]} if self else dict(params)


def at_most_one(
    kind: type[_Kind], variables: Mapping[str, Variable], advice: str
) -> dict[str, _Kind]:
    """Return the variable of a kind that a problem can have only once, by name, if it has one."""
    found: dict[str, _Kind] = {n: v for n, v in variables.items() if isinstance(v, kind)}
    if len(found) > 1:
        names = ", ".join(map(repr, found))
        raise ValueError(f"A problem can have one {kind.__name__}, but has {names}. {advice}")
    return found


def _cost(level: Any, cost: Any) -> float | None:
    if cost is None or (is_number(cost) and cost == math.inf):
        return None
    if (number := finite_number(cost, f"The cost of the level {level!r}")) <= 0:
        raise ValueError(f"The cost of the level {level!r} must be above zero, not {cost}.")
    return number
