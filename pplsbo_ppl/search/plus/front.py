"""A step towards a better Pareto front.

SQP aims at a few of the front's gaps, each along its diagonal, and the expected gain in hypervolume
chooses among its solutions.

n: points of the front    k: objectives    b: gaps    q: designs    d: columns of the cube
"""

import moocore
import numpy as np

from pplsbo_ppl.quantities.programme import Programme
from pplsbo_ppl.search.acquisition import Criterion, log_penalty, log_probability
from pplsbo_ppl.search.plus.exploration import aim_at, log_success, redrawn
from pplsbo_ppl.search.plus.hypervolume import Gaps
from pplsbo_ppl.search.plus.view import View

_REACH = 0.5  # of the reference point beyond the front, as a share of its extent
_RECENT, _SLIGHT = 3, 1e-3  # results, and the share of the extent by which they must lower a floor
_CYCLE = 6  # proposals, of which the last is a global step beyond one end of the front,
_REOPENED = 2  # and this one may hope to pass a floor
_INNER = 3  # gaps that are aimed at, besides some ends
_AFAR = 2  # further solves, from designs with some variables drawn anew
_POOL = 64  # such designs
_BLENDS = (0.8, 0.5, 0.3, 0.15)  # how far the best candidates move towards others, in turn
_MARGIN = 0.5  # from the limits, in standard deviations
_NOISY_EXPONENT = 6  # of the probability of keeping a noisy limit
_STEPS = 15  # of SQP
_BLUR = 0.1  # what is left of the spread round a confidence bound, so that it still ranks designs


def front_step(
    view: View, criterion: Criterion, iteration: int, rng: np.random.Generator
) -> np.ndarray:
    """Return (any, d) designs, best first. Some result must be feasible."""
    turn, place = divmod(iteration, _CYCLE)
    front, region = _Front(view, criterion, place == _REOPENED), view.data.region
    if place == _CYCLE - 1 and len(front.open_ends):
        objective = front.open_ends[turn % len(front.open_ends)]
        return aim_at(view, *front.beyond(objective, 0.1 * 0.1 ** rng.random()), criterion, rng)

    def solved(gap: int, start: np.ndarray, radius: float, beta: float) -> np.ndarray:
        box, programme = view.box(start, radius), front.programme(gap, rng)
        return view.solve(start, box, beta, _MARGIN, rng, programme=programme).design

    solutions = []
    for gap in front.drawn_gaps(rng):
        rows = front.gaps.neighbours[gap]
        start = front.designs[rng.choice(rows[rows >= 0])]
        solutions.append(solved(gap, start, 0.1 ** rng.random(), 0.0))
    pool = region.snap(redrawn(rng.choice(front.designs, _POOL), 10, view, rng))
    for part in np.split(pool, _AFAR):
        start = front.ranked(part)[0]
        solutions.append(solved(front.nearest_gap(start), start, 1.0, 1.0))

    # Solutions lie on the limits and bounds that shape the front, and so do designs between them.
    found = front.ranked(np.concat([region.repair(np.array(solutions)), pool, front.expected]))
    known = np.concat([solutions, front.designs])
    for reach in _BLENDS:
        leaders = found[rng.integers(3, size=_POOL)]
        shares = reach * rng.uniform(-0.5, 1, (_POOL, 1))
        between = leaders + shares * (rng.choice(known, _POOL) - leaders)
        found = front.ranked(np.concat([found[:8], region.snap(between.clip(0, 1))]))
    return found


