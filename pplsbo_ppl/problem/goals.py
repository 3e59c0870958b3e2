"""What a problem asks of its outputs: the objectives and the limited quantities, each once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.pieces import isolated, pieces
from pplsbo_ppl.problem.variables import Discrete, Integer, Real

_FREE = (-math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Goals:
    """The objectives are the first `count` of r quantities. Times its sign, each is minimised."""

    outputs: tuple[str, ...]  # (m,) what the simulator has to return
    quantities: tuple[Expression, ...]  # (r,) outputs, or formulas of outputs and variables
    signs: np.ndarray  # (r,)
    lower: np.ndarray  # (r,) limits on the signed quantities; infinite where there is none
    upper: np.ndarray  # (r,)
    places: list[int]  # (r,) in `Formulation.quantities`, where a limited objective appears twice
    count: int = 1
    positive: frozenset[str] = frozenset()  # the variables that are always above zero
    approximated: bool = False  # whether some quantity only stands in for the problem's own
    screened: bool = False  # whether these are the few limits that threaten, out of dozens

    @classmethod
    def of(cls, problem: Formulation) -> Self:
        count, every = len(problem.signs), problem.quantities
        limits = dict(zip(every, zip(problem.lower, problem.upper, strict=True), strict=True))
        places = [at for at, q in enumerate(every) if at < count or q not in every[:count]]
        distinct = [every[at] for at in places]
        signs = np.r_[problem.signs, np.ones(len(places) - count)]
        lower, upper = np.sort(np.array([limits[q] for q in distinct]).T * signs, axis=0)
        positive = frozenset(name for name, v in problem.variables.items() if _is_positive(v))
        return cls(problem.outputs, tuple(distinct), signs, lower, upper, places, count, positive)

    @classmethod
    def standard(cls, outputs: Sequence[str]) -> Self:
        """Minimise the first output, with each of the others at most 0."""
        count = len(outputs)
        quantities = tuple(map(Expression.named, outputs))
        lower, upper = np.full(count, -math.inf), np.r_[math.inf, np.zeros(count - 1)]
        return cls(tuple(outputs), quantities, np.ones(count), lower, upper, list(range(count)))

    def narrowed(self, kept: np.ndarray, quantities: Sequence[Expression]) -> "Goals":
        """Keep only the `kept` quantities, as these stand-ins, and the outputs that they read."""
        read = {name for quantity in quantities for name in quantity.names}
        if not (outputs := tuple(filter(read.__contains__, self.outputs))):
            outputs = self.outputs[:1]  # a surrogate needs something to model
        return replace(
            self,
            outputs=outputs,
            quantities=tuple(quantities),
            signs=self.signs[kept],
            lower=self.lower[kept],
            upper=self.upper[kept],
            places=[self.places[at] for at in kept],
            approximated=list(quantities) != [self.quantities[at] for at in kept],
        )

    def excess(self, values: np.ndarray) -> np.ndarray:
        """Return how far (…, r) signed `values` are beyond their limits; negative within them."""
        return np.maximum(self.lower - values, values - self.upper)

    def within(self, values: np.ndarray) -> np.ndarray:
        """Tell which rows of (any, r) signed `values` keep every limit."""
        kept = (self.lower <= values) & (values <= self.upper)
        return np.asarray(kept.all(axis=1))

    @property
    def unsigned_limits(self) -> np.ndarray:
        """(2, r) the lower and the upper, in the user's signs."""
        return np.sort([self.lower, self.upper] * self.signs, axis=0)

    @cached_property
    def output_limits(self) -> np.ndarray:
        """(2, m) the lower and the upper limit on each output by itself."""
        limits = np.repeat([[-math.inf], [math.inf]], len(self.outputs), axis=1)
        for quantity, own in zip(self.quantities, self.unsigned_limits.T, strict=True):
            if quantity.name in self.columns:
                limits[:, self.columns[quantity.name]] = own
        return limits

    @cached_property
    def columns(self) -> dict[str, int]:
        """The place of each of `outputs`."""
        return {name: column for column, name in enumerate(self.outputs)}

    @cached_property
    def smooth(self) -> "Goals":
        """The same goals, with limits on smooth pieces in place of those on `max`, `min` and `abs`.

        A piece has no place among the problem's quantities, and -1 stands for it.
        """
        limits = dict.fromkeys(self.quantities[: self.count], _FREE)
        lower, upper = self.unsigned_limits.tolist()
        for quantity, low, high in zip(self.quantities, lower, upper, strict=True):
            for piece, least, most in self._limited_pieces(quantity, low, high):
                known = limits.get(piece, _FREE)
                limits[piece] = max(known[0], least), min(known[1], most)
        if tuple(limits) == self.quantities or any(low >= high for low, high in limits.values()):
            return self
        signs = np.r_[self.signs[: self.count], np.ones(len(limits) - self.count)]
        ends = np.sort(np.array([*limits.values()]).T * signs, axis=0)
        known_places = dict(zip(self.quantities, self.places, strict=True))
        places = [known_places.get(quantity, -1) for quantity in limits]
        changes = {"signs": signs, "lower": ends[0], "upper": ends[1], "places": places}
        return replace(self, quantities=tuple(limits), **changes)  # type: ignore[arg-type]

    @cached_property
    def pieces(self) -> Sequence[Sequence[Expression]]:
        """For each objective, smooth formulas of which it is the worst."""
        pairs = zip(self.quantities[: self.count], self.signs, strict=False)
        return [pieces(objective, int(sign), self.positive) for objective, sign in pairs]

    @cached_property
    def in_objective(self) -> np.ndarray:
        """(m,) whether an objective reads each output."""
        read = {name for objective in self.quantities[: self.count] for name in objective.names}
        return np.array([name in read for name in self.outputs], dtype=bool)

    @cached_property
    def wanted(self) -> np.ndarray:
        """(m,) 1 where only an output's large values are good, -1 where only small ones, else 0."""
        smooth = self.smooth
        wanted = (np.isfinite(smooth.lower) * 1 - np.isfinite(smooth.upper)) * smooth.signs
        wanted[: self.count] = -self.signs[: self.count]
        by_name = {q.name: sign for q, sign in zip(smooth.quantities, wanted, strict=True)}
        return np.array([by_name.get(name, 0) for name in self.outputs], dtype=int)

    @cached_property
    def limits(self) -> list[list[float]]:
        """For each output, the finite limits that it has by itself."""
        pairs = zip(self.smooth.quantities, self.smooth.unsigned_limits.T, strict=True)
        by_name = {quantity.name: ends[np.isfinite(ends)].tolist() for quantity, ends in pairs}
        return [by_name.get(name, []) for name in self.outputs]

    def may_keep_limits(self, column: int, value: float) -> bool:
        """Tell whether an output may have `value` in a feasible design, by its own limits."""
        limits, wanted = self.limits[column], self.wanted[column]
        if len(limits) == 2:
            return limits[0] <= value <= limits[1]
        return all(wanted * value >= wanted * limit for limit in limits)

    @cached_property
    def maximised(self) -> np.ndarray:
        """(m,) whether an output is an objective, and is to be large."""
        pairs = zip(self.quantities[: self.count], self.signs, strict=False)
        large = {objective.name for objective, sign in pairs if sign < 0}
        return np.array([name in large for name in self.outputs], dtype=bool)

    def _limited_pieces(
        self, quantity: Expression, lower: float, upper: float
    ) -> list[tuple[Expression, float, float]]:
        if quantity.name:
            return [(quantity, lower, upper)]
        sides = []
        if upper < math.inf:
            sides.append((1, -math.inf, upper))
        if lower > -math.inf:
            sides.append((-1, lower, math.inf))
        return [
            isolated(piece, low, high)
            for sign, low, high in sides
            for piece in pieces(quantity, sign, self.positive)
            if piece.names
        ]


def _is_positive(variable: object) -> bool:
    if isinstance(variable, Discrete):
        return variable.values[0] > 0
    return isinstance(variable, Real | Integer) and variable.low > 0
