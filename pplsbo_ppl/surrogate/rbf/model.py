"""The paper's Gaussian process as a NumPyro model: ARD squared-exponential, with learnt noise.

n: rows    q: test points    k: input columns
The priors are weak, and suit inputs and outputs that have been standardised.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike


class Hyperparameters(NamedTuple):
    """Named as the model's sites. Leading axes, where there are any, count outputs or draws."""

    lengthscale: Array  # (k,)
    amplitude: Array  # the signal's standard deviation
    noise: Array  # the noise's standard deviation


def log_normal_priors(columns: int) -> dict[str, tuple[float, float]]:
    """The mean and spread of each hyperparameter's logarithm. Distances grow as sqrt(columns)."""
    return {
        "lengthscale": (0.5 * math.log(columns), 1.2),
        "amplitude": (0.0, 1.0),
        "noise": (-3.0, 2.0),
    }


def kernel(hyper: Hyperparameters, left: Array, right: Array) -> Array:
    """The signal's covariance between the rows of `left` and those of `right`."""
    left, right = left / hyper.lengthscale[None, :], right / hyper.lengthscale[None, :]
    squares = jnp.sum(left**2, axis=1)[:, None] + jnp.sum(right**2, axis=1)[None, :]
    return hyper.amplitude**2 * jnp.exp(left @ right.T - 0.5 * squares)


def jitter(hyper: Hyperparameters) -> Array:
    """The least variance that keeps a covariance positive definite at the working precision."""
    return hyper.amplitude**2 * float(jnp.finfo(jnp.result_type(hyper.amplitude, 1.0)).eps) ** 0.6


def covariance(hyper: Hyperparameters, inputs: Array, mask: Array) -> Array:
    """The observations' covariance. Rows where `mask` is 0 become independent unit normals."""
    diagonal = mask * (hyper.noise**2 + jitter(hyper)) + (1 - mask)
    return kernel(hyper, inputs, inputs) * jnp.outer(mask, mask) + jnp.diag(diagonal)


def _as_rows(values: ArrayLike, name: str) -> Array:
    array = jnp.asarray(values, dtype=float)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must have shape (rows, columns), not {array.shape}.")
    return array.reshape(len(array), -1)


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
    points = _as_rows(inputs, "inputs")
    rows, columns = points.shape
    observed = None if outputs is None else jnp.asarray(outputs, dtype=float)
    if observed is not None:
        if observed.shape not in ((rows,), (rows, 1)):
            raise ValueError(
                f"outputs must have shape ({rows},), one value for each row of inputs, not "
                f"{observed.shape}. Use one gp_model for each output."
            )
        observed = observed.reshape(rows)

    prior = {name: dist.LogNormal(*moments) for name, moments in log_normal_priors(columns).items()}
    prior["lengthscale"] = prior["lengthscale"].expand((columns,)).to_event(1)
    hyper = Hyperparameters(*(jnp.asarray(numpyro.sample(*site)) for site in prior.items()))
    factor = jnp.linalg.cholesky(covariance(hyper, points, jnp.ones(rows)))
    y = numpyro.sample("y", dist.MultivariateNormal(scale_tril=factor), obs=observed)
    if test_inputs is None:
        return

    tests = _as_rows(test_inputs, "test_inputs")
    if tests.shape[1] != columns:
        raise ValueError(f"test_inputs has {tests.shape[1]} columns, but inputs has {columns}.")
    cross = solve_triangular(factor, kernel(hyper, points, tests), lower=True)
    mean = cross.T @ solve_triangular(factor, y, lower=True)
    spread = kernel(hyper, tests, tests) - cross.T @ cross + jitter(hyper) * jnp.eye(len(tests))
    numpyro.sample("f", dist.MultivariateNormal(mean, spread))
