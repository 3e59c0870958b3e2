"""The most probable hyperparameters of one output: a hand-tuned path through `model.py`.

Newton steps with the average-information matrix need only two or three factorisations from a warm
start. They run in NumPy and LAPACK on matrices of their true size: compiled code would need padded
ones, and seconds of compilation for each size.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.surrogate.warped import kernel
from pplsbo_ppl.surrogate.warped.kernel import (
    ABOVE,
    ADDITIVE,
    BELOW,
    BEND,
    BOWL,
    COMMON,
    KIN,
    KINKED,
    LINEAR,
    NOISE,
    POWER,
    RATE,
    RELEVANCE,
    ROUGH,
    SMOOTH,
    SPARSE,
    SQUARE,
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

Slopes = tuple[np.ndarray, np.ndarray]  # (n, d) of the warped designs, by BEND and by POWER


class Data(NamedTuple):
    designs: np.ndarray  # (n, d)
    scores: np.ndarray  # (n, k)
    grams: np.ndarray  # (2, n, n) additive
    kinship: np.ndarray  # (d, d)
    unit: np.ndarray  # (n,) the output, in [0, 1]
    shares: np.ndarray  # (n,) of the warp's Jacobian; see `tie_shares`


def tie_shares(unit: np.ndarray) -> np.ndarray:
    """Equal values count once, or a plateau would reward stretching its end without limit."""
    _, which, counts = np.unique(unit, return_inverse=True, return_counts=True)
    return 1 / counts[which]


def output_warp(unit: Array, hyper: Array) -> OutputWarp:
    """For (n, m) outputs and (m, p) hyperparameters, or for one of each."""
    xp = hyper.__array_namespace__()
    return OutputWarp.of(unit, xp.exp(hyper[..., BELOW]), xp.exp(hyper[..., ABOVE]))


class Density:
    """The log posterior density at `hyper`, up to a constant, and on request its derivatives."""

    def __init__(self, hyper: np.ndarray, data: Data, layout: Layout) -> None:
        self.hyper, self.data, self.layout = hyper, data, layout
        self.scales = scales = Scales.of(hyper, layout)
        self.warp = output_warp(data.unit, hyper)
        self.targets = self.warp.within(data.unit)
        x = warp_inputs(data.designs, scales.bend, scales.power)
        self.features = features = Features.of(x, data.scores, data.kinship, scales)
        self.materns = Materns.between(features, features)
        matrix = kernel.covariance(features, features, data.grams, scales, self.materns)
        diagonal = np.einsum("ii->i", matrix)
        diagonal += kernel.JITTER * diagonal + scales.noise[0]
        self.factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        self.likelihood = -np.inf
        if not failed:
            self.weights = lapack.dpotrs(self.factor, self.targets, lower=True)[0]
            fit = -0.5 * self.targets @ self.weights - np.log(self.factor.diagonal()).sum()
            self.likelihood = fit + data.shares @ np.log(self.warp.slope(data.unit))
        self.value = self.likelihood + self._prior()

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and a positive definite stand-in for minus the Hessian."""
        whitener = lapack.dtrtri(self.factor, lower=True)[0]
        surprise = np.outer(self.weights, self.weights) - whitener.T @ whitener
        # For each hyperparameter, tr(surprise dK) / 2 and the column dK @ weights.
        gradient, shifts = np.zeros(len(self.hyper)), np.zeros((len(surprise), len(self.hyper)))
        slopes = input_warp_slopes(self.data.designs, self.scales.bend, self.scales.power)
        self._by_lengths(gradient, shifts, surprise, slopes)
        self._by_trend(gradient, shifts, surprise, slopes)
        self._by_variances(gradient, shifts, surprise)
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

    def _by_lengths(
        self, gradient: np.ndarray, shifts: np.ndarray, surprise: np.ndarray, slopes: Slopes
    ) -> None:
        """Add what moves the Matérns' distances: the rates, and the input warp."""
        scales, materns, relevance = self.scales, self.materns, self.layout.relevance
        points = np.hstack([self.features.full, self.features.latent])
        decline = scales.smooth * materns.smooth_slope + scales.rough * materns.rough_slope
        pulled, weighted = surprise * decline, decline * self.weights
        by_points = 2 * (pulled.sum(axis=1)[:, None] * points - pulled @ points)
        total = weighted.sum(axis=1)[:, None]
        offsets = total * points - weighted @ points
        gradient[RELEVANCE:] += (by_points * points).sum(axis=0)
        shifts[:, RELEVANCE:] += 2 * (
            points * (2 * offsets - total * points) + weighted @ points**2
        )
        gradient[RATE] = gradient[relevance].sum()  # so this must come before the trend's share
        shifts[:, RATE] = shifts[:, relevance].sum(axis=1)

        full = self.features.full
        columns = slice(full.shape[1])
        for index, slope in zip((BEND, POWER), slopes, strict=True):
            moved = slope * scales.rates
            gradient[index] += np.vdot(by_points[:, columns], moved)
            crossed = moved * offsets[:, columns] - full * (weighted @ moved)
            shifts[:, index] += 2 * (crossed.sum(axis=1) + weighted @ (full * moved).sum(axis=1))

    def _by_trend(
        self, gradient: np.ndarray, shifts: np.ndarray, surprise: np.ndarray, slopes: Slopes
    ) -> None:
        """Add what moves the trend: its variances, the relevances, and the input warp."""
        scales, weights, loaded = self.scales, self.weights, self.features.loaded
        x, squares = np.hsplit(self.features.powers, 2)
        of_x, of_squares = ((surprise @ power, weights @ power) for power in (x, squares))
        sparse, ones = scales.sparse * x, np.ones(x.shape[1])
        parts = [
            (LINEAR, scales.linear * x, *of_x),
            (SPARSE, sparse, *of_x),
            (COMMON, scales.common * np.outer(x @ ones, ones), *of_x),
            (KIN, scales.kin * (x @ self.data.kinship), *of_x),
            (SQUARE, scales.square * squares, *of_squares),
            (BOWL, scales.bowl * np.outer(squares @ ones, ones), *of_squares),
        ]
        for index, part, by_part, loads in parts:
            gradient[index] += np.vdot(part, by_part)
            shifts[:, index] += 2 * (part @ loads)
        gradient[self.layout.relevance] += (sparse * of_x[0]).sum(axis=0)
        shifts[:, self.layout.relevance] += 2 * sparse * of_x[1]

        by_powers = surprise @ loaded
        for index, slope in zip((BEND, POWER), slopes, strict=True):
            moved = np.hstack([slope, 2 * x * slope])
            gradient[index] += np.vdot(by_powers, moved)
            shifts[:, index] += moved @ (weights @ loaded) + loaded @ (weights @ moved)

    def _by_variances(self, gradient: np.ndarray, shifts: np.ndarray, surprise: np.ndarray) -> None:
        scales, weights = self.scales, self.weights
        terms = [
            (SMOOTH, scales.smooth, self.materns.smooth),
            (ROUGH, scales.rough, self.materns.rough),
            (ADDITIVE, scales.additive, self.data.grams[0]),
            (KINKED, scales.kinked, self.data.grams[1]),
        ]
        for index, variance, matrix in terms:
            gradient[index] = variance.item() * np.vdot(surprise, matrix)
            shifts[:, index] = 2 * variance.item() * (matrix @ weights)
        gradient[NOISE] = scales.noise.item() * surprise.trace()
        shifts[:, NOISE] = 2 * scales.noise.item() * weights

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
