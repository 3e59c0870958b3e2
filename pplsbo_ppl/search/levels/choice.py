"""The context in which to simulate a design: the one that removes the most variance for its cost.

The variance is that of the target's quantities at the design. A limit counts as far as it is in
question there.
"""

import numpy as np
from scipy.special import ndtr

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.classifier import failures_of

_IN_QUESTION = 2.0  # standard deviations from its limit, over which a constraint's weight fades
_BESIDE = 0.01  # in every column of the unit cube


def choose_context(
    quantities: Quantities, data: Observations, design: np.ndarray, costs: np.ndarray
) -> int:
    """A context whose cost is infinite is never chosen, unless it is the target."""
    designs = design[None]
    outputs = quantities.posterior.moments(designs)
    mean, variance = (part[0] for part in quantities.of_outputs(designs, outputs)[:2])
    room = np.minimum(mean - quantities.lower, quantities.upper - mean).clip(0)
    weights = np.exp(-0.5 * (room / np.sqrt(variance + 1e-300) / _IN_QUESTION).clip(max=30) ** 2)
    weights[: quantities.count] = 1
    worth = np.zeros(len(costs))
    for context in np.flatnonzero(np.isfinite(costs)).tolist():
        rows = data.at(context)
        if not data.region.is_new(designs, rows.taken)[0]:
            continue
        left = outputs.variance - quantities.posterior.variance_reduction(designs, context)
        after = quantities.of_outputs(designs, Moments(outputs.mean, left.clip(0))).variance[0]
        worth[context] = weights @ (variance - after) / costs[context]
        if context != data.target:
            worth[context] *= _usefulness(design, rows)
    return int(worth.argmax()) if worth.max() > 0 else data.target


def _usefulness(design: np.ndarray, rows: Observations) -> float:
    """Return the probability that a cheaper context gives something new at `design`."""
    # Cheap results leave a front's gaps open, so its search comes back to the same place.
    if rows.goals.count > 1 and (np.abs(rows.taken - design).max(axis=1) < _BESIDE).any():
        return 0.0
    if not (failures := failures_of(rows) if len(rows.results) else None):
        return 1.0
    mean, variance, _ = failures.moments(design[None])
    return (1 - failures.chance) * ndtr(-mean / np.sqrt(variance)).item()
