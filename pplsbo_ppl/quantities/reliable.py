"""The designer's problem under uncertain inputs, solved on the surrogate.

Each round samples the statistics at one design and solves the problem near it, as in sequential
optimisation and reliability assessment. A front is found one `Subproblem` at a time.

d: columns of the designer's cube    k: objectives    p: pieces
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from pplsbo_ppl.problem.front import front_of
from pplsbo_ppl.quantities.estimator import PRECISE, Estimator
from pplsbo_ppl.quantities.pieces import FAILURE, Pieces
from pplsbo_ppl.quantities.programme import BackOff, Programme, Solution
from pplsbo_ppl.quantities.statistics import Anchor, Chance
from pplsbo_ppl.quantities.tails import Tail
from pplsbo_ppl.surrogate.prediction import NINETY

CAUTIOUS = BackOff(1.0, NINETY)
_STEPS = 30  # of SQP
_SETTLED = 0.005  # a move in the cube, after which the worst points are still good
_IGNORED = 100.0  # the offset of an objective that is not to count
_STARTS = 3  # for the best design
_LATEST = 200  # results, among which the starts are found
_REACH = 0.25  # from a start, since far from the trials an optimiser finds the surrogate's errors
_TRIES = 8  # to confirm a solution
_LEAST_MARGIN = 2e-4  # by which a try tightens the limits, on their scales
_DIVISIONS = {2: 11, 3: 4}  # of each edge of a front, by the number of objectives; else 2
_RESOLVED = 1.0  # how far from its own index a tail resolves a chance
_LOOSE = 0.005  # room that a solution may leave to its limits, on their scales
_INTERVAL = np.array([0.0, -NINETY, NINETY])  # the back-offs of an estimate and of its two ends
_SAME = 1e-3  # designs on a front that are this close in the cube count as one


class Subproblem(NamedTuple):
    """A place on the front: a blend of its `ends`, which are each best in one objective."""

    weights: np.ndarray  # (k,) they sum to 1
    ends: np.ndarray  # (k, d) not needed if one objective has all the weight


class Solved(NamedTuple):
    solution: Solution
    anchor: Anchor  # that it was found from
    programme: Programme

    @property
    def design(self) -> np.ndarray:
        return self.solution.design


class Estimate(NamedTuple):
    """A value, with the ends of its 90% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Solver:
    """Solves for one design. With several objectives, it must be told where on the front."""

    estimator: Estimator
    rng: np.random.Generator
    subproblem: Subproblem | None = None
    held: np.ndarray | None = None  # or else a (d,) design, whose later objectives are to be kept

    def programme(self, anchor: Anchor) -> Programme:
        """Pose the problem near the anchor. Several objectives use normal boundary intersection."""
        quantities = self.estimator.quantities([anchor])
        pieces, count = Pieces.of_goals(quantities), quantities.count
        if count == 1:
            return Programme(pieces, steps=_STEPS)
        if self.subproblem is None:
            assert self.held is not None
            origin, sides = quantities.moments(self.held[None]).mean[0, :count], np.eye(count)[0]
        elif self.subproblem.weights.max() == 1:
            origin, sides = np.where(self.subproblem.weights == 1, 0.0, _IGNORED), np.ones(count)
        else:
            ends = quantities.moments(self.subproblem.ends).mean[:, :count]
            origin, sides = self.subproblem.weights @ ends, np.ptp(ends, axis=0) + 1e-9
        return Programme.along(pieces, origin, (sides / sides.max()).clip(1e-3), _STEPS)

    def solve(
        self, start: np.ndarray, box: np.ndarray, back_off: BackOff, rounds: int = 2
    ) -> Solved:
        """Solve, and sample again at the solution, for up to so many `rounds`. The edge of the
        simulator's failures always gets the cautious back-off."""
        anchor = self.estimator.anchor(start)
        for left in reversed(range(rounds)):
            programme = self.programme(anchor)
            limits = np.where(programme.pieces.owners == FAILURE, NINETY, back_off.limits)
            own = back_off._replace(limits=limits)
            solution = programme.optimum(anchor.design, box, own, self.rng)
            if not left or np.abs(solution.design - anchor.design).max() < _SETTLED:
                break
            anchor = self.estimator.anchor(solution.design)
        return Solved(solution, anchor, programme)

    def starts(self, count: int) -> np.ndarray:
        """Return the designs of the latest result and of the most promising ones, kept apart."""
        estimator = self.estimator
        designs = estimator.space.nearest_designs(estimator.data.results.designs[-_LATEST:])
        judged = self.programme(estimator.anchor(designs[-1])).judged(designs, CAUTIOUS)
        ranked = designs[np.argsort([each.level + each.excess for each in judged], kind="stable")]
        chosen = ranked[:1]
        for design in [designs[-1], *ranked[1:]]:
            if len(chosen) < count and np.abs(chosen - design).max(axis=1).min() > _REACH / 2:
                chosen = np.r_[chosen, design[None]]
        return chosen

    def cautious(self, starts: np.ndarray) -> Solved:
        """Return the best solution near any start that keeps the limits, backed off."""
        found = [self.solve(start, box_round(start, _REACH), CAUTIOUS, 3) for start in starts]
        best = min(found, key=lambda each: each.solution.merit)
        if best.solution.holds:
            return best
        return self.solve(best.design, box_round(best.design, 1.0), CAUTIOUS, 3)

    def confirmed(self, rough: Solved) -> Anchor | None:
        """Sample a solution precisely, and move it until it keeps every limit at the cautious end
        of its interval. Return the samples at the design that does, if there is one."""
        estimator, box = self.estimator, box_round(rough.design, _REACH / 2)
        if not rough.solution.holds:
            return None
        anchor, margins, found = estimator.anchor(rough.design, PRECISE), 0.0, None
        for attempt in range(_TRIES):
            programme = self.programme(anchor)
            pieces, here = programme.pieces, programme.judged(anchor.design[None], CAUTIOUS)[0]
            excess = _excess(pieces, here)
            if here.holds and excess.max() <= 0:
                is_loose = excess[rough.solution.multipliers > 0].max(initial=-np.inf) < -_LOOSE
                if attempt and (found or not is_loose):
                    return anchor
                found = anchor if attempt else None
                margins = 0.0
            margins = margins + np.isfinite(excess) * _LEAST_MARGIN * (attempt or 0.1)
            margins = margins + excess.clip(0) * (attempt > 1) / 2
            tighter = replace(programme, offsets=programme.offsets - margins)
            design = tighter.optimum(anchor.design, box, CAUTIOUS, self.rng).design
            if not len(allowed := estimator.region.repair(design[None])):
                break
            if not np.array_equal(allowed[0], anchor.design):
                anchor = estimator.anchor(allowed[0], PRECISE)
        return found


