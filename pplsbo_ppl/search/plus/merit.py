"""The default method's acquisition as a function of designs, in log space.

q: designs    d: columns of the cube    r: quantities
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pplsbo_ppl.search.acquisition import Criterion, log_acquisition
from pplsbo_ppl.search.plus.outlook import Outlook
from pplsbo_ppl.search.plus.penalty import SubspacePenalty
from pplsbo_ppl.search.tuning import StepSettings


@dataclass(frozen=True, eq=False)
class Merit:
    forecast: Outlook
    criterion: Criterion
    best: float  # the objective to beat; infinite while nothing is feasible
    step: StepSettings
    penalty: SubspacePenalty | None
    noise: float  # the objective's variance that a result will not explain
    caution: np.ndarray  # (r,) the power of each quantity's probability of keeping its limits

    def __call__(self, designs: np.ndarray) -> np.ndarray:
        return self._evaluate(designs, False)[0]

    def with_gradients(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._evaluate(designs, True)

    def _evaluate(self, designs: np.ndarray, wanted: bool) -> tuple[np.ndarray, np.ndarray]:
        forecast = self.forecast
        mean, variance, gradients = forecast.moments(designs, wanted)
        sd = np.sqrt(variance * self._inflation + 1e-30)
        limits = forecast.lower, forecast.upper
        values, by_mean, by_sd = log_acquisition(
            self.criterion, mean, sd, self.best, *limits, self.caution
        )
        by_variance = by_sd * self._inflation / (2 * sd)
        if self.noise:  # a result teaches little where noise exceeds the doubt, as in augmented EI
            doubt, total = variance[:, 0], variance[:, 0] + self.noise
            root = np.sqrt(self.noise * total)
            values += np.log(doubt / (total + root))
            by_variance[:, 0] += 1 / doubt - (1 + root / (2 * total)) / (total + root)
        slopes = np.zeros_like(designs)
        if gradients is not None:
            slopes = np.vecmat(by_mean, gradients[0]) + np.vecmat(by_variance, gradients[1])
        if self.penalty:
            cost, steepness = self.penalty.price(designs)
            values, slopes = values - cost, slopes - steepness
        return values, slopes

    @cached_property
    def _inflation(self) -> np.ndarray:
        """(r,) a factor on each variance."""
        return np.r_[
            self.step.objective, np.full(len(self.forecast.lower) - 1, self.step.constraints)
        ]
