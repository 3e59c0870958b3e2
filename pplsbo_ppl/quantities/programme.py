"""The design problem, solved on the surrogate. The search and the decisions both use this.

It minimises a `level` that no piece of an objective may exceed, under the limits. With several
objectives, that is the scalarisation of Pascoletti and Serafini.

d: columns of the cube    p: pieces
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from pplsbo_ppl.problem.variables import Categorical
from pplsbo_ppl.quantities import sqp
from pplsbo_ppl.quantities.grid import GridSearch
from pplsbo_ppl.quantities.pieces import Pieces
from pplsbo_ppl.surrogate.base import Moments

_BROKEN = 1e-5  # the excess over a limit, from which it does not hold
_EXACT = 1.1e-6  # a standard deviation that is no more than the floor of an exact formula
_AUGMENTATION = 0.01  # on a front
_ROUNDINGS = 3  # at random, besides the nearest
_MOVES = 3  # of one discrete variable, that are solved for in each round
_MOST_MOVES = 200  # that are looked at
_LUCK_STEPS, _LUCK_PRICE = 12, 30.0
_LUCK_WEIGHT = 10.0  # of the pieces against the luck

Ball = tuple[np.ndarray, float]  # a (d,) centre, and a radius in the real columns


class BackOff(NamedTuple):
    """How many standard deviations are added to the objectives, and to the limits."""

    objective: float = 0.0
    limits: np.ndarray | float = 0.0  # one for all, or (p,)
    scatter: np.ndarray | float = 0.0  # (p,) a variance besides the surrogate's own


class Solution(NamedTuple):
    design: np.ndarray  # (d,)
    level: float  # with the back-off, as `excess` is
    excess: float  # over the limits
    mean: np.ndarray  # (p,)
    sd: np.ndarray  # (p,)
    multipliers: np.ndarray  # (p,)

    @property
    def holds(self) -> bool:
        return self.excess <= _BROKEN

    @property
    def merit(self) -> float:
        return self.level + sqp.PRICE * self.excess


@dataclass(frozen=True, eq=False)
class Programme:
    """Each piece counts as `(piece - offset) / scale`."""

    pieces: Pieces
    offsets: np.ndarray | float = 0.0
    scales: np.ndarray | Literal[1] = 1
    steps: int = 20  # of each solve
    carried: np.ndarray | None = None  # (p,) whether SQP is told of a limit; by default, of all
    augmentation: float = 0.0  # the weight of the objectives' sum, so that none is left behind
    ball: Ball | None = None  # that a solution keeps within

    @classmethod
    def along(cls, pieces: Pieces, origin: np.ndarray, direction: np.ndarray, steps: int) -> Self:
        """Lower several objectives from an `origin` in a `direction`, both on their scales."""
        own = np.array([origin, direction])[:, pieces.sources.clip(0, len(origin) - 1)]
        offsets, scales = np.where(pieces.is_objective, own, [[0], [1]])
        return cls(pieces, offsets, scales, steps, augmentation=_AUGMENTATION)

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        found = self.pieces.moments(designs, gradients)
        found = Moments(found.mean - self.offsets, *found[1:])
        return found.scaled(1 / self.scales) if np.ndim(self.scales) else found

    def given(self, designs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Return (…, q, p) values from (…, q, m) outputs in the user's units."""
        return (self.pieces.given(designs, outputs) - self.offsets) / self.scales

    def judged(self, designs: np.ndarray, back_off: BackOff) -> list[Solution]:
        """Return the (any, d) designs as solutions, with no multipliers."""
        moments, is_objective = self.moments(designs), self.pieces.is_objective
        values, _, sd = self._backed_off(moments, back_off)
        levels = values[:, is_objective].max(axis=1).tolist()
        excess = values[:, ~is_objective].max(axis=1, initial=0).tolist()
        return [*map(Solution, designs, levels, excess, moments.mean, sd, np.zeros(sd.shape))]

    def solve(
        self,
        start: np.ndarray,
        box: np.ndarray,
        back_off: BackOff,
        linear: tuple[np.ndarray, float] | None = None,
    ) -> Solution:
        """Find a local optimum within the (2, d) `box`, taking every column for continuous.

        `linear` holds (d,) costs to minimise instead, and the level to keep below.
        """
        if not (box[1] > box[0]).any():
            return self.judged(start[None], back_off)[0]
        is_objective = self.pieces.is_objective
        rows = np.flatnonzero(is_objective | (True if self.carried is None else self.carried))
        own = np.append(is_objective[rows], [0.0] if self.ball else [])  # 1 for an objective's rows
        unit = float(np.ptp(box, axis=0).max())

        def pieces(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes, _ = self._backed_off(self.moments(design[None], True), back_off)
            if self.ball is None:
                return values[0, rows], slopes[0, rows]
            move = (design - self.ball[0]) * self.pieces.region.continuous / self.ball[1]
            by_move = 2 * move / self.ball[1]
            outside = move @ move - 1
            return np.append(values[0, rows], outside), np.vstack([slopes[0, rows], by_move])

        def with_costs(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            assert linear is not None
            values, slopes = pieces(design)
            values = np.r_[linear[0] @ design, values - linear[1] * own]
            return values, np.vstack([linear[0], slopes])

        def epigraph(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The level is one more variable."""
            values, slopes = pieces(point[:-1])
            weights = self.augmentation * own / own.sum()
            level = point[-1]
            gradients = np.vstack([np.r_[weights @ slopes, 1], np.c_[slopes, -own]])
            return np.r_[level + weights @ values, values - own * level], gradients

        if linear:
            design, found = sqp.solve(with_costs, start, box, self.steps, unit)
        elif is_objective.sum() == 1:  # it comes first
            design, found = sqp.solve(pieces, start, box, self.steps, unit)
            found = np.r_[0, found]
        else:
            point = np.r_[start, self.judged(start[None].clip(*box), back_off)[0].level]
            wider = np.c_[box, [-np.inf, np.inf]]
            point, found = sqp.solve(epigraph, point, wider, self.steps, unit)
            design = point[:-1]
        multipliers = np.zeros(len(is_objective))
        multipliers[rows] = found[: len(rows)]
        return self.judged(design[None], back_off)[0]._replace(multipliers=multipliers)

    def likeliest(
        self,
        start: np.ndarray,
        box: np.ndarray,
        target: np.ndarray | float,
        least: float,
        lucky: np.ndarray,
    ) -> np.ndarray:
        """Find the design that needs the least luck to reach the level `target` within the limits.

        The luck is a number of standard deviations, taken off each of the (p,) `lucky` pieces. It
        goes no lower than `least`, and may have to be very large, so SQP works on its logarithm.
        """
        goal = np.where(self.pieces.is_objective, np.minimum(target, 1e3), 0)

        def function(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mean, variance, slopes = self.pieces.moments(point[None, :-1], True)
            assert slopes is not None
            sd, t = np.sqrt(variance[0] + 1e-30), point[-1]
            luck, by_t = np.sinh(3 * t) * lucky, 3 * np.cosh(3 * t) * lucky
            by_point = np.zeros((1 + len(sd), len(point)))
            by_point[1:, :-1] = slopes[0, 0] - (luck / (2 * sd))[:, None] * slopes[1, 0]
            by_point[1:, -1] = -by_t * sd
            by_point *= _LUCK_WEIGHT
            by_point[0, -1] = 1
            return np.append(t, _LUCK_WEIGHT * (mean[0] - goal - luck * sd)), by_point

        mean, variance, _ = self.pieces.moments(start[None])
        needed = ((mean[0] - goal) / np.sqrt(variance[0] + 1e-30)).max()
        lowest, first = np.arcsinh([least, max(needed, least)]) / 3
        point, wider = np.r_[start, min(first, 3)], np.c_[box, [lowest, 4]]
        return sqp.solve(function, point, wider, _LUCK_STEPS, price=_LUCK_PRICE)[0][:-1]

    def optimum(
        self,
        start: np.ndarray,
        box: np.ndarray,
        back_off: BackOff,
        rng: np.random.Generator,
        taken: np.ndarray | None = None,
        rounds: int = 1,
    ) -> Solution:
        """Solve for a design that the variables can take, and if possible one that is not `taken`.

        Variables with a step are solved for as continuous, and then moved to a good point of
        their grid, which may lie one step beyond the `box`. The multipliers are from before that.
        """
        region = self.pieces.region
        relaxed = self.without_grid(start, box, back_off, rng, taken, rounds)
        if not region.stepped.any():
            return relaxed

        def values(designs: np.ndarray, gradients: bool) -> tuple[np.ndarray, np.ndarray]:
            return self._backed_off(self.moments(designs, gradients), back_off)[:2]

        search = GridSearch(region, values, self.pieces.is_objective, _BROKEN, box, taken)
        designs = search.near(relaxed.design, rng)[None]
        if (free := region.continuous & ~region.stepped).any():  # these make up for the rounding
            starts = np.unique(np.vstack([designs, region.snap(relaxed.design)]), axis=0)
            solved = [self.solve(at, np.where(free, box, at), back_off).design for at in starts]
            designs = search.ranked(np.vstack([designs, *solved]))
        return self.judged(designs[:1], back_off)[0]._replace(multipliers=relaxed.multipliers)

    def without_grid(
        self,
        start: np.ndarray,
        box: np.ndarray,
        back_off: BackOff,
        rng: np.random.Generator,
        taken: np.ndarray | None = None,
        rounds: int = 1,
    ) -> Solution:
        """Solve as `optimum` does, as if no real variable had a step.

        Numbers are relaxed, rounded in a few ways, and held while the real variables are solved
        for again. Then, for so many `rounds`, one variable at a time takes another value.
        """
        region = self.pieces.region

        def held(design: np.ndarray) -> Solution:
            return self.solve(design, np.where(region.continuous, box, design), back_off)

        def rank(solution: Solution) -> tuple[bool, float]:
            is_taken = taken is not None and not region.is_new(solution.design[None], taken)[0]
            return is_taken, solution.merit

        if not region.discrete:
            return held(start)
        start = region.snap(start)
        found = [held(design) for design in self._roundings(start, box, back_off, rng)]
        best = min(found, key=rank)
        for _ in range(rounds):
            moves = rng.permutation(region.adjacent(best.design))[:_MOST_MOVES]
            judged = sorted(self.judged(moves, back_off), key=lambda s: s.level + s.excess)
            solved = [held(move.design) for move in judged[:_MOVES]]
            if (better := min(best, *solved, *judged, key=rank)) is best:
                break
            best = better
        return best

    def _roundings(
        self, start: np.ndarray, box: np.ndarray, back_off: BackOff, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Return designs to solve from, which differ in their discrete variables."""
        region, reach = self.pieces.region, np.where(self.pieces.region.continuous, box, start)
        grain = np.zeros(region.dim)  # the length of one step of each number
        for name, variable in region.discrete.items():
            column = region.columns[name].start
            if not isinstance(variable, Categorical) and box[1, column] > box[0, column]:
                neighbours = region.steps(start, name)[:, column]
                grain[column] = np.abs(neighbours - start[column]).min()
                low = min(box[0, column], start[column] - grain[column])
                high = max(box[1, column], start[column] + grain[column])
                reach[:, column] = np.clip([low, high], 0, 1)
        if not grain.any():
            return [start]
        relaxed = self.solve(start, reach, back_off).design
        shifts = grain * rng.uniform(-0.7, 0.7, (_ROUNDINGS, region.dim))
        rounded = region.snap(np.vstack([relaxed, relaxed + shifts]).clip(0, 1))
        return list(np.unique(rounded, axis=0))

    def _backed_off(
        self, moments: Moments, back_off: BackOff
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the (q, p) values, their (q, p, d) slopes if there are any, and their spreads."""
        widths = np.where(self.pieces.is_objective, back_off.objective, back_off.limits)
        sd = np.sqrt(moments.variance + back_off.scatter)
        is_exact = sd * self.scales < _EXACT
        sd = np.where(is_exact, 0.0, sd)
        values = moments.mean + widths * sd
        if moments.gradients is None:
            return values, np.empty(0), sd
        by_variance = np.where(is_exact, 0.0, widths) / (2 * sd + is_exact)
        return values, moments.gradients[0] + by_variance[..., None] * moments.gradients[1], sd
