"""The subspace that each of the paper's methods searches, in one form.

n: rows    d: columns of the unit cube    k: latent columns    m: outputs
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pplsbo_ppl.numerics.state import State
from pplsbo_ppl.search.paper.genetic import Polytope
from pplsbo_ppl.subspace.fit import fit_subspace
from pplsbo_ppl.subspace.rows import Scaling
from pplsbo_ppl.subspace.settings import EM, SVI

_UNIFORM_SPREAD = 12**-0.5  # the standard deviation of a uniform variable on [0, 1]
_ROOM = 0.01  # the least distance from the designs' centre to a face of the polytope
_NEGLIGIBLE = 1e-9  # a singular value below this share of the data's size counts as zero


@dataclass(frozen=True)
class Reduction:
    """A map from latents z to designs: design = centre + spread * (basis @ z + noise)."""

    scaling: Scaling
    basis: np.ndarray  # (d, k) orthonormal
    latents: np.ndarray  # (n, k) of the rows that were fitted
    latent_cov: np.ndarray | None = None  # (k, k); None where the latents are certain
    noise: np.ndarray | None = None  # (d,) variances off the subspace; None where there is none
    state: State = field(default_factory=dict)

    def encode(self, designs: np.ndarray) -> np.ndarray:
        return self.scaling.apply(designs) @ self.basis

    def decode(self, latents: np.ndarray) -> np.ndarray:
        return self.scaling.undo(latents @ self.basis.T)

    def draw(self, latents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a design from p(s | z) for each row. It may lie outside the cube."""
        designs = self.decode(latents)
        if self.noise is None:
            return designs
        return designs + rng.normal(0, self.scaling.spread * np.sqrt(self.noise), designs.shape)

    def polytope(self) -> Polytope:
        """Return the latents that decode into the cube.

        If the centre is not well inside the cube, the polytope is stretched until it is.
        """
        centre, spread = self.scaling
        lower, upper = np.minimum(-centre, -_ROOM), np.maximum(1 - centre, _ROOM)
        return Polytope(self.basis, lower / spread, upper / spread)


# (designs (n, d), standardised outputs (n, m), latent_dim, an earlier `state`, key)
Reducer = Callable[[np.ndarray, np.ndarray, int, State, int], Reduction]


def by_ppls(
    designs: np.ndarray,
    outputs: np.ndarray,
    latent_dim: int,
    state: State,
    key: int,
    *,
    inference: EM | SVI,
    prior_rows: int = 0,
) -> Reduction:
    """Reduce by PPLS. `prior_rows` widens the noise that designs are drawn with, and not the fit.

    The likelihood is highest where W lies along a few axes and those variables have no noise. The
    draws would then stop exploring just the variables that matter. So the fitted variances are
    pooled with `prior_rows * k / d` rows of unit variance, which count for less as the real rows
    grow. k / d is the share of the variables whose noise the subspace can remove.
    """
    fit = fit_subspace(designs, outputs, latent_dim, inference, key=key, start=state)
    rows, dim = designs.shape
    added = prior_rows * latent_dim / dim
    pooled = (rows * fit.parameters.noise_s + added) / (rows + added)
    # The data say nothing of a variable that has never moved, so it is drawn over its whole range.
    unmoved = ~fit.scaling_s.apply(designs).any(axis=0)
    noise = np.where(unmoved, _UNIFORM_SPREAD**2, pooled)
    basis = fit.parameters.W
    return Reduction(fit.scaling_s, basis, fit.latent_mean, fit.latent_cov, noise, fit.state)


def by_pls(designs: np.ndarray, outputs: np.ndarray, latent_dim: int, *_: object) -> Reduction:
    scaling = Scaling.of(designs)
    return _projection(designs, scaling, pls_basis(scaling.apply(designs), outputs, latent_dim))


def by_pca(designs: np.ndarray, outputs: np.ndarray, latent_dim: int, *_: object) -> Reduction:
    scaling = Scaling.of(designs)
    return _projection(designs, scaling, pca_basis(scaling.apply(designs), latent_dim))


def unreduced(designs: np.ndarray, *_: object) -> Reduction:
    """Keep every variable, standardised as if it were uniform on the cube."""
    dim = designs.shape[1]
    scaling = Scaling(np.full(dim, 0.5), np.full(dim, _UNIFORM_SPREAD))
    return _projection(designs, scaling, np.eye(dim))


def _projection(designs: np.ndarray, scaling: Scaling, basis: np.ndarray) -> Reduction:
    return Reduction(scaling, basis, scaling.apply(designs) @ basis)


def pls_basis(S: np.ndarray, Y: np.ndarray, latent_dim: int) -> np.ndarray:
    """Return the orthonormal (d, k) weights of NIPALS, for centred designs and outputs.

    Each weight is the fixed point of NIPALS's inner loop, which an SVD finds directly.
    """
    least = _NEGLIGIBLE * np.linalg.norm(S) * np.linalg.norm(Y)
    basis, residual = np.empty((S.shape[1], 0)), S
    for _ in range(latent_dim):
        directions, covariances, _ = np.linalg.svd(residual.T @ Y, full_matrices=False)
        if covariances[0] <= least:
            break
        basis = np.column_stack([basis, directions[:, 0]])
        score = residual @ directions[:, 0]
        residual = residual - np.outer(score, score @ residual) / (score @ score)
    return _completed(basis, S, latent_dim)


def pca_basis(S: np.ndarray, latent_dim: int) -> np.ndarray:
    """Return the orthonormal (d, k) directions in which the centred designs spread most."""
    return _completed(np.empty((S.shape[1], 0)), S, latent_dim)


def _completed(basis: np.ndarray, S: np.ndarray, latent_dim: int) -> np.ndarray:
    """Extend `basis` to `latent_dim` columns, and make the largest entry of each positive.

    The widest remaining directions of the designs come first, then the axes least covered so far.
    """
    if basis.shape[1] < latent_dim:
        _, spreads, directions = np.linalg.svd(S - S @ basis @ basis.T, full_matrices=False)
        spanned = directions[spreads > _NEGLIGIBLE * np.linalg.norm(S)]
        basis = np.column_stack([basis, spanned.T])[:, :latent_dim]
    while basis.shape[1] < latent_dim:
        uncovered = 1 - np.sum(basis**2, axis=1)
        axis = np.argmax(uncovered * np.where(S.any(axis=0), 1, 1e-6))  # constant variables last
        direction = np.eye(1, len(basis), int(axis))[0] - basis @ basis[axis]
        basis = np.column_stack([basis, direction / np.linalg.norm(direction)])
    basis = np.linalg.qr(basis).Q  # removes the rounding that deflation builds up
    return basis * np.where(basis.max(axis=0) >= -basis.min(axis=0), 1, -1)
