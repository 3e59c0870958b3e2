"""pymoo's NSGA-II, kept inside a polytope and scoring a whole population at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.core.survival import Survival
from pymoo.operators.selection.tournament import TournamentSelection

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


class _PullIn(Repair):
    def _do(self, problem: _Maximise, points: np.ndarray, **_: Any) -> np.ndarray:
        return problem.polytope.pull_in(points)


class _RankBySorting(Survival):
    """With one objective, each of NSGA-II's fronts is one point, so a sort finds them all."""

    def _do(self, problem: Problem, pop: Population, *_: Any, **options: Any) -> Population:
        order = np.argsort([member.F[0] for member in pop], kind="stable")
        return pop[order[: options["n_survive"]]]


def _better_ranked(pop: Population, pairs: np.ndarray, **_: Any) -> np.ndarray:
    return pairs.min(axis=1)


class _SortedNSGA2(NSGA2):
    """Skips the bookkeeping for several objectives, which took most of a generation's time."""

    def __init__(self, start: np.ndarray) -> None:
        super().__init__(
            pop_size=len(start),
            sampling=start,
            selection=TournamentSelection(func_comp=_better_ranked),
            survival=_RankBySorting(),
            repair=_PullIn(),
            eliminate_duplicates=False,
        )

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
