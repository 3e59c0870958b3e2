"""Draws from `ppls_model` in its own units, in plain NumPy, which spares seconds of compilation."""

import numpy as np

from pplsbo_ppl.subspace.model import NOISE_PRIOR
from pplsbo_ppl.subspace.parameters import NOISE_FLOOR, Parameters, latent_posterior
from pplsbo_ppl.subspace.rows import Rows
from pplsbo_ppl.subspace.stiefel import nearest_orthonormal


def draw_prior(
    rows: Rows, latent_dim: int, scaled: bool, count: int, rng: np.random.Generator
) -> Parameters:
    """(1, count, …) parameters from the prior that a fit to `rows` has."""

    def of_view(unit: np.ndarray) -> tuple[np.ndarray, ...]:
        basis = nearest_orthonormal(rng.standard_normal((1, count, len(unit), latent_dim)))
        noise = unit * (NOISE_FLOOR + rng.lognormal(*NOISE_PRIOR, (1, count, len(unit))))
        scale = np.abs(rng.normal(0, np.sqrt(unit.sum()), (1, count, latent_dim)))
        return basis, noise, scale if scaled else np.ones_like(scale)

    (W, noise_s, scale_s), (Q, noise_y, scale_y) = map(of_view, rows.units())
    return Parameters(W, Q, noise_s, noise_y, scale_s, scale_y)


def draw_latents(
    draws: Parameters, S: np.ndarray, Y: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(…, n, k) one z for each row and each draw of the parameters, from its exact posterior."""
    mean, cov = latent_posterior(draws, S, Y)
    return mean + rng.standard_normal(mean.shape) @ np.linalg.cholesky(cov).mT


def draw_columns(
    latents: np.ndarray, loadings: np.ndarray, noise: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(…, n, d) designs or (…, n, m) outputs, from their loadings and noise variances."""
    return rng.normal(latents @ loadings.mT, np.sqrt(noise)[..., None, :])
