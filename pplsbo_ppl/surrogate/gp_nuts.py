"""The posterior of `gp_model`'s hyperparameters by NUTS, for one output. NumPy in and out.

n: rows    k: input columns
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from numpyro.infer import Predictive
from scipy.stats import norm

from pplsbo_ppl.numerics.chains import Sites, new_key, run_chain, stacked
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.subspace.settings import NUTS
from pplsbo_ppl.surrogate.rbf.fit import fit_hyperparameters
from pplsbo_ppl.surrogate.rbf.model import Hyperparameters, covariance, gp_model

_SCATTER = 0.5  # of the chains' starts about the mode, in the logarithms


@in_float64
def sample_hyperparameters(
    inputs: np.ndarray, outputs: np.ndarray, settings: NUTS, rng: np.random.Generator
) -> tuple[Hyperparameters, Sites]:
    """(chain, draw, …) draws given (n, k) inputs and (n,) outputs, and the sampler's statistics."""
    (mode,) = fit_hyperparameters(inputs[None], outputs[:, None])
    starts = rng.normal(mode, _SCATTER, (settings.chains, len(mode)))
    return stacked([_chain(inputs, outputs, logs, new_key(rng), settings) for logs in starts])


@in_float64
def leave_one_out(
    draws: Hyperparameters, inputs: np.ndarray, outputs: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(chain, draw, n) each output's log density given the other rows, and a draw from there."""
    mean, spread = map(np.array, _conditionals(draws, inputs, outputs))
    return norm.logpdf(outputs, mean, spread), rng.normal(mean, spread)


@in_float64
def draw_gp_prior(
    inputs: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Hyperparameters, np.ndarray]:
    """(1, count, …) hyperparameters from the prior, and (1, count, n) outputs from them."""
    return stacked([_prior(inputs, new_key(rng), count)])


@partial(jax.jit, static_argnames="settings")
def _chain(
    inputs: Array, outputs: Array, logs: Array, key: Array, settings: NUTS
) -> tuple[Hyperparameters, Sites]:
    start = Hyperparameters(logs[:-2], logs[-2], logs[-1])._asdict()
    sites, statistics = run_chain(partial(gp_model, inputs, outputs), start, key, settings)
    return Hyperparameters(**sites), statistics


@jax.jit
def _conditionals(draws: Hyperparameters, inputs: Array, outputs: Array) -> tuple[Array, Array]:
    def of_draw(hyper: Hyperparameters) -> tuple[Array, Array]:
        factor = jnp.linalg.cholesky(covariance(hyper, inputs, jnp.ones(len(inputs))))
        precision = cho_solve((factor, True), jnp.eye(len(inputs)))
        return outputs - precision @ outputs / jnp.diag(precision), jnp.diag(precision) ** -0.5

    # One draw at a time, since each needs an n by n matrix.
    return jax.lax.map(partial(jax.lax.map, of_draw), draws)


@partial(jax.jit, static_argnames="count")
def _prior(inputs: Array, key: Array, count: int) -> tuple[Hyperparameters, Array]:
    sites = Predictive(gp_model, num_samples=count)(key, inputs)
    return Hyperparameters(*(sites[name] for name in Hyperparameters._fields)), sites["y"]
