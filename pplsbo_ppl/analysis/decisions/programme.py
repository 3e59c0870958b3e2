"""The problem as the surrogate sees it around one design, to be solved in several ways.

It minimises a `level` that no piece of an objective may exceed, and which is 0 at that design. Each
piece is scaled to about unit slope there, so that its value reads as a distance in the cube.

d: columns of the cube    p: pieces
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.analysis.decisions.pieces import Pieces
from pplsbo_ppl.problem.variables import Categorical
from pplsbo_ppl.search.optimize import sqp
from pplsbo_ppl.surrogate.base import Moments

NINETY = 1.645  # standard deviations, either way
_MOST_MOVED = 128  # columns in one solve, whose cost grows with their cube
_MOST_CARRIED = 200  # pieces, the nearest to their limits
_WEIGHT = 30.0  # of the pieces against the level, so that breaking a limit never pays
_FLAT = 0.03  # the least slope by which a piece is scaled
_BROKEN = 1e-5
_ROUNDS, _TRIED = 4, 3  # of moves in the discrete variables, and moves solved for in each


class Solution(NamedTuple):
    design: np.ndarray
    level: float
    excess: float  # over the limits

    @property
    def holds(self) -> bool:
        return self.excess <= _BROKEN

    @property
    def merit(self) -> tuple[float, float]:
        return (0 if self.holds else self.excess), self.level


class Stance(NamedTuple):
    """How many standard deviations are added to the objective, and to the limits."""

    objective: float = 0.0
    limits: float = 0.0
    scatter: np.ndarray | float = 0.0  # (p,) a variance besides the surrogate's own


class Programme:
    def __init__(self, pieces: Pieces, centre: np.ndarray, ray: np.ndarray | None = None) -> None:
        """Several objectives fall together along a `ray`: their (2, k) signed values at level 0,
        and their rises to level 1."""
        self.pieces, self.region, self.centre = pieces, pieces.region, centre.clip(0, 1)
        mean, _, slopes = pieces.moments(self.centre[None], gradients=True)
        assert slopes is not None
        self.is_objective = pieces.objective >= 0
        self._scales, self._offsets = np.linalg.norm(slopes[0, 0], axis=1).clip(_FLAT), 0 * mean[0]
        for objective in range(pieces.objective.max() + 1):
            own = np.flatnonzero(pieces.objective == objective)
            largest = own[mean[0, own].argmax()]
            self._offsets[own], self._scales[own] = (
                (mean[0, largest], self._scales[largest])
                if ray is None
                else ray[:, objective] / pieces.sizes[largest]
            )
        self.units = pieces.sizes * self._scales  # (p,) in the user's
        values = (mean[0] - self._offsets) / self._scales
        self._carried = np.sort(np.argsort(-values, kind="stable")[:_MOST_CARRIED])
        pulls = np.abs(slopes[0, 0]).T / self._scales @ np.exp(-10 * np.abs(values))
        self.leading = np.argsort(-pulls, kind="stable")  # columns, by their effect on what binds

    @property
    def unit(self) -> float:
        """Of the level, in the first objective's units."""
        return float(self.units[0])

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        found = self.pieces.moments(designs, gradients)
        return found._replace(mean=found.mean - self._offsets).scaled(1 / self._scales)

    def given(self, designs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """(draws, q, p) from outputs (draws, q, m) on the fit's scales."""
        exact = self.pieces.exact(designs)
        exact = np.broadcast_to(exact, (len(outputs), *exact.shape))
        values = np.concat([self.pieces.given(designs, outputs), exact], axis=-1)
        return (values - self._offsets) / self._scales

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        return self.pieces.residuals(rows) / self._scales

    def objectives(self, design: np.ndarray, doubt: float = 0.0) -> np.ndarray:
        """(k,) in the user's units and signs, made worse by `doubt` standard deviations."""
        pieces = self.pieces
        mean, variance, _ = pieces.moments(design[None])
        values = (mean + doubt * np.sqrt(variance))[0] * pieces.sizes
        objectives = enumerate(pieces.problem.objectives)
        return np.array([each.sign * values[pieces.objective == j].max() for j, each in objectives])

    @cached_property
    def optimum(self) -> Solution:
        """The surrogate's own, if it has one nearby."""
        found = self.best(self.centre, Stance(), reach=0.3)
        return found if found.holds else self.judged(self.centre[None], Stance())[0]

    def best(self, start: np.ndarray, stance: Stance, reach: float = 1.0) -> Solution:
        """With the discrete variables too: from a rounded solution, and then a step at a time."""
        found, region = self.solve(start, stance, reach), self.region
        ordered = (n for n, v in region.discrete.items() if not isinstance(v, Categorical))
        numbers = [region.columns[name].start for name in ordered][:_MOST_MOVED]
        if numbers:
            relaxed = self.solve(found.design, stance, reach, np.r_[numbers, self.movable()])
            rounded = self.solve(region.snap(relaxed.design), stance, reach)
            found = min(found, rounded, key=lambda each: each.merit)
        for _ in range(_ROUNDS if region.discrete else 0):
            moves = self.judged(region.adjacent(found.design), stance)
            moves.sort(key=lambda move: move.level + move.excess)
            solved = [self.solve(move.design, stance, reach) for move in moves[:_TRIED]]
            better = min(found, *moves, *solved, key=lambda each: each.merit)
            if better is found:
                break
            found = better
        return found

    def movable(self, most: int = _MOST_MOVED) -> np.ndarray:
        return self.leading[self.region.continuous[self.leading]][:most]

    def solve(
        self,
        start: np.ndarray,
        stance: Stance,
        reach: float = 1.0,
        moved: np.ndarray | None = None,
        *,
        aim: tuple[np.ndarray, float] | None = None,
        steps: int = 50,
    ) -> Solution:
        """Only the columns in `moved` move, and no further than `reach` from the centre.

        With an `aim`, its (d,) costs are minimised, at its level.
        """
        free = np.zeros(len(start), dtype=bool)
        free[self.movable() if moved is None else moved] = True
        first = self.judged(start[None], stance)[0]
        if not free.any():
            return first
        box = np.where(free, np.add.outer([-reach, reach], self.centre).clip(0, 1), start)
        costs, level = (np.r_[aim[0], 0], aim[1]) if aim else (np.r_[0 * start, 1], first.level)
        box = np.c_[box, [level, level] if aim else [-1e6, 1e6]]
        by_level = -1.0 * self.is_objective[self._carried]

        def programme(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = self._shifted(self.moments(point[None, :-1], True), stance)
            values = _WEIGHT * (values[0, self._carried] + by_level * point[-1])
            slopes = _WEIGHT * np.c_[slopes[0, self._carried], by_level]
            return np.r_[costs @ point, values], np.vstack([costs, slopes])

        point = sqp.solve(programme, np.r_[start, level].clip(*box), box, steps)
        found = self.judged(point[None, :-1], stance)[0]
        return found if aim else min(first, found, key=lambda each: each.merit)

    def judged(self, designs: np.ndarray, stance: Stance) -> list[Solution]:
        values = self._shifted(self.moments(designs), stance)[0]
        levels = values[:, self.is_objective].max(axis=1)
        excess = values[:, ~self.is_objective].max(axis=1, initial=0)
        return [*map(Solution, designs, levels.tolist(), excess.tolist())]

    def _shifted(self, moments: Moments, stance: Stance) -> tuple[np.ndarray, np.ndarray]:
        """(q, p) values, and their (q, p, d) slopes if the moments have them."""
        widths = np.where(self.is_objective, stance.objective, stance.limits)
        sd = np.sqrt((moments.variance + stance.scatter).clip(1e-300))
        sd[sd * self._scales < 1.1e-6] = np.inf  # no more than the floor of an exact formula
        values = moments.mean + widths * np.where(np.isinf(sd), 0, sd)
        if moments.gradients is None:
            return values, np.empty(0)
        return values, moments.gradients[0] + (widths / (2 * sd))[..., None] * moments.gradients[1]
