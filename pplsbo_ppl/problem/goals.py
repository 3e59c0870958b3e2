"""What a problem asks of its outputs: the objective and the limited quantities, each named once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Goals:
    """The objective is the first of the r quantities. Times its sign, it is minimised."""

    outputs: tuple[str, ...]  # (m,) what the simulator has to return
    quantities: tuple[Expression, ...]  # (r,) outputs, or formulas of outputs and variables
    signs: np.ndarray  # (r,)
    lower: np.ndarray  # (r,) limits on the signed quantities; infinite where there is none
    upper: np.ndarray  # (r,)
    places: list[int]  # (r,) in `Problem.quantities`, where a limited objective appears twice

    @classmethod
    def of(cls, problem: Problem) -> Self:
        limits = zip(problem.lower, problem.upper, strict=True)
        distinct = dict(zip(problem.quantities, limits, strict=True))
        signs = np.r_[problem.sign, np.ones(len(distinct) - 1)]
        lower, upper = np.sort(np.array([*distinct.values()]).T * signs, axis=0)
        first = {quantity: place for place, quantity in [*enumerate(problem.quantities)][::-1]}
        places = [first[quantity] for quantity in distinct]
        return cls(problem.outputs, tuple(distinct), signs, lower, upper, places)

    @property
    def in_objective(self) -> np.ndarray:
        """(m,) whether the objective reads each output."""
        return np.isin(self.outputs, self.quantities[0].names)

    @property
    def wanted(self) -> np.ndarray:
        """(m,) 1 where only an output's large values are good, -1 where only small ones, else 0."""
        wanted = (np.isfinite(self.lower) * 1 - np.isfinite(self.upper)) * self.signs
        wanted[0] = -self.signs[0]
        by_name = {
            quantity.name: sign for quantity, sign in zip(self.quantities, wanted, strict=True)
        }
        return np.array([by_name.get(name, 0) for name in self.outputs], dtype=int)

    @property
    def maximised(self) -> np.ndarray:
        """(m,) whether an output is the objective, and is to be large."""
        return (np.array(self.outputs) == self.quantities[0].name) & (self.signs[0] < 0)
