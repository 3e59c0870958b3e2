"""Where the simulator fails under uncertain inputs, which must not count as passing.

A failure far out in a tail has few neighbours, so the usual classifier would put it down to chance.
Here it stands for a region of failures until a simulation right beside it has succeeded, and the
search runs that simulation.

n: failures    q: designs    d: columns of the designer's cube    c: columns of the simulator's cube
"""

from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.quantities.scores import ScoreSpace
from pplsbo_ppl.quantities.tails import worst_points
from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.classifier import Classifier, classify, failures_of

BESIDE = 1e-3  # in every column of the simulator's cube: the same simulation, to all purposes
_MOST_RESULTS, _MOST_FAILURES = 200, 50  # that the classifier learns from
_REPEATS = 3  # of each failure, so that chance cannot explain it


class Edge:
    """For each case, a function of the simulator's cube that is above 0 where that fails."""

    def __init__(self, space: ScoreSpace, failures: Classifier) -> None:
        self.space, self._failures, self.cases = space, failures, len(space.problem.cases)

    @classmethod
    def of(cls, space: ScoreSpace, data: Observations) -> Self | None:
        """Return None if the simulator has only ever failed by chance."""
        failed, results = data.failed.designs, data.results.designs
        is_chance = _beside(failed, results) > 0
        if is_chance.any():  # it is known to fail at random, so the classifier may say so of more
            usual = failures_of(data)
            assert usual is not None
            is_chance |= usual.by_chance[-len(failed) :] & (_beside(failed, failed) == 1)
        if is_chance.all():
            return None
        failed = np.repeat(failed[~is_chance][-_MOST_FAILURES:], _REPEATS, axis=0)
        designs = np.r_[results[-_MOST_RESULTS:], failed]
        return cls(space, classify(designs, np.arange(len(designs)) >= len(designs) - len(failed)))

    def moments(self, points: np.ndarray, gradients: bool = False) -> Moments:
        each = (self.space.in_case(points, case) for case in range(self.cases))
        return Moments.joined([self._failures.moments(own, gradients) for own in each], axis=1)


class DesignEdge:
    """Stands for the classifier in the designer's problem, near one design. The simulator must work
    for the design as drawn, and as far out in the scores as `reach`."""

    def __init__(self, edge: Edge, design: np.ndarray, reach: float) -> None:
        self._edge, space = edge, edge.space
        self._offsets = space.as_drawn[None]
        if reach > 0:
            worst = worst_points(space.at_design(design, edge.moments), space.dim, reach)[0]
            self._offsets = np.r_[self._offsets, space.offsets(worst.scores)]

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        """Return (q, 1) moments at the worst of those scores, in the worst case."""
        space, count, rows = self._edge.space, len(designs), np.arange(len(designs))
        points = space.points(designs, self._offsets).reshape(-1, space.cube.dim)
        mean, variance, slopes = self._edge.moments(points, gradients)
        worst = rows[:, None], mean.reshape(count, -1).argmax(axis=1)[:, None]
        if slopes is not None:
            slopes = slopes.reshape(2, count, len(self._offsets), -1, space.cube.dim)
            slopes = space.by_design(designs, self._offsets, slopes)
            slopes = slopes.reshape(2, count, -1, designs.shape[1])[:, *worst]
        return Moments(mean.reshape(count, -1)[worst], variance.reshape(count, -1)[worst], slopes)


def untested_failures(data: Observations) -> Observations:
    """Return the failures that may be by chance, and that have not been tried again."""
    if (usual := failures_of(data)) is None:
        return data.failed
    others = data.designs[(data.contexts == data.target) & (data.status != Status.PARTIAL)]
    is_alone = _beside(data.failed.designs, others) == 1
    return data.failed.take(usual.by_chance[-len(data.failed) :] & is_alone)


def _beside(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Count (n,) how many of the others lie right beside each point."""
    return (cdist(points, others, "chebyshev") < BESIDE / 2).sum(axis=1)
