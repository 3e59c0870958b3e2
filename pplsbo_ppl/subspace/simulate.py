"""Draws from PPLS given draws of its parameters. NumPy in and out, in the model's units."""

from functools import partial

import jax
import numpy as np
from numpyro.infer import Predictive

from pplsbo_ppl.subspace.arrays import in_float64
from pplsbo_ppl.subspace.chains import new_key
from pplsbo_ppl.subspace.model import from_sites, ppls_model
from pplsbo_ppl.subspace.parameters import Parameters, latent_posterior
from pplsbo_ppl.subspace.rows import Rows
from pplsbo_ppl.subspace.stiefel import Array


@in_float64
def draw_prior(
    rows: Rows, latent_dim: int, scaled: bool, count: int, rng: np.random.Generator
) -> Parameters:
    """(1, count, …) parameters from the prior that a fit to `rows` has."""
    draws = _prior(new_key(rng), rows.units(), latent_dim, scaled, count)
    return Parameters(*(np.array(values)[None] for values in draws))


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


@partial(jax.jit, static_argnames=("latent_dim", "scaled", "count"))
def _prior(
    key: jax.Array, units: tuple[Array, Array], latent_dim: int, scaled: bool, count: int
) -> Parameters:
    shape = (1, len(units[0]), len(units[1]))
    sample = Predictive(ppls_model, num_samples=count)
    sites = sample(key, latent_dim=latent_dim, scaled=scaled, shape=shape, variances=units)
    return from_sites(sites)
