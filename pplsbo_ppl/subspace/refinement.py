"""A basis refined through the likelihood of a Gaussian process on its scores.

PPLS is linear, so it misses a direction along which an output only curves. Here all the outputs
share one process: a Matérn on the scores, with small linear, full-space and noise terms. The
loadings' lengths are its inverse length scales, so their normal prior shrinks spare ones away.

n: rows    d: columns of the designs    m: outputs    k: latents
"""

import numpy as np
from scipy import optimize
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.subspace.rows import Scaling

MOST_LATENTS = 6
_LEAST_DIM, _LEAST_ROWS, _MOST_ROWS = 8, 40, 300
_APART = 0.6  # as a share of the distance between two random rows
_STEPS = 150  # of L-BFGS
_FAINT = 0.15  # a loading that is shorter than this share of the longest is not needed
_LENGTH = 0.2  # of a loading, under its prior
_LOGS = np.array([0.0, -2.0, -2.0, -3.0])  # prior centres for the four terms' standard deviations
_LOG_SPREAD = 1.5


class JointLikelihood:
    """Minus the log posterior of a vector that holds (d, k) loadings and the terms' log scales."""

    def __init__(self, designs: np.ndarray, outputs: np.ndarray) -> None:
        """Both are centred, and of about unit spread."""
        dim = designs.shape[1]
        self.designs, self.outputs, self.spread = designs, outputs, _LENGTH / np.sqrt(dim)
        full = _matern(cdist(designs, designs, "sqeuclidean") / (2 * dim))[0]
        self._fixed = np.array([1 + designs @ designs.T / dim, full, np.eye(len(designs))])

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        loadings, logs = vector[:-4].reshape(self.designs.shape[1], -1), vector[-4:]
        scores, variances, count = self.designs @ loadings, np.exp(2 * logs), self.outputs.shape[1]
        latent, decline = _matern(cdist(scores, scores, "sqeuclidean"))
        matrix = variances[0] * latent + np.tensordot(variances[1:], self._fixed, 1)
        factor, failed = lapack.dpotrf(matrix + 1e-8 * self._fixed[-1], lower=True)
        if failed:
            return 1e30, np.zeros_like(vector)
        whitener = lapack.dtrtri(factor, lower=True)[0]
        inverse = whitener.T @ whitener
        weights = inverse @ self.outputs
        surprise = count * inverse - weights @ weights.T  # twice the derivative by the matrix
        value = np.vdot(weights, self.outputs) / 2 + count * np.log(factor.diagonal()).sum()
        pulls = variances[0] * surprise * decline
        by_loadings = 2 * self.designs.T @ (pulls.sum(axis=1)[:, None] * scores - pulls @ scores)
        by_logs = variances * np.r_[np.vdot(surprise, latent), np.tensordot(self._fixed, surprise)]
        offsets = np.r_[loadings.ravel() / self.spread, (logs - _LOGS) / _LOG_SPREAD]
        by_prior = np.r_[offsets[:-4] / self.spread, offsets[-4:] / _LOG_SPREAD]
        return value + offsets @ offsets / 2, np.r_[by_loadings.ravel(), by_logs] + by_prior


def fill_the_space(designs: np.ndarray) -> bool:
    """Whether enough rows lie far from all the earlier ones for a refinement to pay."""
    rows, dim = designs[:1000].shape
    squares = cdist(designs[:rows], designs[:rows], "sqeuclidean")
    nearest = np.where(np.tri(rows, k=-1, dtype=bool), squares, np.inf).min(axis=1)
    typical = np.sum(np.ptp(designs, axis=0) ** 2) / 6  # between two random rows
    return dim >= _LEAST_DIM and np.sum(nearest > _APART**2 * typical) >= max(
        _LEAST_ROWS, 0.8 * dim
    )


def refine(designs: np.ndarray, outputs: np.ndarray, start: CrossFit, prune: bool) -> CrossFit:
    """Each of the bases goes on from its own in `start`, on its own rows. To `prune` is to keep
    only the latents that the data ask for."""
    used = np.zeros(len(designs), bool)
    used[np.random.default_rng(0).permutation(len(designs))[:_MOST_ROWS]] = True
    basis, lengths = _fit(designs[used], outputs[used], start.basis)
    kept = int(np.sum(lengths >= _FAINT * lengths[0])) if prune else len(lengths)
    seen = [used & (start.folds != fold) for fold in range(len(start.held_out))]
    refits = [_fit(designs[r], outputs[r], b)[0] for r, b in zip(seen, start.held_out, strict=True)]
    return CrossFit.aligned(basis[:, :kept], np.array(refits)[..., :kept], start.folds)


def _fit(
    designs: np.ndarray, outputs: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal axes of the loadings, and their lengths, longest first."""
    designs = designs - designs.mean(axis=0)
    likelihood = JointLikelihood(
        designs / (designs.std() + 1e-20), Scaling.of(outputs).apply(outputs)
    )
    units = np.r_[np.full(basis.size, 0.1), np.ones(len(_LOGS))]

    def scaled(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = likelihood(vector * units)
        return value, gradient * units

    start = np.r_[0.3 * basis.ravel(), np.minimum(_LOGS + 1, 0)] / units
    found = optimize.minimize(
        scaled, start, jac=True, method="L-BFGS-B", options={"maxfun": _STEPS}
    )
    loadings = (found.x * units)[: basis.size].reshape(basis.shape)
    return np.linalg.svd(loadings, full_matrices=False)[:2]


def _matern(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of order 5/2, and its derivative by the squared distances."""
    distance = np.sqrt(5 * squares)
    decay = np.exp(-distance)
    linear = (1 + distance) * decay
    return linear + (5 / 3) * squares * decay, (-5 / 6) * linear
