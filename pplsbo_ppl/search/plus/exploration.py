"""Global steps, which look for another basin with the model of the whole box.

Each candidate is the design that needs the fewest standard deviations of luck to reach a target
within every limit, as in Jones's method of several targets. The acquisition chooses among them.

q: designs    d: columns of the cube
"""

import numpy as np
from scipy.spatial.distance import cdist

from pplsbo_ppl.search.acquisition import Criterion, log_acquisition, log_probability
from pplsbo_ppl.search.plus.view import MILD_PENALTY, View

_POOL = 32  # designs of each kind, of which the best may start a solve
_UNCHECKED = 0.6  # as a share of the largest distance
_SUCCESS_EXPONENT = 6  # a failed simulation teaches little, so its probability counts many times


def global_step(
    view: View, turn: int, criterion: Criterion, rng: np.random.Generator
) -> np.ndarray:
    """Return (any, d) designs, best first. `turn` counts the global steps so far."""
    best, targets, target = view.best, view.tuning.targets, np.inf
    if view.feasible.any():
        gain = targets[turn % len(targets)] * view.scale(best)
        target = view.level_of(view.objectives[best] - gain)
    return aim_at(view, view.rows.designs[best], 0, target, criterion, rng)


def aim_at(
    view: View,
    best: np.ndarray,
    objective: int,
    target: float,
    criterion: Criterion,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return designs that may take one `objective` from that of the design `best` to `target`."""
    region, quantities = view.data.region, view.quantities
    order = np.roll(np.arange(len(quantities.lower)), -objective)  # an acquisition reads the first

    def acquisition(designs: np.ndarray) -> np.ndarray:
        mean, variance, _ = quantities.moments(designs).take(order)
        limits = quantities.lower[order], quantities.upper[order]
        values = log_acquisition(criterion, mean, np.sqrt(variance + 1e-30), target, *limits)
        return values + log_success(view, designs)

    centre = np.tile(best, (_POOL, 1))
    others = view.rows.designs[rng.integers(len(view.rows), size=_POOL)]
    nearby = centre + _sizes(0.003, 0.3, _POOL, rng) * rng.normal(size=centre.shape)
    starts = []
    for pool in nearby, redrawn(centre, 4, view, rng), redrawn(others, 3 * region.dim, view, rng):
        snapped = region.snap(pool.clip(0, 1))
        starts.append(view.ranked(snapped, acquisition(snapped))[0])
    starts.append(region.snap(rng.random(region.dim)))
    targets = np.where(view.pieces.sources == objective, target, np.inf)
    chosen = rng.permutation(len(starts))[: view.tuning.global_solves]
    solved = np.array([view.likeliest(starts[at], view.limits, targets) for at in chosen])
    candidates = np.concat([region.repair(solved), starts])
    return view.ranked(candidates, acquisition(candidates))


def unchecked(view: View) -> np.ndarray:
    """Return the designs of cheaper contexts that lie furthest from the target's, best first."""
    data = view.data
    designs = data.region.snap(data.designs[data.contexts != data.target].clip(0, 1))
    away = cdist(designs, data.taken).min(axis=1)
    designs = designs[away >= _UNCHECKED * away.max(initial=0)]
    return view.ranked(designs, -view.merit(view.pieces.moments(designs).mean, MILD_PENALTY))


def log_success(view: View, designs: np.ndarray) -> np.ndarray | float:
    """Return (q,) what the risk of a failed simulation adds to a log acquisition."""
    if not view.quantities.failures:
        return 0.0
    mean, variance, _ = view.quantities.failures.moments(designs)
    return _SUCCESS_EXPONENT * log_probability(mean, np.sqrt(variance), -np.inf, 0.0)[:, 0]


def redrawn(designs: np.ndarray, most: float, view: View, rng: np.random.Generator) -> np.ndarray:
    """Draw new values for up to about `most` variables of each design, the relevant ones first."""
    odds = _sizes(1, most, len(designs), rng) * view.shares
    return np.where(rng.random(designs.shape) < odds, rng.random(designs.shape), designs)


def _sizes(least: float, most: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw (count, 1) sizes, evenly spread on a log scale."""
    return np.exp(rng.uniform(np.log(least), np.log(most), (count, 1)))
