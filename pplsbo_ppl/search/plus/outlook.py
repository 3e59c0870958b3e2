"""The quantities as the steps read them, with the edge of failure as one more."""

from functools import cached_property

import numpy as np

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.quantities.pieces import Pieces
from pplsbo_ppl.quantities.programme import BackOff, Programme
from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.surrogate.base import Moments


class Outlook:
    def __init__(self, quantities: Quantities, real: Observations | None = None) -> None:
        self.quantities, self.results, self.count = quantities, quantities.results, quantities.count
        data, self.failures = real or quantities.data, quantities.failures
        self.data, self.taken, self.pending = data, data.taken, data.pending.designs
        self.lower, self.upper = quantities.lower, quantities.upper
        if self.failures:
            self.lower, self.upper = np.r_[self.lower, -np.inf], np.r_[self.upper, 0]

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        parts = [self.quantities.moments(designs, gradients)]
        if self.failures:
            parts.append(self.failures.moments(designs, gradients))
        return Moments.joined(parts, axis=1)

    def within(self, scaled: np.ndarray) -> np.ndarray:
        return ((self.lower <= scaled) & (scaled <= self.upper)).all(axis=1)

    @cached_property
    def best(self) -> float:
        """The objective to beat, pending designs included; infinite while none is feasible."""
        first = self.quantities.ranking[0]
        best = self.quantities.denoised.mean[first, 0] if self.results.feasible[first] else np.inf
        if len(self.pending):
            expected = self.moments(self.pending).mean
            best = expected[self.within(expected), 0].min(initial=best)
        return float(best)

    @property
    def objective_relevance(self) -> np.ndarray:
        read = np.flatnonzero(self.results.goals.in_objective)
        relevance = self.quantities.posterior.relevance[read].max(axis=0, initial=1e-300)
        return relevance / relevance.max()

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces.of_goals(self.quantities)

    def solution(
        self,
        start: np.ndarray,
        box: np.ndarray,
        beta: float,
        margins: np.ndarray,
        steps: int,
        ray: np.ndarray | None = None,
    ) -> np.ndarray:
        """A `ray` holds a corner of a front's gap, and the direction to leave it by."""
        pieces = self.pieces
        programme = Programme(pieces, steps=steps)
        if ray is not None:
            own = ray[:, pieces.sources.clip(0, self.count - 1)]
            offsets, scales = np.where(pieces.is_objective, own, [[0], [1]])
            programme = Programme(pieces, offsets, scales, steps, augmentation=0.01)
        return programme.solve(start, box, BackOff(-beta, margins[pieces.sources])).design
