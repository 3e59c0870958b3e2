"""From a continuous solution to a good design on the grid of the variables that have a step.

An optimum lies on its limits, so the nearest grid point often breaks one. Many roundings, and
then many moves of a few steps, are ranked on linearised pieces. Only the best are judged exactly.

q: designs    d: columns of the cube    s: stepped columns    p: pieces
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.quantities import sqp

_ROUNDINGS = 512
_MOVES = 512  # of each size: two, three and four steps
_JUDGED = 16  # exactly, of those that look best
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class GridSearch:
    region: Region
    # From (q, d) designs to the (q, p) pieces with their back-off, and their slopes if asked for
    values: Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray]]
    is_objective: np.ndarray  # (p,)
    slack: float  # by which a limit may be exceeded
    box: np.ndarray  # (2, d)
    taken: np.ndarray | None

    def near(self, design: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a grid point near `design` that is new, keeps the limits and loses least."""
        region = self.region
        movable = (self.box[1] > self.box[0])[region.stepped]
        offsets = movable * rng.uniform(-0.5, 0.5, (_ROUNDINGS, len(movable)))
        rounded = region.with_multiples(design, region.multiples(design, offsets))
        values, slopes = self.values(design[None], True)
        likely = self._promising(rounded, values + (rounded - design) @ slopes[0].T)
        best = self.ranked(np.vstack([region.snap(design), likely]))[0]
        for _ in range(_ROUNDS if movable.any() else 0):
            moved = self._promising(*self._moves(best, movable, rng))
            if np.array_equal(better := self.ranked(np.vstack([best, moved]))[0], best):
                break
            best = better
        return best

    def ranked(self, designs: np.ndarray) -> np.ndarray:
        """Return the designs from the best to the worst, judged exactly."""
        merit, is_broken = self._merit(self.values(designs, False)[0])
        is_barred = ~self.region.allows(designs)
        return designs[np.lexsort([merit, is_broken, is_barred, ~self._is_new(designs)])]

    def _moves(
        self, design: np.ndarray, movable: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return designs a few steps away, and their pieces as sums of single steps' effects."""
        region = self.region
        singles = np.eye(len(movable))[movable]
        singles = np.vstack([singles, -singles])
        sums = singles[rng.integers(len(singles), size=(4, _MOVES))].cumsum(axis=0)
        own = region.multiples(design)
        low, high = region.multiples(self.box, np.array([[-1], [1]]))
        multiples = (own + np.vstack([singles, *sums[1:]])).clip(low, high)
        values = self.values(np.vstack([design, region.nudged(design)]), False)[0]
        steps = np.hstack([multiples - own, own - multiples]).clip(min=0)  # up, and then down
        effects = np.nan_to_num(values[1:] - values[0], nan=1e9, posinf=1e9, neginf=1e9)
        return region.with_multiples(design, multiples), values[0] + steps @ effects

    def _promising(self, designs: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """Return a few distinct, new designs whose (q, p) estimated pieces are best."""
        order = np.lexsort(self._merit(estimates))
        distinct = {designs[row].tobytes(): row for row in order}
        leading = designs[list(distinct.values())[: 4 * _JUDGED]]
        return leading[self._is_new(leading)][:_JUDGED]

    def _merit(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (q,) merits, and whether each design breaks a limit."""
        excess = values[:, ~self.is_objective].max(axis=1, initial=0)
        merit = values[:, self.is_objective].max(axis=1) + sqp.PRICE * excess
        return merit, ~(excess <= self.slack)

    def _is_new(self, designs: np.ndarray) -> np.ndarray:
        return self.region.is_new(designs, designs[:0] if self.taken is None else self.taken)
