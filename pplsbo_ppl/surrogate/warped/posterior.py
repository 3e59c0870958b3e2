"""Every output's Gaussian process, fitted and conditioned on its rows, in warped units.

Each is conditioned once for every draw of the subspace, and the draws are mixed by the law of total
variance. The variance within a draw is taken from the first alone, since it is the dear part.

n, q: rows    d: columns of the cube    k: latents    m: outputs    p: hyperparameters    s: draws
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pplsbo_ppl.numerics.arrays import Array, roomy_size
from pplsbo_ppl.surrogate.warped import kernel
from pplsbo_ppl.surrogate.warped.directions import Directions
from pplsbo_ppl.surrogate.warped.kernel import Features, Scales, layout_of
from pplsbo_ppl.surrogate.warped.warps import warp_inputs

_BLOCK = 2**15  # numbers in one block of the additive kernel, so that it stays in the cache
_MOST_MIXED = 300_000  # outputs times padded rows²; beyond it the subspace is taken as known


class Posterior(NamedTuple):
    """Plain arrays, so that `moments` runs in NumPy or inside compiled code."""

    scales: Scales  # each (1, m, 1, …)
    bases: Array  # (s, 1, d, k)
    kinship: Array  # (d, d)
    designs: Array  # (n, d)
    features: Features  # each (s or 1, m, n, …)
    weights: Array  # (s, m, n) K⁻¹ times the targets
    whitener: Array  # (m, n, n) the inverse of the first draw's Cholesky factor, transposed

    def moments(self, designs: Array, grams: Array) -> tuple[Array, Array]:
        """(q, m) mean and variance of the noise-free function.

        `grams` are the additive ones between `designs` and this posterior's.
        """
        xp = self.whitener.__array_namespace__()
        features = _features(designs, (designs - 0.5) @ self.bases, self.kinship, self.scales)
        cross = kernel.covariance(features, self.features, grams, self.scales)
        means = (cross * self.weights[:, :, None, :]).sum(axis=-1)
        mean, prior = means.mean(axis=0), kernel.prior_variance(features, self.scales)[0]
        within = xp.maximum(prior - ((cross[0] @ self.whitener) ** 2).sum(axis=-1), 0)
        between = ((means - mean[None]) ** 2).mean(axis=0)
        return mean.T, (within + between + kernel.JITTER * prior).T

    @property
    def noise(self) -> Array:
        """(m,) variances."""
        return self.scales.noise[0, :, 0, 0]

    def padded(self) -> "Posterior":
        """The same, with rows that have no effect added, so that few shapes are compiled."""
        extra = roomy_size(len(self.designs)) - len(self.designs)

        def grown(array: np.ndarray, *axes: int) -> np.ndarray:
            result = np.zeros([size + extra * (a in axes) for a, size in enumerate(array.shape)])
            result[tuple(map(slice, array.shape))] = array
            return result

        return self._replace(
            designs=grown(self.designs, 0),
            features=Features(*(grown(part, 2) for part in self.features)),
            weights=grown(self.weights, 2),
            whitener=grown(self.whitener, 1, 2),
        )


def additive_blocks(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`kernel.additive_grams`, a few rows at a time."""
    rows = max(1, _BLOCK // right.size)
    blocks = [kernel.additive_grams(left[i : i + rows], right) for i in range(0, len(left), rows)]
    return np.concat(blocks, axis=1)


def condition(
    hyper: np.ndarray,
    directions: Directions,
    designs: np.ndarray,
    grams: np.ndarray,
    targets: Iterable[np.ndarray],
    out_of_fold: bool = False,
) -> Posterior:
    """Condition on each output's warped `targets`, which belong to the first rows of `designs`.

    A row beyond them is believed to come out as predicted: it lowers the variance, and no more.
    The draws of the subspace are its folds' bases. `out_of_fold` makes one draw instead, in which
    each row has the scores of the fold that left it out.
    """
    (count, dim), latent_dim = designs.shape, directions.basis.shape[1]
    mixed = 0 < latent_dim < dim and len(hyper) * roomy_size(count) ** 2 <= _MOST_MIXED
    bases = (directions.held_out if mixed and not out_of_fold else directions.basis[None])[:, None]
    scores = directions.scores(designs)[None, None] if out_of_fold else (designs - 0.5) @ bases
    scales = Scales.of(hyper[None], layout_of(dim, latent_dim))
    features = _features(designs, scores, directions.kinship, scales)
    weights = np.zeros((len(bases), len(hyper), count))
    whitener = np.empty((len(hyper), count, count))
    for output, column in enumerate(targets):
        own = Scales(*(part[:, output] for part in scales))
        rows = Features(*(part[:, output] for part in features))
        factors = [_factor(K, own.noise.item()) for K in kernel.covariance(rows, rows, grams, own)]
        seen = slice(len(column))
        weights[:, output, seen] = [lapack.dpotrs(L[seen, seen], column, True)[0] for L in factors]
        whitener[output] = lapack.dtrtri(factors[0], lower=True)[0].T
    return Posterior(scales, bases, directions.kinship, designs, features, weights, whitener)


def _features(designs: Array, scores: Array, kinship: Array, scales: Scales) -> Features:
    x = warp_inputs(designs[None, None], scales.bend, scales.power)
    return Features.of(x, scores, kinship, scales)


def _factor(matrix: np.ndarray, noise: float) -> np.ndarray:
    for jitter in kernel.JITTER * 100.0 ** np.arange(6):
        factor, failed = lapack.dpotrf(matrix + np.diag(noise + jitter * matrix.diagonal()), True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the surrogate's covariance is not positive definite")
