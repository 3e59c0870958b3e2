"""Every output's Gaussian process, fitted and conditioned on its rows, in warped units.

n, q: rows    d: columns of the cube    k: latents    m: outputs    p: hyperparameters
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pplsbo_ppl.subspace.arrays import roomy_size
from pplsbo_ppl.subspace.stiefel import Array
from pplsbo_ppl.surrogate.warped import kernel
from pplsbo_ppl.surrogate.warped.kernel import Features, Scales, layout_of
from pplsbo_ppl.surrogate.warped.warps import warp_inputs

_BLOCK = 2**15  # numbers in one block of the additive kernel, so that it stays in the cache


class Posterior(NamedTuple):
    """Plain arrays, so that `moments` runs in NumPy or inside compiled code."""

    scales: Scales  # each (m, 1, …)
    basis: Array  # (d, k)
    designs: Array  # (n, d)
    features: Features  # each (m, n, …)
    whitener: Array  # (m, n, n) the inverse of K's Cholesky factor
    whitened: Array  # (m, n) the targets, times that

    def moments(self, designs: Array, gram: Array = None) -> tuple[Array, Array]:
        """(q, m) mean and variance of the noise-free function."""
        xp = self.whitener.__array_namespace__()
        gram = kernel.additive_gram(designs, self.designs) if gram is None else gram
        features = _features(designs, (designs - 0.5) @ self.basis, self.scales)
        cross = kernel.covariance(features, self.features, gram, self.scales) @ self.whitener.mT
        prior = kernel.prior_variance(features, designs.shape[1], self.scales)
        variance = xp.maximum(prior - (cross * cross).sum(axis=-1), 0) + kernel.JITTER * prior
        return (cross * self.whitened[:, None, :]).sum(axis=-1).T, variance.T

    @property
    def noise(self) -> Array:
        """(m,) variances."""
        return self.scales.noise[:, 0, 0]

    def padded(self) -> "Posterior":
        """The same, with rows that have no effect added, so that few shapes are compiled."""
        extra = roomy_size(len(self.designs)) - len(self.designs)

        def grown(array: np.ndarray, *axes: int) -> np.ndarray:
            result = np.zeros([size + extra * (a in axes) for a, size in enumerate(array.shape)])
            result[tuple(map(slice, array.shape))] = array
            return result

        return self._replace(
            designs=grown(self.designs, 0),
            features=Features(*(grown(part, 1) for part in self.features)),
            whitener=grown(self.whitener, 1, 2),
            whitened=grown(self.whitened, 1),
        )


def additive_blocks(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`kernel.additive_gram`, a few rows at a time."""
    rows = max(1, _BLOCK // right.size)
    blocks = [kernel.additive_gram(left[i : i + rows], right) for i in range(0, len(left), rows)]
    return np.concat(blocks)


def condition(
    hyper: np.ndarray,
    basis: np.ndarray,
    designs: np.ndarray,
    gram: np.ndarray,
    targets: Iterable[np.ndarray],
    scores: np.ndarray | None = None,
) -> Posterior:
    """Condition on each output's warped `targets`, which belong to the first rows of `designs`.

    A row beyond them is believed to come out as predicted: it lowers the variance, and no more.
    """
    scales = Scales.of(hyper, layout_of(*basis.shape))
    features = _features(designs, (designs - 0.5) @ basis if scores is None else scores, scales)
    whitener = np.empty((len(hyper), len(designs), len(designs)))
    whitened = np.zeros((len(hyper), len(designs)))
    for output, column in enumerate(targets):
        own, rows = Scales(*(s[output] for s in scales)), Features(*(f[output] for f in features))
        whitener[output] = _whitener(kernel.covariance(rows, rows, gram, own), own.noise.item())
        seen = slice(len(column))
        whitened[output, seen] = whitener[output, seen, seen] @ column
    return Posterior(scales, basis, designs, features, whitener, whitened)


def _features(designs: Array, scores: Array, scales: Scales) -> Features:
    return Features.of(warp_inputs(designs[None], scales.bend, scales.power), scores, scales)


def _whitener(matrix: np.ndarray, noise: float) -> np.ndarray:
    for jitter in kernel.JITTER * 100.0 ** np.arange(6):
        factor, failed = lapack.dpotrf(matrix + np.diag(noise + jitter * matrix.diagonal()), True)
        if not failed:
            return lapack.dtrtri(factor, lower=True)[0]
    raise np.linalg.LinAlgError("the surrogate's covariance is not positive definite")