class _Front:
    """The front of the feasible results, and of pending designs as predicted. Its points are
    scaled to run from 0 to 1 in each objective."""

    def __init__(self, view: View, criterion: Criterion, reopened: bool) -> None:
        self._view, self._criterion, quantities = view, criterion, view.quantities
        count, results = quantities.count, quantities.results
        seen = quantities.unscaled(quantities.denoised.mean[:, :count])
        seen = np.where(quantities.noisy[:count], seen, results.values[:, :count])
        trusted = view.feasible[view.is_real]
        designs, points = results.designs[trusted].clip(0, 1), seen[trusted]
        if len(pending := view.data.pending.designs):
            expected = quantities.moments(pending).mean
            kept = quantities.within(expected)
            designs = np.concat([designs, pending[kept]])
            points = np.concat([points, quantities.unscaled(expected[kept, :count])])
        kept = moocore.is_nondominated(points)
        self.designs, points = designs[kept], points[kept]

        self._ideal = points.min(axis=0)
        usual = np.subtract(*np.quantile(seen, [0.75, 0.25], axis=0))
        usual = np.where(usual > 0, usual, np.ptp(seen, axis=0))
        usual = np.where(usual > 0, usual, 1e-3 * np.abs(self._ideal) + 1e-100)
        least = usual / len(points)  # one point has no extent
        self._extent = np.maximum(np.ptp(points, axis=0), least)
        points = (points - self._ideal) / self._extent
        limits = (view.data.goals.upper[:count] - self._ideal) / self._extent
        self.expected, hoped = self._from_cheaper_contexts(points)
        reference = hoped.max(axis=0, initial=1 + _REACH)
        self.gaps = Gaps.of(points, np.clip(limits, points.max(axis=0), reference))
        # (b, k) each: the gaps' corners, and how far their neighbours reach from them
        self.corners, rows = self.gaps.values(self.gaps.upper), self.gaps.neighbours
        self.sides = self.corners - np.where(rows[..., None] < 0, np.inf, points[rows]).min(axis=1)

        # An objective often has a floor that its model does not know, and the faint hope of passing
        # it would outweigh every gap. An exact formula has no such floor.
        earlier = seen[:-_RECENT][trusted[:-_RECENT]].min(axis=0, initial=np.inf)
        is_still = earlier - self._ideal < _SLIGHT * self._extent
        is_still &= len(points) > count and not reopened
        is_still &= hoped.min(axis=0, initial=0) > -_SLIGHT
        is_plateau = np.sum(seen == self._ideal, axis=0) >= 3
        outputs = set(view.data.goals.outputs)
        is_modelled = [not outputs.isdisjoint(q.names) for q in view.data.goals.quantities[:count]]
        self._floored = (is_still | is_plateau) & (limits > 0) & is_modelled
        # With more than two objectives, designs that lower one alone lie far from the front.
        self.open_ends = np.flatnonzero(~is_plateau & (count == 2))
        self._extremes = self.designs[points.argmin(axis=0)]

    def _from_cheaper_contexts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return their designs that are expected to be on the front, with their points. A front of
        a few results is narrow, and would be slow to widen without them."""
        data, quantities = self._view.data, self._view.quantities
        is_cheaper = np.isin(data.contexts, quantities.posterior.sources[:-1])
        designs = data.designs[is_cheaper & data.eligible]
        if not len(designs):
            return designs, points[:0]
        expected = quantities.moments(designs).mean
        is_feasible = quantities.within(expected)
        designs, hoped = designs[is_feasible], self._points(expected[is_feasible])
        kept = moocore.is_nondominated(np.concat([points, hoped]))[len(points) :]
        return designs[kept], hoped[kept]

    def drawn_gaps(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a few inner gaps by their volumes, and some at the ends."""
        is_end = self.gaps.neighbours.min(axis=1) < 0
        volumes = np.where(is_end, 1.0, self.sides.prod(axis=1))
        order = np.argsort(-np.log(volumes + 1e-300) - rng.gumbel(size=len(volumes)))
        ends = len(self._ideal) - 1 if len(self.designs) >= 3 else len(self._ideal)
        return np.r_[order[~is_end[order]][:_INNER], order[is_end[order]][:ends]]

    def programme(self, gap: int, rng: np.random.Generator) -> Programme:
        """Lower the objectives along the gap's diagonal. At an end of the front, a gap has no other
        corner, and the direction is drawn."""
        sides = np.where(self.sides[gap] > 0, self.sides[gap], 0.01 ** rng.random())
        sides = np.where(self._floored & (self.sides[gap] <= 0), 0, sides)
        sides = sides.clip(0.02 * sides.max() + 1e-9)
        ends = self.corners[gap] - np.array([[0], [1]]) * sides
        corner, opposite = self._view.quantities.scaled(self._ideal + ends * self._extent)
        direction = np.maximum(corner - opposite, 1e-9)
        pieces = self._view.pieces
        return Programme.along(pieces, corner, direction / direction.max(), _STEPS)

    def beyond(self, objective: int, gain: float) -> tuple[np.ndarray, int, float]:
        """Return the design at one objective's end, that objective, and a target past it."""
        targets = self._view.quantities.scaled(self._ideal - gain * self._extent)
        return self._extremes[objective], objective, float(targets[objective])

    def nearest_gap(self, design: np.ndarray) -> int:
        point = self._points(self._view.quantities.moments(design[None]).mean)
        return int((point - self.corners).max(axis=1).argmin())

    def ranked(self, designs: np.ndarray) -> np.ndarray:
        """Order designs by their expected gain, times their probability of being feasible."""
        view, gamma = self._view, self._criterion.gamma
        mean, variance, _ = view.quantities.moments(designs)
        sd = np.sqrt(variance + 1e-30)
        feasible = log_probability(mean, sd, view.quantities.lower, view.quantities.upper)
        feasible *= np.where(view.quantities.noisy, _NOISY_EXPONENT, 1)
        values = log_penalty(feasible, self._criterion.rho).sum(axis=1) + log_success(view, designs)
        if gamma is not None:
            mean, sd = mean - gamma * sd, _BLUR * sd
        spread = (self._points(mean + 1e-3 * sd) - self._points(mean - 1e-3 * sd)) / 2e-3
        values += self.gaps.log_improvement(self._points(mean), spread.clip(1e-15), self._floored)
        return view.ranked(designs, values)

    def _points(self, scaled: np.ndarray) -> np.ndarray:
        objectives = self._view.quantities.unscaled(scaled[:, : len(self._ideal)])
        return (objectives - self._ideal) / self._extent
