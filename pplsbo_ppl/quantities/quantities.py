"""From a posterior of the outputs to the objectives and the limited quantities.

n: results    q: designs    d: columns of the unit cube    m: outputs    r: quantities
"""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.front import front_of
from pplsbo_ppl.quantities.formulas import Scaled
from pplsbo_ppl.surrogate.base import Moments, Posterior, Warp
from pplsbo_ppl.surrogate.classifier import Classifier, failures_of
from pplsbo_ppl.surrogate.prediction import Standardisation, unwarped, warped

ASSURED = 0.95  # the probability of being feasible that the best trial should have under noise
FAR = 1e8  # in standard deviations; a limit beyond this is brought nearer


class Quantities:
    """The goals' quantities, with their signs, so that the first `count` are to be minimised.

    Each is on a scale on which its predictions are about normal and its observed values have about
    unit spread. An output keeps its model's scale, so all the limits on it share that model.
    """

    def __init__(
        self, posterior: Posterior, data: Observations, fitted: Observations | None = None
    ) -> None:
        """The results that were `fitted` set the scales. By default, those are all of them."""
        self.posterior, self.data, self.results = posterior, data, data.results
        self.goals = goals = data.goals
        self.count, self.relaxation = goals.count, data.relaxation
        values = (self.results if fitted is None else fitted).values
        self.scales: list[Warp] = [
            posterior.warps[goals.columns[quantity.name]]
            if quantity.name in goals.columns
            else Standardisation.of(goals.signs[place] * values[:, place])
            for place, quantity in enumerate(goals.quantities)
        ]
        large_is_bad = (np.arange(len(goals.signs)) < goals.count) | np.isfinite(goals.upper)
        bad = np.where(large_is_bad, goals.signs, -goals.signs)
        self._scaled = Scaled(
            goals.quantities, self.scales, bad, goals.outputs, posterior.warps, self.relaxation
        )

        # A quantity that has always just met its limit gives no reason to expect otherwise.
        is_constant = np.ptp(values, axis=0) <= 1e-13 * np.abs(values[0])
        self.is_settled = is_constant & (goals.excess(values[0]) <= 0)
        limits = np.where(self.is_settled, [[-np.inf], [np.inf]], [goals.lower, goals.upper])
        self.lower, self.upper = np.where(np.isinf(limits), limits, self.scaled(limits))

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        return self.of_outputs(designs, self.posterior.moments(designs, gradients))

    def of_outputs(self, designs: np.ndarray, outputs: Moments) -> Moments:
        """Return the quantities' moments, given the outputs' on the posterior's scales."""
        return self._scaled.moments(designs, outputs).scaled(self.goals.signs)

    def medians(self, designs: np.ndarray) -> np.ndarray:
        """Predict (q, r) medians in the user's units and signs."""
        return self.in_units(self.moments(designs).mean)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Take (…, any) signed values of the first quantities from the user's units to scale."""
        signs = self.goals.signs[: values.shape[-1]]
        return (signs * warped(self.scales[: len(signs)], signs * values)).clip(-FAR, FAR)

    def unscaled(self, scaled: np.ndarray) -> np.ndarray:
        """Undo `scaled`."""
        signs = self.goals.signs[: scaled.shape[-1]]
        return signs * unwarped(self.scales[: len(signs)], signs * scaled)

    def in_units(self, scaled: np.ndarray) -> np.ndarray:
        """Take (…, r) scaled values to the user's units and signs."""
        return self.goals.signs * self.unscaled(scaled)

    def within(self, scaled: np.ndarray) -> np.ndarray:
        """Tell which rows of (any, r) keep every limit."""
        return ((self.lower <= scaled) & (scaled <= self.upper)).all(axis=1)

    @cached_property
    def failures(self) -> Classifier | None:
        """The model of where the simulator fails; None if it never has."""
        return failures_of(self.data)

    @cached_property
    def noisy(self) -> np.ndarray:
        """(r,) whether a quantity reads an output that is known to be noisy."""
        names = set(np.array(self.goals.outputs)[self.data.noisy_outputs].tolist())
        return np.array([not names.isdisjoint(each.names) for each in self.goals.quantities])

    @cached_property
    def noise(self) -> np.ndarray:
        """(r,) the variance of a result, as the model has it."""
        outputs = warped(self.posterior.warps, self.results.outputs)
        noise = np.broadcast_to(self.posterior.noise, outputs.shape)
        return np.median(self.of_outputs(self.results.designs, Moments(outputs, noise))[1], axis=0)

    @cached_property
    def denoised(self) -> Moments:
        """(n, r) the results' quantities, as observed or, where they are noisy, as estimated."""
        observed, designs = self.scaled(self.results.values), self.results.designs
        if not self.noisy.any():
            return Moments(observed, np.zeros(observed.shape))
        mean, variance, _ = self.moments(designs)
        if self.goals.approximated:  # keep what the approximation misses at each result
            outputs = warped(self.posterior.warps, self.results.outputs)
            mean = mean + observed - self.of_outputs(designs, Moments(outputs, 0 * outputs)).mean
        return Moments(np.where(self.noisy, mean, observed), variance * self.noisy)

    @cached_property
    def assurance(self) -> np.ndarray:
        """(n,) the probability that a result keeps its limits once the noise is taken out."""
        mean, variance, _ = self.denoised.take(noisy := np.flatnonzero(self.noisy))
        sd = np.sqrt(variance) + 1e-150
        each = ndtr((self.upper[noisy] - mean) / sd) - ndtr((self.lower[noisy] - mean) / sd)
        return self.results.feasible * each.prod(axis=1)

    @cached_property
    def ranking(self) -> np.ndarray:
        """The results, best first, once the noise is taken out."""
        risk = 1 - self.assurance.clip(max=ASSURED)
        objective = self.denoised.mean[:, 0] if self.noisy[0] else None
        return self.results.ranking(objective, risk)

    @cached_property
    def front(self) -> np.ndarray:
        """The feasible results that none dominates once the noise is taken out, in order of the
        first objective. If any are assured, only they compete."""
        assured = self.assurance >= ASSURED
        rows = np.flatnonzero(assured if assured.any() else self.results.feasible)
        return rows[front_of(self.denoised.mean[rows, : self.count])]
