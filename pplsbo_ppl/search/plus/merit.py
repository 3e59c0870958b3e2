"""The default method's acquisition as a function of designs, in log space.

q: designs    d: columns of the cube    r: quantities
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pplsbo_ppl.search.acquisition import Criterion, log_acquisition
from pplsbo_ppl.search.objective import Forecast
from pplsbo_ppl.search.plus.penalty import SubspacePenalty
from pplsbo_ppl.search.tuning import StepSettings


@dataclass(frozen=True, eq=False)
class Merit:
    forecast: Forecast
    criterion: Criterion
    best: float  # the objective to beat; infinite while nothing is feasible
    step: StepSettings
    penalty: SubspacePenalty | None
    noise: float  # the objective's variance that a result will not explain
    caution: float  # the power of the share of nearby successes

    def __call__(self, designs: np.ndarray) -> np.ndarray:
        return self._evaluate(designs, False)[0]

    def with_gradients(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._evaluate(designs, True)

    def _evaluate(self, designs: np.ndarray, wanted: bool) -> tuple[np.ndarray, np.ndarray]:
        forecast = self.forecast
        mean, variance, gradients = forecast.moments(designs, wanted)
        inflation, blur = self._widening
        sd = np.sqrt(variance * inflation + blur)
        limits = forecast.lower, forecast.upper
        values, by_mean, by_sd = log_acquisition(self.criterion, mean, sd, self.best, *limits)
        by_variance = by_sd * inflation / (2 * sd)
        if self.noise:  # a result teaches little where noise exceeds the doubt, as in augmented EI
            doubt, total = variance[:, 0], variance[:, 0] + self.noise
            root = np.sqrt(self.noise * total)
            values += np.log(doubt / (total + root))
            by_variance[:, 0] += 1 / doubt - (1 + root / (2 * total)) / (total + root)
        slopes = np.zeros_like(designs)
        if gradients is not None:
            slopes = np.vecmat(by_mean, gradients[0]) + np.vecmat(by_variance, gradients[1])
        prices = [self.penalty.price] if self.penalty else []
        for price in prices + [self._danger] * forecast.has_label:
            cost, steepness = price(designs)
            values, slopes = values - cost, slopes - steepness
        return values, slopes

    @cached_property
    def _widening(self) -> tuple[np.ndarray, np.ndarray]:
        """(r,) a factor on the variance, and a term that no trial removes: a failure may be a
        matter of chance."""
        count = len(self.forecast.lower)
        inflation = np.r_[self.step.objective, np.full(count - 1, self.step.constraints)]
        is_label = self.forecast.has_label & (np.arange(count) == count - 1)
        return inflation, self.forecast.noise * is_label + 1e-30

    def _danger(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus the log of the share of nearby trials that did not fail, by inverse distance.

        A GP blurs the edge of a failing region, and the gains that seem to lie beyond would
        outweigh its doubt. This rises without limit near a failed design, so the search closes in
        from the side that works.
        """
        history = self.forecast.history
        (complete, to_complete), (failed, to_failed) = (
            _closeness(designs, rows) for rows in (history.designs, history.failed)
        )
        slopes = (to_complete + to_failed) / (complete + failed) - to_complete / complete
        return self.caution * np.log1p(failed / complete)[:, 0], self.caution * slopes


def _closeness(designs: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(q, 1) the sum over the rows of the distance to the power -6, and its gradients."""
    offsets = designs[:, None] - rows
    squares = np.vecdot(offsets, offsets) + 1e-12
    return (squares**-3).sum(axis=1, keepdims=True), np.vecmat(-6 * squares**-4, offsets)
