"""What the models make of the trials so far.

Rows are the complete designs, then the failed, then the pending. The outputs' models believe that
the last two kinds would come out as predicted. Once a design has failed, one more model learns
where, as a constraint on a label that is 1 for a failure.
"""

from dataclasses import dataclass

import numpy as np

from pplsbo_ppl.search.interface import History
from pplsbo_ppl.surrogate.warped.directions import Directions
from pplsbo_ppl.surrogate.warped.fit import output_warp
from pplsbo_ppl.surrogate.warped.kernel import RELEVANCE
from pplsbo_ppl.surrogate.warped.posterior import Posterior, additive_blocks, condition
from pplsbo_ppl.surrogate.warped.training import choose_period, fit_hyperparameters
from pplsbo_ppl.surrogate.warped.warps import Span

_SETTLED = 30  # rows, from which an output's hyperparameters are fitted at every other proposal
_AFRESH_EVERY = 14  # proposals, between its attempts at a better mode of them
_TOLERATED = 0.35  # the predicted label above which a design is expected to fail
_FAR = 1e8  # in standard deviations; a limit beyond this is brought nearer


@dataclass(frozen=True, eq=False)
class Belief:
    """All in warped units, with a last column for failures if there have been any."""

    posterior: Posterior
    directions: Directions
    hyper: np.ndarray  # (m, p)
    lower: np.ndarray  # (m,)
    upper: np.ndarray  # (m,)
    blur: np.ndarray  # (m,) variance that no trial removes: a failure may be a matter of chance
    outcomes: np.ndarray  # (rows, 2) marks the complete and the failed; (0, 2) if none failed
    ranked: np.ndarray  # (n, d) the complete designs, best first
    best: float  # the objective to beat, pending designs included; infinite if none is feasible

    @classmethod
    def of(
        cls, history: History, directions: Directions, warm: np.ndarray, turn: int, noisy: bool
    ) -> "Belief":
        """`warm` holds earlier hyperparameters, for as many of the outputs as had them."""
        rows, count = history.taken, len(history.designs)
        grams = additive_blocks(rows, rows)
        columns, pairs = _unit_columns(history)
        if directions.rows == count and len(warm):  # the subspace is new
            period = choose_period(rows, grams, columns, directions, warm)
            directions = directions._replace(period=period)

        def fitted(output: int, unit: np.ndarray) -> np.ndarray:
            start = warm[output] if output < len(warm) else None
            if start is not None and count >= _SETTLED and (turn + output) % 2:
                return start
            afresh, shown = (turn + output) % _AFRESH_EVERY == 0, noisy and not output
            return fit_hyperparameters(rows, grams, unit, directions, start, afresh, shown)

        hyper = np.array([fitted(*pair) for pair in enumerate(columns)])
        warps = list(map(output_warp, columns, hyper))
        targets = [warp.within(unit) for warp, unit in zip(warps, columns, strict=True)]
        limits = np.array([warp.apply(pair) for warp, pair in zip(warps, pairs, strict=True)])
        lower, upper = np.where(np.isfinite(limits), limits.clip(-_FAR, _FAR), limits).T
        posterior = condition(hyper, directions, rows, grams, targets)

        observed = np.array([column[:count] for column in targets]).T
        errors = posterior.noise[0] * posterior.weights[:, 0, :count].mean(axis=0)
        objective = observed[:, 0] - errors  # without its noise
        violation = np.maximum(np.maximum(lower - observed, observed - upper), 0).sum(axis=1)
        order = np.lexsort([objective, violation, ~history.eligible, ~history.feasible])
        best = objective[history.feasible].min(initial=np.inf)
        if len(history.pending):
            expected, _ = posterior.moments(history.pending, grams[:, -len(history.pending) :])
            feasible = ((lower <= expected) & (expected <= upper)).all(axis=1)
            best = expected[feasible, 0].min(initial=best)
        return cls(
            posterior=posterior,
            directions=directions,
            hyper=hyper,
            lower=lower,
            upper=upper,
            blur=posterior.noise * (np.arange(len(hyper)) >= history.outputs.shape[1]),
            outcomes=_outcomes(history),
            ranked=history.designs[order].clip(0, 1),
            best=float(best),
        )

    @property
    def _log_relevances(self) -> np.ndarray:
        """(m, d)."""
        return self.hyper[:, RELEVANCE : RELEVANCE + self.ranked.shape[1]]

    @property
    def relevance(self) -> np.ndarray:
        """(d,) shares, which sum to 1, of how much each variable matters to some output."""
        sizes = np.exp(self._log_relevances.max(axis=0))
        return sizes / sizes.sum()

    @property
    def weights(self) -> np.ndarray:
        """(d,) how much each variable matters to the objective, with 1 for the most."""
        logs = self._log_relevances[0]
        return np.exp(logs - logs.max())

    def expected(self, design: np.ndarray) -> float:
        """The objective at one design."""
        grams = additive_blocks(design[None], self.posterior.designs)
        return float(self.posterior.moments(design[None], grams)[0][0, 0])


def _outcomes(history: History) -> np.ndarray:
    counts = [len(history.designs), len(history.failed), len(history.pending)]
    return np.repeat(np.eye(3, 2), counts, axis=0) if counts[1] else np.empty((0, 2))


def _unit_columns(history: History) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each modelled output on [0, 1], and its two limits on that scale."""
    span = Span.of(history.outputs)
    unit = span.apply(history.outputs).clip(0, 1)
    limits = span.apply(np.array([history.lower, history.upper]))
    idle = (np.ptp(unit, axis=0) < 1e-9) & (limits[0] <= 0) & (limits[1] >= 0)
    limits[:, idle] = [[-np.inf], [np.inf]]  # an output that has always just met its limit
    if not len(history.failed):
        return [*unit.T], [*limits.T]
    labels = np.repeat([0.0, 1.0], [len(history.designs), len(history.failed)])
    return [*unit.T, labels], [*limits.T, np.array([-np.inf, _TOLERATED])]
