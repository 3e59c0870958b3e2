"""From a surrogate's predictions of the outputs to the objective, the limits and the incumbent.

n: complete trials    d: columns of the unit cube    r: quantities
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.front import front_of
from pplsbo_ppl.problem.relaxation import Relaxation
from pplsbo_ppl.search.acquisition import log_probability
from pplsbo_ppl.search.formulas import Formulas, Propagation
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.search.noise import noisy_outputs
from pplsbo_ppl.surrogate.base import Fit, Moments
from pplsbo_ppl.surrogate.classifier import Classifier
from pplsbo_ppl.surrogate.prediction import Standardisation, unwarped, warped

ASSURED = 0.95  # the probability of being feasible that the best trial should have
_FAR = 1e8  # in standard deviations; a limit beyond this is brought nearer


class Forecast:
    """The goals' quantities, of which the first `count` are objectives, to be minimised.

    Each is on a scale on which its predictions are about normal and its observed values have about
    unit spread. An output keeps its model's scale, so all the limits on it share that model. The
    latent function of the `failures`, if given, is one more quantity, which may not exceed 0.
    """

    def __init__(self, fit: Fit, history: History, failures: Classifier | None = None) -> None:
        self.fit, self.history, goals = fit, history, history.goals
        places, warps = {name: at for at, name in enumerate(goals.outputs)}, list(fit.warps)
        self.failures, self.count = failures, goals.count
        self._columns = []  # among the outputs, and then the formulas
        formulas = []  # among the quantities
        for column, quantity in enumerate(goals.quantities):
            self._columns.append(places.get(quantity.name or "", len(warps)))
            if quantity.name not in places:
                formulas.append(column)
                warps.append(Standardisation.of(goals.signs[column] * history.values[:, column]))
        unwanted = (np.arange(len(goals.signs)) < goals.count) | np.isfinite(goals.upper)
        self._formulas = self._propagation(
            [goals.quantities[column] for column in formulas],
            warps[len(places) :],
            np.where(unwanted, goals.signs, -goals.signs)[formulas],
        )
        self._signs = goals.signs
        self.warps = [warps[column] for column in self._columns]
        self._is_plain = self._columns == [*range(len(warps))] and bool((self._signs > 0).all())

        limits = np.array([goals.lower, goals.upper])
        # A quantity that has always just met its limit gives no reason to expect otherwise.
        still = np.ptp(history.values, axis=0) <= 1e-13 * np.abs(history.values[0])
        met = (goals.lower <= history.values[0]) & (history.values[0] <= goals.upper)
        limits[:, still & met] = [[-np.inf], [np.inf]]
        limits = np.where(np.isinf(limits), limits, self._scaled(limits))
        self.lower, self.upper = np.c_[limits, [-np.inf, 0]] if failures else limits

    def moments(
        self, designs: np.ndarray, gradients: bool = False, pieces: bool = False
    ) -> Moments:
        """With `pieces`, the columns go on with those of each objective's `piece_counts`."""
        outputs = self.fit.moments(designs, gradients)
        parts = [self.of_outputs(designs, outputs)]
        if self.failures:
            parts.append(self.failures.moments(designs, gradients))
        if pieces:
            parts += [each.moments(designs, outputs).scaled(sign) for each, sign in self._pieces]
        return Moments.joined(parts, axis=1) if len(parts) > 1 else parts[0]

    def of_outputs(self, designs: np.ndarray, outputs: Moments) -> Moments:
        """The goals' quantities, from the outputs' moments on the fit's scales."""
        if self._is_plain and not self._formulas:
            return outputs
        parts = [outputs, self._formulas.moments(designs, outputs)] if self._formulas else [outputs]
        return Moments.joined(parts, axis=1).take(self._columns).scaled(self._signs)

    @property
    def piece_counts(self) -> list[int]:
        """For each objective: of how many smooth pieces it is the largest, or 0 if it is smooth."""
        return [len(own) * (len(own) > 1) for own in self.history.goals.pieces]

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

    @cached_property
    def front(self) -> np.ndarray:
        """The feasible rows that none dominates once the noise is taken out, in order of the first
        objective. If any rows are assured, only they compete."""
        assured = self.assurance >= ASSURED
        rows = np.flatnonzero(assured if assured.any() else self.history.feasible)
        return rows[front_of(self.fitted[rows, : self.count])]

    def unscaled(self, objectives: np.ndarray) -> np.ndarray:
        """(…, count) from their scales to the user's units, still to be minimised."""
        signs = self._signs[: self.count]
        return signs * unwarped(self.warps[: self.count], signs * objectives)

    def scaled(self, objectives: np.ndarray) -> np.ndarray:
        """The inverse of `unscaled`."""
        signs = self._signs[: self.count]
        return (signs * warped(self.warps[: self.count], signs * objectives)).clip(-_FAR, _FAR)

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
        found = self.of_outputs(self.history.designs, Moments(fitted, noise))
        if not self.history.goals.abridged:
            return found
        observed = Moments(warped(self.fit.warps, self.history.outputs), noise)
        missed = self._scaled(self.history.values)
        missed -= self.of_outputs(self.history.designs, observed).mean
        return found._replace(mean=found.mean + missed)

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self.history.problem.region)

    @cached_property
    def _pieces(self) -> list[tuple[Propagation, float]]:
        """On their objectives' scales."""
        goals = self.history.goals
        return [
            (found, sign)
            for own, warp, sign in zip(goals.pieces, self.warps, goals.signs, strict=False)
            if len(own) > 1
            and (found := self._propagation(own, [warp] * len(own), np.full(len(own), sign)))
        ]

    def _propagation(
        self, expressions: Sequence[Expression], scales: Sequence[Any], bad: np.ndarray
    ) -> Propagation | None:
        if not expressions:
            return None
        formulas = Formulas(expressions, self.history.goals.outputs, self._relaxation)
        return Propagation(formulas, self.fit.warps, scales, bad)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """From the signed quantities in the user's units."""
        return (self._signs * warped(self.warps, self._signs * values)).clip(-_FAR, _FAR)
