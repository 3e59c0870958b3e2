"""The surrogate in the outputs' own units, for predictions and for checks of its honesty."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.surrogate.warped.directions import (
    LATENT_DIM,
    SEARCH_EM,
    Directions,
    find_directions,
)
from pplsbo_ppl.surrogate.warped.fit import output_warp
from pplsbo_ppl.surrogate.warped.posterior import Posterior, additive_blocks, condition
from pplsbo_ppl.surrogate.warped.training import choose_period, fit_hyperparameters
from pplsbo_ppl.surrogate.warped.warps import OutputWarp, Span

_NODES = 48  # of the quadrature that takes moments back through the warp
_BATCH = 256


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a simulation would return: normal once warped. Every result is (rows, outputs)."""

    centre: np.ndarray
    spread: np.ndarray
    span: Span
    warp: OutputWarp

    @property
    def mean(self) -> np.ndarray:
        values, weights = self._quadrature()
        return self.span.undo(np.tensordot(weights, values, 1))

    @property
    def sd(self) -> np.ndarray:
        values, weights = self._quadrature()
        offsets = values - np.tensordot(weights, values, 1)
        return self.span.width * np.sqrt(np.tensordot(weights, offsets**2, 1))

    def quantile(self, probability: float) -> np.ndarray:
        return self.span.undo(
            self.warp.undo(self.centre + special.ndtri(probability) * self.spread)
        )

    def score(self, values: np.ndarray) -> np.ndarray:
        """Errors that are standard normal if the prediction is calibrated."""
        return (self.warp.apply(self.span.apply(values)) - self.centre) / self.spread

    def probability(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Of each output's lying between its limits, which may be infinite."""
        return special.ndtr(self.score(upper)) - special.ndtr(self.score(lower))

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        values = self.warp.undo(self.centre + nodes[:, None, None] * self.spread)
        return values, weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Surrogate:
    posterior: Posterior
    hyper: np.ndarray  # (m, p)
    directions: Directions
    targets: np.ndarray  # (n, m) warped
    span: Span
    warp: OutputWarp

    def predict(self, designs: np.ndarray) -> Prediction:
        parts = [
            self.posterior.moments(batch, additive_blocks(batch, self.posterior.designs))
            for batch in np.split(designs, range(_BATCH, len(designs), _BATCH))
        ]
        mean, variance = map(np.concat, zip(*parts, strict=True))
        return self._prediction(mean, variance + self.posterior.noise)

    def leave_one_out(self) -> Prediction:
        """Each row from the others, with the hyperparameters held and its scores out of fold."""
        designs = self.posterior.designs
        grams = additive_blocks(designs, designs)
        honest = condition(self.hyper, self.directions, designs, grams, self.targets.T, True)
        precision = (honest.whitener**2).sum(axis=2).T
        return self._prediction(self.targets - honest.weights[0].T / precision, 1 / precision)

    def _prediction(self, mean: np.ndarray, variance: np.ndarray) -> Prediction:
        varies = np.ptp(self.targets, axis=0) > 1e-6
        return Prediction(mean, np.where(varies, np.sqrt(variance), 1e-14), self.span, self.warp)


def fit_surrogate(
    designs: np.ndarray, outputs: np.ndarray, key: int, noisy: bool = False
) -> Surrogate:
    """Fit two or more (n, d) designs in the unit cube and their finite (n, m) outputs.

    `noisy` says that the first output is known to be noisy.
    """
    span = Span.of(outputs)
    unit = span.apply(outputs)
    directions = find_directions(designs, unit, min(LATENT_DIM, designs.shape[1]), SEARCH_EM, key)
    grams = additive_blocks(designs, designs)

    def fitted(directions: Directions) -> np.ndarray:
        return np.array(
            [
                fit_hyperparameters(designs, grams, column, directions, noisy=noisy and not output)
                for output, column in enumerate(unit.T)
            ]
        )

    with one_thread(len(designs)):
        hyper = fitted(directions)
        if period := choose_period(designs, grams, [*unit.T], directions, hyper):
            directions = directions._replace(period=period)
            hyper = fitted(directions)
    warp = output_warp(unit, hyper)
    targets = warp.apply(unit)
    posterior = condition(hyper, directions, designs, grams, targets.T)
    return Surrogate(posterior, hyper, directions, targets, span, warp)
