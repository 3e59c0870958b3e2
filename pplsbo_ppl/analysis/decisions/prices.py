"""What relaxing each limit or bound would buy: the Lagrange multipliers at the surrogate's optimum.

Where more limits meet than the design can follow, the multipliers are not unique, and relaxing one
may buy nothing. So the dearest are found by relaxing each in turn, in the linearised problem.

d: real columns of the cube    p: pieces near their limits    k: things to relax
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from pplsbo_ppl.analysis.decisions.pieces import FAILURE
from pplsbo_ppl.analysis.decisions.programme import NINETY, Programme
from pplsbo_ppl.analysis.decisions.questions import Questions
from pplsbo_ppl.analysis.decisions.slopes import slope_corrections
from pplsbo_ppl.analysis.sample import written_limits
from pplsbo_ppl.errors import Needless, Unavailable

_RADIUS, _RELAXED, _PROBE = 0.02, 2e-4, 0.01  # distances in the cube
_TOUCHING = 1e-4
_MOST_BOUNDS, _MOST_RESOLVED = 60, 40
_DRAWS = 200


class Linearised:
    """The programme within a small box around `design`, which moves only in its real columns."""

    def __init__(
        self, programme: Programme, design: np.ndarray, corrections: np.ndarray | float = 0
    ) -> None:
        mean, variance, gradients = programme.moments(design[None], gradients=True)
        assert gradients is not None
        self.programme, self.design, real = programme, design, programme.region.continuous
        slopes, values = (gradients[0, 0] + corrections)[:, real], mean[0].copy()
        values[programme.is_objective] -= values[programme.is_objective].max()
        self.near = np.flatnonzero(values + _RADIUS * np.abs(slopes).sum(axis=1) >= 0)
        self.slopes, self.room = slopes[self.near], -values[self.near].clip(max=0)
        self.doubt = np.sqrt(variance[0, self.near])
        self.ends = np.array([-design[real], 1 - design[real]])
        self._matrix = sparse.csr_array(np.c_[self.slopes, -1 * programme.is_objective[self.near]])
        found = self._solved(self.room, self.ends)
        self.level, self.multipliers = found.fun, -found.ineqlin.marginals  # (p,)
        pulls = np.array([found.lower.marginals, -found.upper.marginals])[:, :-1]
        self.at_bounds = np.abs(self.ends) <= _TOUCHING  # (2, d)
        self.bound_multipliers = pulls * self.at_bounds

    def price(self, pieces: np.ndarray, bounds: np.ndarray) -> float:
        """The fall of the level, for each unit of a move of the (p,) limits and (2, d) bounds."""
        ends = self.ends + _RELAXED * bounds * [[-1], [1]]
        return (self.level - self._solved(self.room + _RELAXED * pieces, ends).fun) / _RELAXED

    def spreads(self, pieces: np.ndarray, bounds: np.ndarray, seed: int) -> np.ndarray:
        """(k,) standard deviations of the prices of (k, p) and (k, 2, d) moves: of the Lagrangian's
        slope along the shortest step that follows the move, and keeps to the other limits."""
        programme = self.programme
        active = (self.multipliers > 0) | (self.room <= _TOUCHING)
        held, matrix = self.at_bounds.any(axis=0), self._matrix.toarray()[active]
        steps = np.c_[bounds[:, 1] - bounds[:, 0], np.zeros(len(bounds))]
        free = np.r_[~held, True]
        inverse = np.linalg.pinv(matrix[:, free], rtol=1e-3)
        steps[:, free] = (pieces[:, active] - steps @ matrix.T) @ inverse.T
        lengths = np.abs(steps[:, :-1]).max(axis=1).clip(1e-3)
        points = np.tile(self.design, (2, len(steps), 1))
        probes = _PROBE * steps[:, :-1] / lengths[:, None]
        points[..., programme.region.continuous] += [probes * ~held, -probes * np.where(held, 2, 1)]
        points = points.reshape(-1, len(self.design))
        drawn = programme.pieces.fit.sample(points, _DRAWS, np.random.default_rng(seed))
        values = np.nan_to_num(programme.given(points, drawn)[..., self.near]) @ self.multipliers
        ahead, behind = np.split(values, 2, axis=1)
        return (ahead - behind).std(axis=0) * lengths / (2 * _PROBE)

    def _solved(self, room: np.ndarray, ends: np.ndarray) -> optimize.OptimizeResult:
        """In units of the radius, so that the solver's tolerances are fine enough."""
        box = np.c_[(ends / _RADIUS).clip(-1, 1), [-np.inf, np.inf]]
        costs = np.r_[np.zeros(ends.shape[1]), 1]
        found = optimize.linprog(costs, self._matrix, room / _RADIUS, bounds=box.T)
        if not found.success:
            raise Unavailable("The surrogate's slopes at the best design are of no use.")
        found.fun *= _RADIUS
        return found


