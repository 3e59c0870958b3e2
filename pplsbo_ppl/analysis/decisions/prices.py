"""What relaxing each limit or bound would buy: the Lagrange multipliers at the surrogate's optimum.

Where more limits meet than the design can follow, the multipliers are not unique, and relaxing one
may buy nothing. So the dearest are found by relaxing each in turn, in the linearised problem.

d: real columns of the cube    p: pieces near their limits    k: things to relax
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from pplsbo_ppl.analysis.decisions.questions import Neighbourhood, Questions
from pplsbo_ppl.analysis.estimated import is_chance
from pplsbo_ppl.analysis.progress import featured_trial, margins_of
from pplsbo_ppl.errors import Needless, Unavailable
from pplsbo_ppl.quantities.pieces import FAILURE
from pplsbo_ppl.surrogate.prediction import NINETY

_RADIUS, _RELAXED, _PROBE = 0.02, 2e-4, 0.01  # distances in the cube
_TOUCHING = 1e-4  # the distance within which a design lies on a limit or a bound
_MOST_BOUNDS = 60  # that are priced
_MOST_RESOLVED = 40  # prices that are found by solving again
_DRAWS = 200
_ROUGH = 0.05  # of a price: the least error, since the optimum is itself an estimate
# Prices with the slopes scaled to 1. An active limit that seems to cost nothing may yet cost what
# it would if it alone held the objective back.
_NOUGHT, _ALONE = 1e-6, 1.0
_NEAREST = 70  # results that correct the slopes
# The sizes that are tried for a residual's slope, curvature and noise, as distances in the cube
_SLOPES, _CURVATURES = np.logspace(-4, -1, 4), np.logspace(-3, 1, 5)
_NOISES, _OFFSET = np.logspace(-11, -1, 6), 0.01


class Linearised:
    """The problem within a small box round `design`, which moves only in its real columns.

    The first `lowered` objectives fall together, and any others may not rise.
    """

    def __init__(
        self,
        around: Neighbourhood,
        design: np.ndarray,
        lowered: int,
        corrections: np.ndarray | float = 0,
    ) -> None:
        mean, variance, gradients = around.programme.moments(design[None], gradients=True)
        assert gradients is not None
        self.around, self.design, real = around, design, around.region.continuous
        slopes, values = (gradients[0, 0] + corrections)[:, real], mean[0].copy()
        held = [[place] for place in range(lowered, around.pieces.quantities.count)]
        for objectives in [list(range(lowered)), *held]:
            own = np.isin(around.pieces.sources, objectives)
            values[own] -= values[own].max()
        self.near = np.flatnonzero(values + _RADIUS * np.abs(slopes).sum(axis=1) >= 0)
        self.slopes, self.room = slopes[self.near], -values[self.near].clip(max=0)
        self.sd = np.sqrt(variance[0, self.near])
        self.ends = np.array([-design[real], 1 - design[real]])
        falling = around.is_objective & (around.pieces.sources < lowered)
        self._matrix = sparse.csr_array(np.c_[self.slopes, -1 * falling[self.near]])
        found = self._solved(self.room, self.ends)
        self.level, self.multipliers = found.fun, -found.ineqlin.marginals  # (p,)
        pulls = np.array([found.lower.marginals, -found.upper.marginals])[:, :-1]
        self.at_bounds = np.abs(self.ends) <= _TOUCHING  # (2, d)
        self.bound_multipliers = pulls * self.at_bounds

    def price(self, pieces: np.ndarray, bounds: np.ndarray) -> float:
        """Return the fall of the level, for each unit of a move of the (p,) limits and (2,
        d) bounds."""
        ends = self.ends + _RELAXED * bounds * [[-1], [1]]
        return (self.level - self._solved(self.room + _RELAXED * pieces, ends).fun) / _RELAXED

    def spreads(self, pieces: np.ndarray, bounds: np.ndarray, seed: int) -> np.ndarray:
        """Return (k,) standard deviations of the prices of (k, p) and (k, 2, d) moves: of the
        Lagrangian's slope along the shortest step that follows the move, and keeps to the other
        limits."""
        around = self.around
        active = (self.multipliers > 0) | (self.room <= _TOUCHING)
        held, matrix = self.at_bounds.any(axis=0), self._matrix.toarray()[active]
        steps = np.c_[bounds[:, 1] - bounds[:, 0], np.zeros(len(bounds))]
        free = np.r_[~held, True]
        inverse = np.linalg.pinv(matrix[:, free], rtol=1e-3)
        steps[:, free] = (pieces[:, active] - steps @ matrix.T) @ inverse.T
        lengths = np.abs(steps[:, :-1]).max(axis=1).clip(1e-3)
        points = np.tile(self.design, (2, len(steps), 1))
        probes = _PROBE * steps[:, :-1] / lengths[:, None]
        points[..., around.region.continuous] += [probes * ~held, -probes * np.where(held, 2, 1)]
        points = points.reshape(-1, len(self.design))
        drawn = around.pieces.sample(points, _DRAWS, np.random.default_rng(seed))
        values = np.nan_to_num(drawn / around.programme.scales)[..., self.near] @ self.multipliers
        ahead, behind = np.split(values, 2, axis=1)
        return (ahead - behind).std(axis=0) * lengths / (2 * _PROBE)

    def _solved(self, room: np.ndarray, ends: np.ndarray) -> optimize.OptimizeResult:
        """Solve in units of the radius, so that the solver's tolerances are fine enough."""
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
    """Return a row for each constraint, and for each bound that the optimum touches; the
    dearest first.

    With several objectives, a price is the gain in the first while the others are held.
    """
    around, seed = questions.around_priced, questions.snapshot.seed
    if not around.region.continuous.any():
        raise Needless("Prices need a variable that is real.")
    design = around.optimum.design
    linear = Linearised(around, design, 1, _slope_corrections(around, design))
    moves, rows = [*_limit_moves(linear), *_bound_moves(linear)], []
    if moves:
        pieces, bounds = np.array([m.pieces for m in moves]), np.array([m.bounds for m in moves])
        prices = pieces @ linear.multipliers + np.tensordot(bounds, linear.bound_multipliers)
        dearest = np.argsort(-prices, kind="stable")
        for at in dearest[: min(_MOST_RESOLVED, (prices > 0).sum())]:
            prices[at] = max(linear.price(pieces[at], bounds[at]), 0)
        errors = NINETY * linear.spreads(pieces, bounds, seed)
        errors = np.hypot(errors, _ROUGH * prices)
        errors[prices + errors < _NOUGHT] = _ALONE
        for at in np.argsort(-prices, kind="stable"):
            ends = (prices[at] + errors[at] * np.array([0, -1, 1])).clip(0)
            rows.append((moves[at].text, *ends * around.unit / moves[at].unit, moves[at].kind))
    problem, priced = around.pieces.quantities.data.problem, {row[0] for row in rows}
    texts = dict.fromkeys(constraint.text for constraint in problem.written_limits)
    unpriced = {text: 0.0 for text in texts if text not in priced}
    for text in unpriced.keys() & _active_limits(questions):
        if len(units := around.units[around.pieces.owners == text]):
            unpriced[text] = _ALONE * around.unit / units.min()
    for text in sorted(unpriced, key=lambda text: unpriced[text] == 0):
        rows.append((text, 0.0, 0.0, unpriced[text], "limit"))
    # A probability has no useful slope near 1. The cost of another nine stands in for its price.
    chances = {c.text for c in problem.modelled if is_chance(problem, c.expression.label)}
    rows = [row for row in rows if row[0] not in chances]
    if not rows:
        raise Needless("No limit has a price, and the best design touches no bound.")
    return pd.DataFrame(rows, columns=["constraint", "price", "low", "high", "kind"])


