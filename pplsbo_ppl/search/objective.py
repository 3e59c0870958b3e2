"""From a surrogate's predictions of the outputs to the objective, the limits and the incumbent.

n: complete trials    d: columns of the unit cube    r: quantities
"""

from functools import cached_property

import numpy as np

from pplsbo_ppl.problem.relaxation import Relaxation
from pplsbo_ppl.search.acquisition import log_probability
from pplsbo_ppl.search.formulas import Formula
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.search.noise import noisy_outputs
from pplsbo_ppl.surrogate.base import Fit, Moments
from pplsbo_ppl.surrogate.classifier import Classifier
from pplsbo_ppl.surrogate.prediction import warped

ASSURED = 0.95  # the probability of being feasible that the best trial should have
_FAR = 1e8  # in standard deviations; a limit beyond this is brought nearer


class Forecast:
    """The goals' quantities, the objective first and to be minimised.

    Each is on a scale on which its predictions are about normal and its observed values have about
    unit spread. An output keeps its model's scale, so all the limits on it share that model. The
    latent function of the `failures`, if given, is one more quantity, which may not exceed 0.
    """

    def __init__(self, fit: Fit, history: History, failures: Classifier | None = None) -> None:
        self.fit, self.history, goals = fit, history, history.goals
        places, warps = {name: at for at, name in enumerate(goals.outputs)}, list(fit.warps)
        self.failures = failures
        self._formulas: list[Formula] = []
        self._columns = []  # among the outputs, and then the formulas
        for column, quantity in enumerate(goals.quantities):
            self._columns.append(places.get(quantity.name or "", len(warps)))
            if quantity.name not in places:
                sign = goals.signs[column]
                bad = sign if column == 0 or np.isfinite(goals.upper[column]) else -sign
                given = goals.outputs, warps, self._relaxation, sign * history.values[:, column]
                self._formulas.append(Formula(quantity, *given, bad))
                warps.append(self._formulas[-1].warp)
        self._signs = goals.signs
        self._warps = [warps[column] for column in self._columns]
        self._is_plain = self._columns == [*range(len(warps))] and bool((self._signs > 0).all())

        limits = np.array([goals.lower, goals.upper])
        # A quantity that has always just met its limit gives no reason to expect otherwise.
        still = np.ptp(history.values, axis=0) <= 1e-13 * np.abs(history.values[0])
        met = (goals.lower <= history.values[0]) & (history.values[0] <= goals.upper)
        limits[:, still & met] = [[-np.inf], [np.inf]]
        limits = np.where(np.isinf(limits), limits, self._scaled(limits))
        self.lower, self.upper = np.c_[limits, [-np.inf, 0]] if failures else limits

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        moments = self._of_outputs(designs, self.fit.moments(designs, gradients))
        if self.failures:
            return Moments.joined([moments, self.failures.moments(designs, gradients)], axis=1)
        return moments

    @property
    def fitted(self) -> np.ndarray:
        """(n, r) the complete trials' quantities, without their noise."""
        return self._at_rows.mean

    @cached_property
    def noise(self) -> np.ndarray:
        """(r,) the variance of a result."""
        return np.median(self._at_rows.variance, axis=0)

    @cached_property
    def noisy(self) -> np.ndarray:
        """(r,) whether a quantity reads an output that is known to be noisy."""
        goals = self.history.goals
        names = set(np.array(goals.outputs)[noisy_outputs(self.history)].tolist())
        return np.array([not names.isdisjoint(quantity.names) for quantity in goals.quantities])

    @cached_property
    def assurance(self) -> np.ndarray:
        """(n,) the probability that a trial keeps its limits once the noise is taken out."""
        feasible, limited = self.history.feasible, np.isfinite(self.lower) | np.isfinite(self.upper)
        doubted = np.flatnonzero(self.noisy & limited[: len(self.noisy)])
        if not len(doubted):
            return 1.0 * feasible
        mean, variance, _ = self.moments(self.history.designs).take(doubted)
        each = log_probability(mean, np.sqrt(variance), self.lower[doubted], self.upper[doubted])
        return feasible * np.exp(each.value.sum(axis=1))

    @cached_property
    def ranking(self) -> np.ndarray:
        """The rows, best first: the assured by their objectives, the other feasible ones by their
        assurance, and then the least violating."""
        history, count = self.history, self.history.values.shape[1]
        observed = self._scaled(history.values)
        beyond = np.maximum(self.lower[:count] - observed, observed - self.upper[:count])
        violation = np.where(history.feasible, 0, beyond.clip(0).sum(axis=1))
        doubt = -self.assurance.clip(max=ASSURED)
        return np.lexsort(
            [self.fitted[:, 0], doubt, violation, ~history.eligible, ~history.feasible]
        )

    @cached_property
    def best(self) -> float:
        """The objective to beat, pending designs included; infinite while none is feasible."""
        first = self.ranking[0]
        best = self.fitted[first, 0] if self.history.feasible[first] else np.inf
        if len(self.history.pending):
            expected = self.moments(self.history.pending).mean
            best = expected[self.within(expected), 0].min(initial=best)
        return float(best)

    def within(self, quantities: np.ndarray) -> np.ndarray:
        """Which rows of (any, r) keep every limit."""
        return ((self.lower <= quantities) & (quantities <= self.upper)).all(axis=1)

    @property
    def objective_relevance(self) -> np.ndarray:
        """(d,) how much each column matters to the objective, with 1 for the most."""
        read = np.flatnonzero(self.history.goals.in_objective)
        relevance = self.fit.relevance[read].max(axis=0, initial=1e-300)
        return relevance / relevance.max()

    @cached_property
    def _at_rows(self) -> Moments:
        fitted = self.fit.fitted[: len(self.history.designs)]
        noise = np.broadcast_to(self.fit.noise, fitted.shape)
        return self._of_outputs(self.history.designs, Moments(fitted, noise))

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self.history.problem.region)

    def _of_outputs(self, designs: np.ndarray, outputs: Moments) -> Moments:
        if self._is_plain and not self._formulas:
            return outputs
        parts = [outputs, *(formula.moments(designs, outputs) for formula in self._formulas)]
        return Moments.joined(parts, axis=1).take(self._columns).scaled(self._signs)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """From the signed quantities in the user's units."""
        return (self._signs * warped(self._warps, self._signs * values)).clip(-_FAR, _FAR)