class _Move(NamedTuple):
    """A limit or a bound, relaxed by `unit` of the user's units."""

    text: str
    kind: str
    pieces: np.ndarray  # (p,)
    bounds: np.ndarray  # (2, d)
    unit: float


def find_prices(questions: Questions) -> pd.DataFrame:
    """A row for each constraint, and for each bound that the optimum touches; the dearest first."""
    programme, seed = questions.programme, questions.snapshot.seed
    if not programme.region.continuous.any():
        raise Needless("Prices need a variable that is real.")
    design = programme.optimum.design
    linear = Linearised(programme, design, slope_corrections(programme, design))
    moves, rows = [*_limit_moves(linear), *_bound_moves(linear)], []
    if moves:
        pieces, bounds = np.array([m.pieces for m in moves]), np.array([m.bounds for m in moves])
        prices = pieces @ linear.multipliers + np.tensordot(bounds, linear.bound_multipliers)
        dearest = np.argsort(-prices, kind="stable")
        for at in dearest[: min(_MOST_RESOLVED, (prices > 0).sum())]:
            prices[at] = max(linear.price(pieces[at], bounds[at]), 0)
        errors = NINETY * linear.spreads(pieces, bounds, seed)
        for at in dearest:
            ends = (prices[at] + errors[at] * np.array([0, -1, 1])).clip(0)
            rows.append((moves[at].text, *ends * programme.unit / moves[at].unit, moves[at].kind))
    problem, priced = programme.pieces.problem, {row[0] for row in rows}
    texts = dict.fromkeys(constraint.text for constraint in written_limits(problem))
    rows += [(text, 0.0, 0.0, 0.0, "limit") for text in texts if text not in priced]
    if not rows:
        raise Needless("The problem has no limit, and its best design touches no bound.")
    return pd.DataFrame(rows, columns=["constraint", "price", "low", "high", "kind"])


def _limit_moves(linear: Linearised) -> list[_Move]:
    """A limit on a vector moves for all its entries together."""
    programme, near = linear.programme, linear.near
    owners = np.where(programme.is_objective, FAILURE, programme.pieces.owners)[near]
    binding = (linear.room <= _TOUCHING + NINETY * linear.doubt) | (linear.multipliers > 0)
    binding &= linear.slopes.any(axis=1)
    moves = []
    for text in dict.fromkeys(owners[binding & (owners != FAILURE)]):
        unit = programme.units[near][binding & (owners == text)].min()
        pieces = (owners == text) * unit / programme.units[near]
        moves.append(_Move(text, "limit", pieces, 0 * linear.ends, unit))
    return moves


def _bound_moves(linear: Linearised) -> list[_Move]:
    region, relaxation = linear.programme.region, linear.programme.pieces.relaxation
    names = [name for name in region.columns if name not in region.discrete]
    slopes, moves = relaxation.slopes(linear.design), []
    touched = np.argwhere(linear.at_bounds)
    order = np.argsort(-linear.bound_multipliers[linear.at_bounds], kind="stable")
    for side, column in touched[order[:_MOST_BOUNDS]]:
        name, bounds = names[column], 0 * linear.ends
        bounds[side, column] = 1
        end = getattr(region.variables[name], "high" if side else "low")
        text = f"{name} {'<=' if side else '>='} {end:.15g}"
        moves.append(_Move(text, "bound", 0 * linear.room, bounds, slopes[relaxation.places[name]]))
    return moves
