"""Predictions of more outputs than can each have a model.

Some outputs get one, and every other is a linear regression on the few of those that it follows
most closely. In a field of stresses, these are its neighbours.

n: rows    q: designs    m: outputs    k: those with a model
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from pplsbo_ppl.numerics.arrays import correlations
from pplsbo_ppl.observations import MOST_MODELS, Observations
from pplsbo_ppl.quantities.approximation import representatives
from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.coupling import Coupling
from pplsbo_ppl.surrogate.prediction import NINETY, Prediction, Standardisation, unwarped, warped

if TYPE_CHECKING:
    from pplsbo_ppl.surrogate.widening import Widened

_NEIGHBOURS = 4
_RIDGE = 1e-6  # for standardised outputs, and for each row


class Interpolated:
    """The part of `ForReaders` that predictions and draws need. Its scales are standardised."""

    def __init__(self, data: Observations, fit: Callable[[Observations], "Widened"]) -> None:
        results = data.results
        self.warps = [Standardisation.of(column) for column in results.outputs.T]
        rows = warped(self.warps, results.outputs)
        chosen = _chosen(results, rows)
        self.modelled = fit(data.with_outputs(chosen.tolist()))
        self.modelled_scales = [self.warps[column] for column in chosen]
        self.weights, misfit, self.residual_variances = on_neighbours(rows, chosen)
        self.noise = np.zeros(len(self.warps))  # the moments include it
        self.failures = self.modelled.failures

        median, low, high, _ = self.modelled.unseen
        errors = rows - warped(self.modelled_scales, median) @ self.weights
        errors /= np.sqrt(self._variance((high - low) / (2 * NINETY))).clip(1e-150)
        self.coupling = Coupling.of(data, lambda: errors / errors.std(axis=0).clip(1))
        self._misfits = Coupling.of(
            data, lambda: misfit / np.sqrt(self.residual_variances).clip(1e-150)
        )

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        """Predict a result, noise included. There are no gradients."""
        assert not gradients
        found = Prediction.of(self.modelled, designs)
        return Moments(
            warped(self.modelled_scales, found.mean) @ self.weights, self._variance(found.sd)
        )

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        in_units = unwarped(self.modelled.warps, self.modelled.sample(designs, draws, rng))
        drawn = warped(self.modelled_scales, in_units)
        drawn = (np.concat(drawn) @ self.weights).reshape(draws, len(designs), -1)
        return drawn + np.sqrt(self.residual_variances) * self._misfits.mix(
            rng.normal(size=drawn.shape)
        )

    def _variance(self, sd: np.ndarray) -> np.ndarray:
        """Return (q, m) variances from the (q, k) `sd` in the user's units. Neighbours are taken to
        err together."""
        return (
            sd / [warp.spread for warp in self.modelled_scales] @ abs(self.weights)
        ) ** 2 + self.residual_variances


def _chosen(results: Observations, rows: np.ndarray) -> np.ndarray:
    """Choose the outputs that get a model: single numbers first, and then entries of vectors."""
    lone = np.flatnonzero([name in results.problem.needed for name in results.goals.outputs])
    lone = lone[: MOST_MODELS // 2]
    return np.union1d(lone, representatives(rows, MOST_MODELS - len(lone)))


def on_neighbours(
    rows: np.ndarray, chosen: np.ndarray
) -> tuple[sparse.csc_array, np.ndarray, np.ndarray]:
    """Regress each column of the (n, m) standardised `rows` on the few `chosen` ones that are most
    like it. Return the (k, m) weights, the (n, m) residuals and their (m,) variances."""
    (count, width), modelled = rows.shape, rows[:, chosen]
    likeness = np.abs(correlations(rows, modelled))
    likeness[chosen, np.arange(len(chosen))] = 2
    nearest = np.argsort(-likeness, axis=1)[:, : np.clip(count // 3, 1, _NEIGHBOURS)]
    regressors = modelled.T[nearest]  # (m, neighbours, n)
    gram = regressors @ regressors.mT + _RIDGE * count * np.eye(nearest.shape[1])
    weights = np.linalg.solve(gram, regressors @ rows.T[..., None])[..., 0]
    weights[chosen] = np.arange(nearest.shape[1]) == 0
    places = nearest.ravel(), np.repeat(np.arange(width), nearest.shape[1])
    matrix = sparse.csc_array((weights.ravel(), places), (len(chosen), width))
    residuals = rows - modelled @ matrix
    return matrix, residuals, (residuals**2).sum(axis=0) / max(count - _NEIGHBOURS - 1, 1)