def box_round(centre: np.ndarray, radius: float) -> np.ndarray:
    return np.clip([centre - radius, centre + radius], 0, 1)


def reliable_designs(estimator: Estimator) -> list[Anchor]:
    """Return the best design or the front, each sampled precisely. They keep every limit at the
    cautious end of its interval, and there are none if no design is known to."""
    solver, count = Solver(estimator, np.random.default_rng(0)), estimator.goals.count
    if count == 1:
        found = solver.confirmed(solver.cautious(solver.starts(_STARTS)))
        return [found] if found else []

    solvers = [
        replace(solver, subproblem=Subproblem(weights, np.empty(0))) for weights in np.eye(count)
    ]
    rough = [each.cautious(each.starts(_STARTS - 1)) for each in solvers]
    ends = np.array([each.design for each in rough])
    if not any(each.solution.holds for each in rough):
        return []
    for weights in blends(count, _DIVISIONS.get(count, 2)):
        solvers.append(replace(solver, subproblem=Subproblem(weights, ends)))
        solved = [each.subproblem.weights for each in solvers[:-1] if each.subproblem]
        near = np.abs(solved - weights).sum(axis=1)
        starts = np.array([rough[near.argmin()].design, estimator.region.snap(weights @ ends)])
        is_apart = np.abs(starts[0] - starts[1]).max() > _REACH
        rough.append(solvers[-1].cautious(starts if is_apart else starts[:1]))
    designs = np.array([each.design for each in rough])
    is_repeat = np.tril(cdist(designs, designs, "chebyshev") < _SAME, -1).any(axis=1)
    confirmed = (solvers[at].confirmed(rough[at]) for at in np.flatnonzero(~is_repeat))
    anchors = [anchor for anchor in confirmed if anchor]
    if not anchors:
        return []
    rows = estimator.quantities(anchors, np.array([anchor.design for anchor in anchors])).data
    return [anchors[row] for row in front_of(rows.values[:, :count])]


