"""The level at which to simulate a design: the one that removes the most doubt for its cost.

The doubt is the variance of the last level's quantities at the design. A constraint counts as far
as its limit is in question.

r: quantities
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from pplsbo_ppl.search.interface import History
from pplsbo_ppl.search.modelling import failures_of
from pplsbo_ppl.search.objective import Forecast
from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.levels.fit import LevelFit

_IN_QUESTION = 2.0  # standard deviations from its limit, over which a constraint's weight fades
_BESIDE = 0.01  # in every column of the unit cube


class _Conditioned(LevelFit):
    """Gives each design the variance that would be left after its own result at `level`."""

    def __init__(self, fit: LevelFit, level: int) -> None:
        super().__init__(fit.parts, fit.columns)
        self._level = level

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        mean, variance, _ = super().moments(designs)
        left = variance - self.variance_reduction(designs, self._level)
        return Moments(mean, np.maximum(left, 0))


def doubt_removed(
    design: np.ndarray, forecast: Forecast, histories: Sequence[History]
) -> np.ndarray:
    """For each level, the share of the doubt at `design` that a simulation should remove."""
    fit, count = forecast.fit, forecast.history.values.shape[1]
    assert isinstance(fit, LevelFit)
    mean, variance = (part[0, :count] for part in forecast.moments(design[None])[:2])
    lower, upper = forecast.lower[:count], forecast.upper[:count]
    room = np.minimum(mean - lower, upper - mean).clip(0) / np.sqrt(variance + 1e-300)
    weights = np.exp(-0.5 * (room / _IN_QUESTION).clip(max=30) ** 2)
    weights[: forecast.history.goals.count] = 1
    shares = np.zeros(len(histories))
    for level, history in enumerate(histories):
        is_repeated = history is not histories[-1] and _is_repeated(design, history)
        if history.problem.region.is_new(design[None], history.taken)[0] and not is_repeated:
            after = Forecast(_Conditioned(fit, level), forecast.history)
            left = after.moments(design[None]).variance[0]
            removed = weights @ (variance - left) / (weights @ variance + 1e-300)
            success = 1.0 if history is histories[-1] else _success(design, history)
            shares[level] = removed * success
    return shares


def _is_repeated(design: np.ndarray, history: History) -> bool:
    """Cheap results leave a front's gaps open, so its search comes back to the same place."""
    distances = np.abs(history.taken - design).max(axis=1)
    return history.goals.count > 1 and bool((distances < _BESIDE).any())


def _success(design: np.ndarray, history: History) -> float:
    """The probability that a level does not fail at `design`."""
    if not (failures := failures_of(history) if len(history.ids) else None):
        return 1.0
    mean, variance, _ = failures.moments(design[None])
    return (1 - failures.chance) * ndtr(-mean / np.sqrt(variance)).item()
