"""pymoo's NSGA-II, kept inside a polytope and scoring a whole population at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.evaluator import Evaluator
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem

Score = Callable[[np.ndarray], np.ndarray]  # points (q, k) to values (q,); more is better


@dataclass(frozen=True)
class Polytope:
    """The points z with `lower <= basis @ z <= upper`. The origin lies strictly inside."""

    basis: np.ndarray  # (d, k) with orthonormal columns
    lower: np.ndarray  # (d,) negative
    upper: np.ndarray  # (d,) positive

    def bounding_box(self) -> tuple[np.ndarray, np.ndarray]:
        """A box that holds the polytope: the range of `basis.T @ x` for x within the limits."""
        ends = np.stack([self.basis * self.lower[:, None], self.basis * self.upper[:, None]])
        return ends.min(axis=0).sum(axis=0), ends.max(axis=0).sum(axis=0)

    def gauge(self, points: np.ndarray) -> np.ndarray:
        """For each point, (q, 1), how far it lies along its ray: 0 at the origin, 1 on a face."""
        images = points @ self.basis.T
        return np.maximum(images / self.lower, images / self.upper).max(axis=1, keepdims=True)

    def pull_in(self, points: np.ndarray) -> np.ndarray:
        """Move the points that lie outside towards the origin, as far as the boundary."""
        return points / np.maximum(self.gauge(points), 1.0)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points spread through the inside, with a share on the boundary, where optima gather."""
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


class _SortedNSGA2(NSGA2):
    """NSGA-II for one objective, where each front is one point and a sort finds them all.

    pymoo's crossover and mutation are applied to whole arrays. Passing members through them one
    at a time, and the bookkeeping for several objectives, cost more than the scoring.
    """

    def __init__(self, start: np.ndarray) -> None:
        evaluator = Evaluator(skip_already_evaluated=False, evaluate_values_of=["F"])
        super().__init__(len(start), start, eliminate_duplicates=False, evaluator=evaluator)

    def _infill(self) -> Population:
        problem, rng, size = self.problem, self.random_state, self.pop_size
        winners = rng.integers(size, size=(2, 2, (size + 1) // 2)).min(axis=0)  # of tournaments
        parents = np.array([member.X for member in self.pop])[winners]
        children = np.concatenate(self.mating.crossover._do(problem, parents, random_state=rng))
        children = self.mating.mutation._do(problem, children[:size], random_state=rng)
        return Population([Individual(X=child) for child in problem.polytope.pull_in(children)])

    def _initialize_advance(self, infills: Population, **_: Any) -> None:
        self._keep_best(infills)

    def _advance(self, infills: Population, **_: Any) -> None:
        self._keep_best(Population.merge(self.pop, infills))

    def _keep_best(self, members: Population) -> None:
        order = np.argsort([member.F[0] for member in members], kind="stable")
        self.pop = members[order[: self.pop_size]]

    def _set_optimum(self) -> None:
        self.opt = self.pop[:1]


def evolve(
    score: Score, polytope: Polytope, start: np.ndarray, generations: int, rng: np.random.Generator
) -> np.ndarray:
    """The last population that grows from `start`, best first."""
    algorithm = _SortedNSGA2(start)
    problem, seed = _Maximise(score, polytope), int(rng.integers(2**32))
    algorithm.setup(problem, termination=("n_gen", generations + 1), seed=seed)
    return algorithm.run().pop.get("X")
