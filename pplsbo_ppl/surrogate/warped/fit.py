"""The most probable hyperparameters of one output: a hand-tuned path through `model.py`.

Newton steps with the average-information matrix need only two or three factorisations from a warm
start. They run in NumPy and LAPACK on matrices of their true size: compiled code would need padded
ones, and seconds of compilation for each size.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pplsbo_ppl.surrogate.warped import kernel
from pplsbo_ppl.surrogate.warped.kernel import (
    ABOVE,
    ADDITIVE,
    BELOW,
    BEND,
    NOISE,
    POWER,
    ROUGH,
    SMOOTH,
    Features,
    Layout,
    Materns,
    Scales,
)
from pplsbo_ppl.surrogate.warped.warps import (
    OutputWarp,
    input_warp_slopes,
    typical_value,
    warp_inputs,
)

_LONGEST_STEP = 1.5
_REACH = 7.0  # how far a hyperparameter may go from its prior's centre
_LEAST_MARGIN = 0.15  # as a share of the way from that end to a typical value
_ENOUGH = 0.05  # a foreseen gain in log density that is not worth a step


class Data(NamedTuple):
    designs: np.ndarray  # (n, d)
    scores: np.ndarray  # (n, k)
    gram: np.ndarray  # (n, n) additive
    unit: np.ndarray  # (n,) the output, in [0, 1]
    shares: np.ndarray  # (n,) of the warp's Jacobian; see `tie_shares`


def tie_shares(unit: np.ndarray) -> np.ndarray:
    """Equal values count once, or a plateau would reward stretching its end without limit."""
    _, which, counts = np.unique(unit, return_inverse=True, return_counts=True)
    return 1 / counts[which]


class Density:
    """The log posterior density at `hyper`, up to a constant, and on request its derivatives."""

    def __init__(self, hyper: np.ndarray, data: Data, layout: Layout) -> None:
        self.hyper, self.data, self.layout = hyper, data, layout
        self.scales = scales = Scales.of(hyper, layout)
        self.warp = OutputWarp.of(data.unit, np.exp(hyper[BELOW]), np.exp(hyper[ABOVE]))
        self.targets = self.warp.within(data.unit)
        self.x = warp_inputs(data.designs, scales.bend, scales.power)
        self.features = features = Features.of(self.x, data.scores, scales)
        self.materns = Materns.between(features.curved, features.curved)
        matrix = kernel.covariance(features, features, data.gram, scales, self.materns)
        diagonal = np.einsum("ii->i", matrix)
        diagonal += kernel.JITTER * diagonal + scales.noise[0]
        self.factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        self.value = -np.inf
        if not failed:
            self.weights = lapack.dpotrs(self.factor, self.targets, lower=True)[0]
            fit = -0.5 * self.targets @ self.weights - np.log(self.factor.diagonal()).sum()
            self.value = fit + data.shares @ np.log(self.warp.slope(data.unit)) + self._prior()

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and a positive definite stand-in for minus the Hessian."""
        whitener = lapack.dtrtri(self.factor, lower=True)[0]
        surprise = np.outer(self.weights, self.weights) - whitener.T @ whitener
        gradient, shifts = self._by_kernel(surprise)
        self._by_warp(gradient, shifts)
        whitened = whitener @ shifts
        information = 0.5 * (whitened.T @ whitened)
        np.einsum("ii->i", information)[:] += self.stiffness
        return gradient - self.stiffness * (self.hyper - self.layout.centre), information

    def _prior(self) -> float:
        layout, tails = self.layout, kernel.RELEVANCE_TAILS
        squares = ((self.hyper - layout.centre) / layout.spread) ** 2
        heavy = squares[layout.relevance] / tails
        self.stiffness = layout.spread**-2
        self.stiffness[layout.relevance] *= (1 + 1 / tails) / (1 + heavy)
        squares[layout.relevance] = (tails + 1) * np.log1p(heavy)
        return -0.5 * squares.sum()

    def _by_kernel(self, surprise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each hyperparameter, tr(surprise dK) / 2 and the column dK @ weights."""
        (curved, trend), scales, weights = self.features, self.scales, self.weights
        materns = self.materns
        decline = scales.smooth * materns.smooth_slope + scales.rough * materns.rough_slope
        pulled = surprise * decline
        by_curved = 2 * (pulled.sum(axis=1)[:, None] * curved - pulled @ curved)
        by_trend = surprise @ trend
        gradient = (by_curved * curved).sum(axis=0) @ self.layout.curved
        gradient += (by_trend * trend).sum(axis=0) @ self.layout.trend

        weighted = decline * weights
        total, first = weighted.sum(axis=1)[:, None], weighted @ curved
        spreads = curved * (total * curved - 2 * first) + weighted @ curved**2
        loads = weights @ trend
        shifts = 2 * (spreads @ self.layout.curved + (trend * loads) @ self.layout.trend)

        slopes = input_warp_slopes(self.data.designs, scales.bend, scales.power)
        for index, slope in zip((BEND, POWER), slopes, strict=True):
            moved, moved_trend = self._feature_slopes(slope)
            gradient[index] = np.vdot(by_curved, moved) + np.vdot(by_trend, moved_trend)
            crossed = moved * (total * curved - first) - curved * (weighted @ moved)
            shifts[:, index] = 2 * (crossed.sum(axis=1) + weighted @ (curved * moved).sum(axis=1))
            shifts[:, index] += moved_trend @ loads + trend @ (weights @ moved_trend)

        terms = [
            (SMOOTH, scales.smooth, materns.smooth),
            (ROUGH, scales.rough, materns.rough),
            (ADDITIVE, scales.additive, self.data.gram),
        ]
        for index, variance, matrix in terms:
            gradient[index] = variance.item() * np.vdot(surprise, matrix)
            shifts[:, index] = 2 * variance.item() * (matrix @ weights)
        gradient[NOISE] = scales.noise.item() * surprise.trace()
        shifts[:, NOISE] = 2 * scales.noise.item() * weights
        return gradient, shifts

    def _feature_slopes(self, slope: np.ndarray) -> Features:
        """How the features move when the warped designs move by `slope`."""
        total = slope.sum(axis=1, keepdims=True)
        return Features(
            np.concat([slope, 0 * self.data.scores], axis=1) * self.scales.curved,
            np.concat([slope, slope, 2 * self.x * slope, total, 0 * total], axis=1)
            * self.scales.trend,
        )

    def _by_warp(self, gradient: np.ndarray, shifts: np.ndarray) -> None:
        """Fill in the two margins of the output warp, which move the targets and not K."""
        warp, targets, unit, shares = self.warp, self.targets, self.data.unit, self.data.shares
        margins = np.array([[warp.below], [warp.above]])
        closeness = 1 / (np.array([unit, 1 - unit]) + margins)
        raw = closeness * margins * [[1 / warp.spread], [-1 / warp.spread]]
        stretch = raw @ targets / len(unit)
        moved = raw - raw.sum(axis=1, keepdims=True) / len(unit) - stretch[:, None] * targets
        steepening = -(margins * closeness**2 / closeness.sum(axis=0)) @ shares
        gradient[[BELOW, ABOVE]] = steepening - stretch * shares.sum() - moved @ self.weights
        shifts[:, [BELOW, ABOVE]] = -2 * moved.T


def _least_margins(unit: np.ndarray) -> np.ndarray:
    """The logs of floors under the output warp's two margins.

    Designs that crowd round a minimum reward stretching that end without limit, which then keeps
    the search there.
    """
    typical = typical_value(unit)
    return np.log(_LEAST_MARGIN * np.array([typical, 1 - typical]) + 1e-5)


def maximise(start: np.ndarray, data: Data, layout: Layout, steps: int) -> Density:
    """Climb from `start` by at most `steps` damped Newton steps, none of them downhill."""
    lowest, highest = layout.centre - _REACH, layout.centre + _REACH
    lowest[[BELOW, ABOVE]] = _least_margins(data.unit)
    best, damping, stale = Density(start.clip(lowest, highest), data, layout), 0.1, True
    for _ in range(steps if np.isfinite(best.value) else 0):
        if stale:
            gradient, information = best.derivatives()
            pinned = np.where(gradient > 0, best.hyper >= highest, best.hyper <= lowest)
        step, failed = lapack.dposv(information + np.diag(damping + 1e9 * pinned), gradient)[1:]
        if failed or not step @ gradient > 2 * _ENOUGH:
            break
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        trial = Density(np.clip(best.hyper + step, lowest, highest), data, layout)
        if stale := trial.value > best.value:
            best, damping = trial, damping / 2
        else:
            damping = 8 * damping + 2
    return best
