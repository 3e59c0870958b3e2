"""The most probable hyperparameters of `gp_model`, for all outputs at once.

r: draws of the inputs    n: rows    k: input columns    m: outputs
A row of `logs`, (m, k + 2), holds one output's log length scales, log amplitude and log noise.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy.optimize import minimize

from pplsbo_ppl.numerics.arrays import pad
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.surrogate.rbf.model import Hyperparameters, covariance, log_normal_priors

_REACH = 3.5  # the search stays within this many prior standard deviations
_MAX_STEPS = 60
_TOLERANCE = 1e-5  # on the relative fall of the loss


def from_logs(logs: Array) -> Hyperparameters:
    values = jnp.exp(logs)
    return Hyperparameters(values[..., :-2], values[..., -2], values[..., -1])


def _prior(columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the prior mean and standard deviation of each entry of a row of `logs`."""
    moments = list(log_normal_priors(columns).values())
    centre, width = np.repeat(moments, [columns, 1, 1], axis=0).T
    return centre, width


def _likelihood(logs: Array, inputs: Array, outputs: Array, mask: Array) -> tuple[Array, Array]:
    """Return one output's negative log likelihood, and its gradient by the trace formula.

    That is several times cheaper, to run and to compile, than differentiating the factorisation.
    """
    matrix, pull_back = jax.vjp(lambda at: covariance(from_logs(at), inputs, mask), logs)
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    whiten = solve_triangular(factor, jnp.eye(len(mask)), lower=True)
    residuals = whiten @ outputs
    weights = residuals @ whiten
    value = 0.5 * (residuals @ residuals + mask.sum() * math.log(2 * math.pi))
    (slope,) = pull_back(0.5 * (whiten.T @ whiten - jnp.outer(weights, weights)))
    return value + jnp.log(jnp.diag(factor)).sum(), slope


@jax.jit
def loss_and_gradient(logs: Array, inputs: Array, outputs: Array, mask: Array) -> tuple[Array, ...]:
    """Return each output's negative log density, averaged over the draws, and its gradient.

    The density is `gp_model`'s, with the logarithms as its variables. `inputs` is (r, n, k) and
    `outputs` (n, m). Padded rows are zero in `outputs` and in `mask`.
    """
    over_outputs = jax.vmap(_likelihood, in_axes=(0, None, 1, None))
    over_draws = jax.vmap(over_outputs, in_axes=(None, 0, None, None))
    values, slopes = over_draws(logs, inputs, outputs, mask)
    centre, width = (part[None, :] for part in _prior(inputs.shape[-1]))
    scores = (logs - centre) / width
    prior_loss = 0.5 * scores**2 + np.log(width * math.sqrt(2 * math.pi))
    return values.mean(axis=0) + prior_loss.sum(axis=1), slopes.mean(axis=0) + scores / width


@in_float64
def fit_hyperparameters(
    inputs: np.ndarray, outputs: np.ndarray, warm: np.ndarray | None = None
) -> np.ndarray:
    """Return the logs that fit `outputs` (n, m) best, over the draws `inputs` (r, n, k).

    Each output starts from whichever fits it better: its row of `warm`, or a default.
    """
    centre, width = (np.tile(part, (outputs.shape[1], 1)) for part in _prior(inputs.shape[-1]))
    lower, upper = centre - _REACH * width, centre + _REACH * width
    padded = np.stack([pad(draw) for draw in inputs])
    data = jax.device_put((padded, pad(outputs), pad(np.ones(len(outputs)))))

    def losses(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = map(np.asarray, loss_and_gradient(logs, *data))
        return np.where(np.isfinite(values), values, 1e20), np.nan_to_num(slopes)

    def total(flat: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = losses(flat.reshape(centre.shape))
        return values.sum(), slopes.ravel()

    start = centre.copy()
    start[:, -1] = math.log(0.2)  # from little noise, the fit can settle on tiny length scales
    if warm is not None and warm.shape == start.shape and np.isfinite(warm).all():
        warm = np.clip(warm, lower, upper)
        warm_is_better = losses(warm)[0] < losses(start)[0]
        start = np.where(warm_is_better[:, None], warm, start)
    result = minimize(
        total,
        start.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([lower.ravel(), upper.ravel()]),
        options={"maxiter": _MAX_STEPS, "ftol": _TOLERANCE},
    )
    return result.x.reshape(centre.shape)
