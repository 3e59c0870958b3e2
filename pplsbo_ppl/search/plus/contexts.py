"""The context in which to simulate a design, where a problem has levels of fidelity.

A step chooses its design for the target context, with a model that has learnt from all of them.
The design goes to whichever context removes the most variance for its cost. The target also has a
turn at regular intervals, in which it confirms the best design that the others have found.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pplsbo_ppl.numerics.state import State, flatten, restore
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.fidelity import SLACK
from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.search.tuning import Tuning
from pplsbo_ppl.surrogate.base import Moments, Posterior
from pplsbo_ppl.surrogate.classifier import failures_of

_IN_QUESTION = 2.0  # standard deviations from its limit, over which a constraint's weight fades
_BESIDE = 0.01  # in every column of the unit cube


class _Unconfirmed(NamedTuple):
    """What the cheaper contexts have had since the target's last turn."""

    cost: float = 0.0
    trials: int = 0


class Schedule:
    def __init__(self, data: Observations, saved: State, budget: float, tuning: Tuning) -> None:
        self._data, self._since = data, restore(_Unconfirmed(), "contexts", saved)
        self._costs = costs = np.array(data.problem.levels.costs)
        self._affordable = np.isfinite(costs) & (costs <= budget - tuning.reserve + SLACK)
        self.has_only_tables = (data.contexts < data.target).any() and np.isinf(costs[:-1]).all()
        self._is_targets_turn = (
            self._since.cost >= tuning.unconfirmed_cost - SLACK
            or self._since.trials >= tuning.unconfirmed_trials
            or not self._affordable[:-1].any()
        )

    @property
    def is_due(self) -> bool:
        """Whether the next step must confirm what the cheaper contexts have found."""
        return self._is_targets_turn and self._since.trials > 0

    def steering(self, posterior: Posterior) -> np.ndarray:
        """Mark the rows of cheaper contexts that a step may set out from.

        They steer only until the target's next result. If they still did, a wrong level could
        lead the search to one false optimum after another.
        """
        data = self._data
        return np.isin(data.contexts, posterior.sources) & (data.ids > data.results.ids[-1])

    def choose(self, quantities: Quantities, designs: np.ndarray) -> int:
        """Return the context for the first of `designs`."""
        if self._is_targets_turn or not len(designs):
            return self._data.target
        costs = np.where(self._affordable, self._costs, np.inf)
        return choose_context(quantities, designs[0], costs)

    def after(self, context: int) -> State:
        since = _Unconfirmed(self._since.cost + self._costs[context], self._since.trials + 1)
        return flatten(_Unconfirmed() if context == self._data.target else since, "contexts")


def choose_context(quantities: Quantities, design: np.ndarray, costs: np.ndarray) -> int:
    """Return the context that removes the most variance from the target's quantities at `design`,
    for its cost. A limit counts as far as it is in question there."""
    data, designs = quantities.data, design[None]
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