def _active_limits(questions: Questions) -> set[str]:
    """Return those at the trial that is priced, though the surrogate may expect to leave them."""
    trial = None if questions.named else featured_trial(questions.snapshot)
    rows = margins_of(questions.snapshot, [trial])[0] if trial else []
    return {row["constraint"] for row in rows if row["status"] == "active"}


def _limit_moves(linear: Linearised) -> list[_Move]:
    """Return a move for each limit that binds. A vector's entries move together."""
    around, near = linear.around, linear.near
    owners = np.where(around.is_objective, FAILURE, around.pieces.owners)[near]
    binding = (linear.room <= _TOUCHING + NINETY * linear.sd) | (linear.multipliers > 0)
    binding &= linear.slopes.any(axis=1)
    moves = []
    for text in dict.fromkeys(owners[binding & (owners != FAILURE)]):
        unit = around.units[near][binding & (owners == text)].min()
        pieces = (owners == text) * unit / around.units[near]
        moves.append(_Move(text, "limit", pieces, 0 * linear.ends, unit))
    return moves


def _bound_moves(linear: Linearised) -> list[_Move]:
    region, relaxation = linear.around.region, linear.around.pieces.quantities.relaxation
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


def _slope_corrections(around: Neighbourhood, design: np.ndarray) -> np.ndarray:
    """Return (p, d) what the nearest results say of the slopes, beyond what the surrogate took
    from them.

    A search ends with designs so close together that their differences drown in the surrogate's
    jitter, though an exact simulator still resolves them. So a plane is fitted to the residuals, by
    Bayesian regression in which curvature counts as a noise that grows with distance. Each piece
    takes the sizes under which its residuals are likeliest.
    """
    steps = around.pieces.quantities.results.designs - design
    rows = np.argsort((steps**2).sum(axis=1), kind="stable")[:_NEAREST]
    nearest, programme = around.pieces.quantities.results.take(rows), around.programme
    residuals = programme.given(nearest.designs, nearest.outputs)
    residuals -= programme.moments(nearest.designs).mean
    steps, residuals = steps[rows], np.nan_to_num(residuals, posinf=0, neginf=0)
    squares = (steps**2).sum(axis=1)
    span, _ = np.linalg.qr(steps.T)
    likeliest = np.full(residuals.shape[1], -np.inf)
    found = np.zeros((residuals.shape[1], span.shape[1]))
    for slope, curvature, noise in product(_SLOPES, _CURVATURES, _NOISES):
        weights = 1 / np.hypot(noise, curvature * squares)[:, None]
        features = weights * np.c_[np.full(len(rows), _OFFSET), slope * steps @ span]
        left, sizes, right = np.linalg.svd(features, full_matrices=False)
        targets, variances = weights * residuals, 1 + sizes[:, None] ** 2
        along = left.T @ targets
        misfit = ((targets - left @ along) ** 2).sum(axis=0) + (along**2 / variances).sum(axis=0)
        evidence = np.log(weights).sum() - (np.log(variances).sum() + misfit) / 2
        better = evidence > likeliest
        likeliest[better] = evidence[better]
        found[better] = slope * (along * sizes[:, None] / variances).T[better] @ right[:, 1:]
    return found @ span.T
