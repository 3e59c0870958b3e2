"""Where the simulator fails: a Gaussian process classifier, by expectation propagation.

A design fails where a latent function is above 0, and elsewhere with a fixed chance. The step has
no width, so the edge of a failing region sharpens as trials close in on it. The chance and the
kernel are chosen from a few by their marginal likelihood. Cross-validation would not do: a search
crowds its trials on an edge that it believes in, where a sharp step can explain any outcome.

n: rows    q: designs to predict    d: columns of the cube
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtr

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.cube import SAME
from pplsbo_ppl.surrogate.base import Moments

_MOST_RESULTS = 200
_SWEEPS, _DAMPING = 30, 0.35
_BLUR = 1e-7  # the variance that keeps equal designs with unequal outcomes possible
_RARE = 1e-3  # the chance of failing outside a region, if there is said to be none


class _Kernel(NamedTuple):
    """A plane, and bumps of this variance whose length is a share of the cube's diagonal."""

    variance: float
    length: float

    def bumps(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        squares = cdist(left, right, "sqeuclidean") / (left.shape[1] * self.length**2)
        return self.variance * np.exp(-squares / 2)

    def plane(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return 1 + 12 * (left - 0.5) @ (right - 0.5).T / left.shape[1]


_KERNELS = (_Kernel(0.03, 0.3), _Kernel(1.0, 0.3), _Kernel(3.0, 0.1))


@dataclass(frozen=True, eq=False)
class Classifier:
    designs: np.ndarray  # (n, d)
    failed: np.ndarray  # (n,)
    kernel: _Kernel
    chance: float  # of failing outside any region
    weights: np.ndarray  # (n,)
    whitener: np.ndarray  # (n, n)
    by_chance: np.ndarray  # (n,) whether a row more probably failed by chance than in a region
    score: float  # the log marginal likelihood

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        """Return (q, 1) moments of the latent function."""
        rows, (count, dim) = self.designs, designs.shape
        bumps = self.kernel.bumps(designs, rows)
        cross = bumps + self.kernel.plane(designs, rows)
        whitened = cross @ self.whitener
        prior = 1 + self.kernel.variance + 12 * ((designs - 0.5) ** 2).mean(axis=1)
        variance = np.maximum(prior - (whitened**2).sum(axis=1), 0) + _BLUR
        moments = Moments((cross @ self.weights)[:, None], variance[:, None])
        if not gradients:
            return moments
        pulls = np.array([np.tile(self.weights, (count, 1)), -2 * whitened @ self.whitener.T])
        near = pulls * bumps / (dim * self.kernel.length**2)
        slopes = (
            near @ rows - near.sum(axis=2)[..., None] * designs + 12 * pulls @ (rows - 0.5) / dim
        )
        slopes[1] += 24 * (designs - 0.5) / dim
        return moments._replace(gradients=slopes[:, :, None])

    def chance_of_failing(self, designs: np.ndarray) -> np.ndarray:
        """Return (q,) the chance, in a region or by chance. At a design that was tried, the side of
        the edge is known, which the normal approximation blurs."""
        mean, variance, _ = self.moments(designs)
        in_region = ndtr(mean / np.sqrt(variance))[:, 0]
        is_same = cdist(designs, self.designs, "chebyshev") < SAME
        in_region[is_same[:, self.failed & ~self.by_chance].any(axis=1)] = 1
        in_region[is_same[:, ~self.failed].any(axis=1)] = 0
        return in_region + (1 - in_region) * self.chance


def failures_of(data: Observations) -> Classifier | None:
    """Learn where the simulator fails in the target context; None if it never has."""
    if not len(data.failed):
        return None
    designs = np.concat([data.results.designs[-_MOST_RESULTS:], data.failed.designs])
    return classify(designs, np.arange(len(designs)) >= len(designs) - len(data.failed))


def classify(designs: np.ndarray, failed: np.ndarray) -> Classifier:
    """Fit the likeliest classifier to (n, d) designs and (n,) whether each failed."""
    share = float(failed.mean())
    choices = [*product(_KERNELS, [_RARE]), *product(_KERNELS[:1], [share / 2, share])]
    fits = [_propagate(designs, failed, *choice) for choice in choices]
    return max(fits, key=lambda fit: fit.score)


def _propagate(
    designs: np.ndarray, failed: np.ndarray, kernel: _Kernel, chance: float
) -> Classifier:
    """Run expectation propagation. All the sites are updated at once, and damped."""
    prior = kernel.bumps(designs, designs) + kernel.plane(designs, designs)
    prior += _BLUR * np.eye(len(prior))
    signs, floor = np.where(failed, 1.0, -1.0), np.where(failed, np.log(chance), -np.inf)
    precision, centre = np.full(len(prior), 1e-6), np.zeros(len(prior))  # of each row's site
    for _ in range(_SWEEPS):
        factor = lapack.dpotrf(prior + np.diag(1 / precision), lower=True)[0]
        whitener = lapack.dtrtri(factor, lower=True)[0].T
        weights, diagonal = whitener @ (centre @ whitener), (whitener**2).sum(axis=1)
        mean = centre - weights / diagonal
        variance = np.maximum(1 / diagonal - 1 / precision, _BLUR)

        # Match the moments of each cavity distribution times the row's likelihood.
        z = signs * mean / np.sqrt(variance)
        explained = np.log1p(-chance) + log_ndtr(z)
        evidence = np.logaddexp(floor, explained)
        ratio = np.exp(np.log1p(-chance) - z**2 / 2 - evidence) / np.sqrt(2 * np.pi)
        sites = (weights**2 / diagonal - centre * weights - np.log(diagonal)) / 2
        score = np.sum(evidence + sites - np.log(factor.diagonal()))
        shrink = np.clip(ratio * (z + ratio), 1e-6, 0.99)
        wanted = shrink / (1 - shrink) / variance
        pull = wanted * mean + signs * ratio / np.sqrt(variance) / (1 - shrink)
        pull = (1 - _DAMPING) * precision * centre + _DAMPING * pull
        precision = (1 - _DAMPING) * precision + _DAMPING * wanted
        centre = pull / precision
    by_chance = failed & (floor + log_ndtr(-z) > log_ndtr(z))
    return Classifier(designs, failed, kernel, chance, weights, whitener, by_chance, score)