def blends(count: int, divisions: int) -> np.ndarray:
    """Return (any, count) weights on an even grid, but none that is all on one objective."""
    grid = np.array([*product(range(divisions), repeat=count)])
    return grid[grid.sum(axis=1) == divisions] / divisions


def tail_of(estimator: Estimator, anchor: Anchor, column: int, count: int = PRECISE) -> Tail:
    """Return the samples of a probability, drawn again if the design is far from its limit."""
    part = anchor.parts[column]
    assert isinstance(part, Chance)
    is_near = abs(part.tail.reached() - part.tail.index) < _RESOLVED
    return part.tail if is_near else estimator.tail(column, anchor.design, count, None)


def _indices(estimator: Estimator, anchor: Anchor, column: int, count: int) -> np.ndarray:
    """Return a probability's index and the ends of its interval. Any that is near the limit comes
    from the samples by which the limit is judged."""
    part = anchor.parts[column]
    assert isinstance(part, Chance)
    indices = np.array([part.tail.reached(each) for each in _INTERVAL])
    own = tail_of(estimator, anchor, column, count)
    is_far = np.abs(indices - part.tail.index) >= _RESOLVED
    others = np.array([own.reached(each) for each in _INTERVAL])
    sides = np.sign(indices - part.tail.index)  # which the other samples may not overturn
    others = part.tail.index + sides * (sides * (others - part.tail.index)).clip(_RESOLVED / 2)
    return np.where(is_far, others, indices)


def keeps_limits(estimator: Estimator, anchor: Anchor) -> bool:
    """Tell whether the anchor's design keeps every limit at the cautious end of its interval."""
    pieces = Pieces.of_goals(estimator.quantities([anchor]))
    here = Programme(pieces).judged(anchor.design[None], CAUTIOUS)[0]
    return here.holds and _excess(pieces, here).max() <= 0


def _excess(pieces: Pieces, solution: Solution) -> np.ndarray:
    """Return (p,) how far each estimated limit is broken, backed off; -inf for other pieces."""
    is_estimated = ~pieces.is_objective & (pieces.sources >= 0)
    return np.where(is_estimated, solution.mean + NINETY * solution.sd, -np.inf)


def estimates(estimator: Estimator, anchor: Anchor, count: int = PRECISE) -> dict[str, Estimate]:
    """Return each of the designer's outputs at the anchor's design, by name."""
    mean, variance, _ = anchor.moments(anchor.design[None])
    found = {}
    for column, (output, warp) in enumerate(zip(estimator.outputs, estimator.warps, strict=True)):
        values = warp.undo(mean[0, column] + _INTERVAL * np.sqrt(variance[0, column]))
        if output.kind == "probability":
            values = ndtr(output.sign * _indices(estimator, anchor, column, count))
        elif output.kind == "sd":
            values = values.clip(0)
        found[output.name] = Estimate(float(values[0]), float(values.min()), float(values.max()))
    return found
