"""pymoo's NSGA-II, kept inside a polytope and scoring a whole population at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.soo.nonconvex.ga import FitnessSurvival
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.operators.selection.tournament import TournamentSelection

Score = Callable[[np.ndarray], np.ndarray]  # points (q, k) to values (q,); more is better


@dataclass(frozen=True)
class Polytope:
    """The points z with `lower <= basis @ z <= upper`. The origin lies strictly inside."""

    basis: np.ndarray  # (d, k) with orthonormal columns
    lower: np.ndarray  # (d,) negative
    upper: np.ndarray  # (d,) positive

    def bounding_box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a box round the polytope: the range of `basis.T @ x` for x within the limits."""
        ends = np.stack([self.basis * self.lower[:, None], self.basis * self.upper[:, None]])
        return ends.min(axis=0).sum(axis=0), ends.max(axis=0).sum(axis=0)

    def gauge(self, points: np.ndarray) -> np.ndarray:
        """Return how far each point lies along its ray, (q, 1): 0 at the origin, 1 on a face."""
        images = points @ self.basis.T
        return np.maximum(images / self.lower, images / self.upper).max(axis=1, keepdims=True)

    def pull_in(self, points: np.ndarray) -> np.ndarray:
        """Move the points that lie outside towards the origin, as far as the boundary."""
        return points / np.maximum(self.gauge(points), 1.0)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw points from the inside, with a share on the boundary, where optima gather."""
        rays = rng.uniform(self.lower, self.upper, (count, len(self.basis))) @ self.basis
        depth = (1.2 * rng.random((count, 1))) ** (1 / self.basis.shape[1])
        return rays / self.gauge(rays) * np.minimum(depth, 1.0)


class _Maximise(Problem):
    def __init__(self, score: Score, polytope: Polytope) -> None:
        lower, upper = polytope.bounding_box()
        super().__init__(n_var=len(lower), n_obj=1, xl=lower, xu=upper)
        self.score, self.polytope = score, polytope

    def _evaluate(self, points: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
        out["F"] = -self.score(points)


class _PullIn(Repair):
    def _do(self, problem: _Maximise, points: np.ndarray, **_: Any) -> np.ndarray:
        return problem.polytope.pull_in(points)


def _winners(population: Population, pairs: np.ndarray, **_: Any) -> np.ndarray:
    """Return the better of each pair of indices. The population is sorted, best first."""
    return pairs.min(axis=1)


def evolve(
    score: Score, polytope: Polytope, start: np.ndarray, generations: int, rng: np.random.Generator
) -> np.ndarray:
    """Evolve the points `start`, and return the last population, best first.

    With one objective, NSGA-II's fronts are a plain ranking. Survival and tournaments therefore
    use a sort, which is quicker than its bookkeeping for several objectives.
    """
    algorithm = NSGA2(
        pop_size=len(start),
        sampling=start,
        selection=TournamentSelection(_winners),
        survival=FitnessSurvival(),
        repair=_PullIn(),
        eliminate_duplicates=False,
        evaluator=Evaluator(skip_already_evaluated=False, evaluate_values_of=["F"]),
    )
    termination = ("n_gen", generations + 1)  # pymoo counts the start as a generation
    seed = int(rng.integers(2**32))
    algorithm.setup(_Maximise(score, polytope), termination=termination, seed=seed)
    return algorithm.run().pop.get("X")
