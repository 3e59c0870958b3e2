"""The paper's Gaussian process as a NumPyro model: ARD squared-exponential, with learnt noise.

n: rows    q: test points    k: input columns
The priors are weak, and suit inputs and outputs that have been standardised.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.surrogate.arguments import read_arguments


class Hyperparameters(NamedTuple):
    """The values of the model's sites. Leading axes, if there are any, count outputs or draws."""

    lengthscale: Array  # (k,)
    amplitude: Array  # the signal's standard deviation
    noise: Array  # the noise's standard deviation


def kernel(hyper: Hyperparameters, left: Array, right: Array) -> Array:
    """Return the signal's covariance between the rows of `left` and those of `right`."""
    left, right = left / hyper.lengthscale[None, :], right / hyper.lengthscale[None, :]
    squares = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1)[None, :]
    return hyper.amplitude**2 * jnp.exp(left @ right.T - 0.5 * squares)


def log_normal_priors(columns: int) -> dict[str, tuple[float, float]]:
    """Return the mean and standard deviation of each hyperparameter's logarithm.

    The length scales grow as sqrt(columns), as the distances between points do.
    """
    return {
        "lengthscale": (0.5 * math.log(columns), 1.2),
        "amplitude": (0.0, 1.0),
        "noise": (-3.0, 2.0),
    }


def jitter(hyper: Hyperparameters) -> Array:
    """Return the variance that keeps a covariance positive definite at the working precision."""
    epsilon = float(jnp.finfo(jnp.result_type(hyper.amplitude, 1.0)).eps)
    return hyper.amplitude**2 * epsilon**0.6


def covariance(hyper: Hyperparameters, inputs: Array, mask: Array) -> Array:
    """Return the observations' covariance. Rows where `mask` is 0 are independent unit normals."""
    diagonal = mask * (hyper.noise**2 + jitter(hyper)) + (1 - mask)
    return kernel(hyper, inputs, inputs) * jnp.outer(mask, mask) + jnp.diag(diagonal)


def gp_model(
    inputs: ArrayLike, outputs: ArrayLike | None = None, test_inputs: ArrayLike | None = None
) -> None:
    """A Gaussian process for one output, for NumPyro's `MCMC`, `SVI` and `Predictive`.

    inputs: (n, k), best standardised.
    outputs: (n,), best standardised; None simulates them.
    test_inputs: (q, k), where to draw the noise-free function, given the outputs.

    The sites are "lengthscale" (k,), "amplitude" and "noise" (standard deviations), "y" (n,)
    and, with test inputs, "f" (q,).
    """
    points, observed, tests = read_arguments(inputs, outputs, test_inputs)
    rows, columns = points.shape
    prior = {name: dist.LogNormal(*moments) for name, moments in log_normal_priors(columns).items()}
    prior["lengthscale"] = prior["lengthscale"].expand((columns,)).to_event(1)
    sites = {name: jnp.asarray(numpyro.sample(name, prior[name])) for name in prior}
    hyper = Hyperparameters(**sites)
    factor = jnp.linalg.cholesky(covariance(hyper, points, jnp.ones(rows)))
    y = numpyro.sample("y", dist.MultivariateNormal(scale_tril=factor), obs=observed)
    if tests is None:
        return

    cross = solve_triangular(factor, kernel(hyper, points, tests), lower=True)
    mean = cross.T @ solve_triangular(factor, y, lower=True)
    spread = kernel(hyper, tests, tests) - cross.T @ cross + jitter(hyper) * jnp.eye(len(tests))
    numpyro.sample("f", dist.MultivariateNormal(mean, spread))
