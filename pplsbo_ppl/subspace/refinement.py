"""A basis refined through the likelihood of a Gaussian process on its scores.

PPLS is linear, so it misses a direction along which an output only curves. Here all the outputs
share one process, whose kernel has four terms: a Matérn on the scores, a linear term, a Matérn on
the whole design, and noise. The lengths of the loadings are the first term's inverse length scales,
so their normal prior shrinks away those that are not needed.

n: rows    d: columns of the designs    m: outputs    k: latents
"""

import numpy as np
from scipy import optimize
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.subspace.rows import Scaling

MOST_LATENTS = 6
_LEAST_DIM = 8  # with fewer columns, a refinement does not pay
_LEAST_ROWS = 40  # that lie apart from each other
_MOST_ROWS = 300  # that are fitted
_APART = 0.6  # the distance that counts as apart, as a share of that between two random rows
_STEPS = 150  # of L-BFGS
_FAINT = 0.15  # a loading that is shorter than this share of the longest is not needed
_LENGTH = 0.2  # of a loading, under its prior
# The normal prior of the logarithms of the four terms' standard deviations.
_LOG_CENTRES = np.array([0.0, -2.0, -2.0, -3.0])
_LOG_SPREAD = 1.5


class JointLikelihood:
    """The negative log posterior of the loadings, for centred data of about unit spread."""

    def __init__(self, designs: np.ndarray, outputs: np.ndarray) -> None:
        rows, dim = designs.shape
        self.designs, self.outputs = designs, outputs
        self.spread = _LENGTH / np.sqrt(dim)  # of one entry of the loadings, under its prior
        linear = 1 + designs @ designs.T / dim
        full, _ = _matern(cdist(designs, designs, "sqeuclidean") / (2 * dim))
        self._fixed = np.array([linear, full, np.eye(rows)])  # the terms that have no loadings

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and its gradient.

        `vector` holds the (d, k) loadings, flattened, then the terms' log standard deviations.
        """
        loadings = vector[:-4].reshape(self.designs.shape[1], -1)
        logs = vector[-4:]
        variances = np.exp(2 * logs)
        scores = self.designs @ loadings
        latent, slope = _matern(cdist(scores, scores, "sqeuclidean"))
        covariance = variances[0] * latent + np.tensordot(variances[1:], self._fixed, 1)
        factor, failed = lapack.dpotrf(covariance + 1e-8 * self._fixed[-1], lower=True)
        if failed:
            return 1e30, np.zeros_like(vector)

        whitener = lapack.dtrtri(factor, lower=True)[0]
        inverse = whitener.T @ whitener
        weights = inverse @ self.outputs
        count = self.outputs.shape[1]
        value = np.vdot(weights, self.outputs) / 2 + count * np.log(factor.diagonal()).sum()

        # The chain rule. The first two are twice the derivatives by the covariance and by the
        # squared distances between the scores.
        by_covariance = count * inverse - weights @ weights.T
        by_squares = variances[0] * by_covariance * slope
        differences = by_squares.sum(axis=1)[:, None] * scores - by_squares @ scores
        by_loadings = 2 * self.designs.T @ differences
        by_terms = np.r_[np.vdot(by_covariance, latent), np.tensordot(self._fixed, by_covariance)]
        gradient = np.r_[by_loadings.ravel(), variances * by_terms]

        offsets = np.r_[loadings.ravel() / self.spread, (logs - _LOG_CENTRES) / _LOG_SPREAD]
        prior_gradient = np.r_[offsets[:-4] / self.spread, offsets[-4:] / _LOG_SPREAD]
        return value + offsets @ offsets / 2, gradient + prior_gradient


def fill_the_space(designs: np.ndarray) -> bool:
    """Say whether enough rows lie far from all the earlier ones for a refinement to pay."""
    first = designs[:1000]
    rows, dim = first.shape
    is_earlier = np.tri(rows, k=-1, dtype=bool)
    nearest = np.where(is_earlier, cdist(first, first, "sqeuclidean"), np.inf).min(axis=1)
    typical = np.sum(np.ptp(designs, axis=0) ** 2) / 6  # squared distance between two random rows
    apart = np.sum(nearest > _APART**2 * typical)
    return dim >= _LEAST_DIM and apart >= max(_LEAST_ROWS, 0.8 * dim)


def refine(designs: np.ndarray, outputs: np.ndarray, start: CrossFit, prune: bool) -> CrossFit:
    """Refine the basis of `start`, and each of its refits on the rows outside that one's fold.

    With `prune`, keep only the latents that the data need.
    """
    used = np.zeros(len(designs), bool)
    used[np.random.default_rng(0).permutation(len(designs))[:_MOST_ROWS]] = True
    basis, lengths = _fit(designs[used], outputs[used], start.basis)
    kept = int(np.sum(lengths >= _FAINT * lengths[0])) if prune else len(lengths)
    refits = []
    for fold, initial in enumerate(start.held_out):
        seen = used & (start.folds != fold)
        refit, _ = _fit(designs[seen], outputs[seen], initial)
        refits.append(refit[:, :kept])
    return CrossFit.aligned(basis[:, :kept], np.array(refits), start.folds)


def _fit(
    designs: np.ndarray, outputs: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit loadings from `basis`. Return their orthonormal axes and lengths, longest first."""
    designs = designs - designs.mean(axis=0)
    designs = designs / (designs.std() + 1e-20)
    likelihood = JointLikelihood(designs, Scaling.of(outputs).apply(outputs))
    # The loadings are smaller than the logarithms, so L-BFGS moves them in smaller units.
    units = np.r_[np.full(basis.size, 0.1), np.ones(len(_LOG_CENTRES))]

    def scaled(vector: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(over="ignore", invalid="ignore"):  # a line search can try absurd values
            value, gradient = likelihood(vector * units)
        return value, gradient * units

    start = np.r_[0.3 * basis.ravel(), np.minimum(_LOG_CENTRES + 1, 0)] / units
    found = optimize.minimize(
        scaled, start, jac=True, method="L-BFGS-B", options={"maxfun": _STEPS}
    )
    loadings = (found.x * units)[: basis.size].reshape(basis.shape)
    return np.linalg.svd(loadings, full_matrices=False)[:2]


def _matern(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Matérn 5/2 kernel of squared distances, and its derivative by them."""
    distance = np.sqrt(5 * squares)
    decay = np.exp(-distance)
    linear = (1 + distance) * decay
    return linear + (5 / 3) * squares * decay, (-5 / 6) * linear
