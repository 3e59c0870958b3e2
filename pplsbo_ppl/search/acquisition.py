"""Acquisition functions in log space, where their far tails still have a slope.

Everything here is elementwise, differentiable and meant for float64. The objective is minimised,
and is expected in units of its own spread. `sd` must be positive.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pplsbo_ppl.search.settings import EI, UCB

_TAIL = -20.0  # below this many standard deviations, asymptotic series replace erfc
_UCB_BEND = 1e-3  # the width over which the confidence bound is bent to stay positive


class Criterion(NamedTuple):
    """The acquisition's settings as numbers, so that changing them compiles nothing."""

    use_ucb: ArrayLike
    xi: ArrayLike
    gamma: ArrayLike
    rho: ArrayLike

    @classmethod
    def of(cls, acquisition: EI | UCB, latent_dim: int, iteration: int) -> "Criterion":
        """The criterion for a proposal; `iteration` counts proposals from zero."""
        if isinstance(acquisition, EI):
            return cls(False, acquisition.xi, 0.0, acquisition.rho)
        scheduled = 0.2 * latent_dim * math.log(2 * (iteration + 1))
        gamma = scheduled if acquisition.gamma is None else acquisition.gamma
        return cls(True, 0.0, gamma, acquisition.rho)


def _log_density(u: Array) -> Array:
    return -0.5 * u**2 - 0.5 * math.log(2 * math.pi)


def _cdf(u: Array) -> Array:
    return 0.5 * lax.erfc(-u / math.sqrt(2))


def _log_cdf(u: Array) -> Array:
    near, far = jnp.where(u < _TAIL, _TAIL, u), jnp.where(u < _TAIL, u, _TAIL)
    t = 1 / far**2
    tail = _log_density(far) + jnp.log((1 - t * (1 - t * (3 - t * (15 - 105 * t)))) / -far)
    return jnp.where(u < _TAIL, tail, jnp.log(_cdf(near)))


def log_ei(mean: Array, sd: Array, best: ArrayLike, xi: ArrayLike = 0.0) -> Array:
    """The log of the expected improvement on `best - xi`."""
    u = (best - mean - xi) / sd
    near, far = jnp.where(u < _TAIL, _TAIL, u), jnp.where(u < _TAIL, u, _TAIL)
    t = 1 / far**2
    tail = _log_density(far) + jnp.log(t * (1 - t * (3 - t * (15 - t * (105 - 945 * t)))))
    direct = jnp.log(jnp.exp(_log_density(near)) + near * _cdf(near))
    return jnp.log(sd) + jnp.where(u < _TAIL, tail, direct)


def log_ucb(mean: Array, sd: Array, best: ArrayLike, gamma: ArrayLike) -> Array:
    """The log of the optimistic improvement `x = best - mean + gamma * sd`, made positive.

    A negative bound times a probability would favour infeasible designs. The smooth positive part
    `(x + sqrt(x² + w²)) / 2` rises strictly with x, so it ranks designs as the plain bound does.
    """
    return jnp.arcsinh((best - mean + gamma * sd) / _UCB_BEND) + math.log(_UCB_BEND / 2)


def log_probability(mean: Array, sd: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The log probability that a normal variable lies between limits, which may be infinite."""
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    a = jnp.where(has_lower, (jnp.where(has_lower, lower, 0.0) - mean) / sd, -1e100)
    b = jnp.where(has_upper, (jnp.where(has_upper, upper, 0.0) - mean) / sd, 1e100)
    mirror = a + b > 0  # work in the left tail, where the distribution function keeps its digits
    inner, outer = _log_cdf(jnp.stack([jnp.where(mirror, -a, b), jnp.where(mirror, -b, a)]))
    return inner + jnp.log(-jnp.expm1(jnp.minimum(outer - inner, -1e-12)))


def log_penalty(log_feasible: Array, rho: ArrayLike) -> Array:
    """The log of `1 + rho * P(violation)`, which is the probability of feasibility at rho = -1."""
    strict = jnp.less_equal(rho, -1.0)
    softened = jnp.log1p(-jnp.where(strict, 0.0, rho) * jnp.expm1(log_feasible))
    return jnp.where(strict, log_feasible, softened)


def log_gain(criterion: Criterion, mean: Array, sd: Array, best: ArrayLike) -> Array:
    """Log EI or log UCB of the objective, whichever the criterion asks for."""
    return jnp.where(
        criterion.use_ucb,
        log_ucb(mean, sd, best, criterion.gamma),
        log_ei(mean, sd, best, criterion.xi),
    )


def log_acquisition(
    criterion: Criterion, mean: Array, sd: Array, best: ArrayLike, lower: Array, upper: Array
) -> Array:
    """The constrained acquisition. The last axis holds the outputs, the objective first.

    `best` is the least feasible objective. While there is none, pass infinity: the result is then
    the log probability of feasibility alone.
    """
    limits = (jnp.broadcast_to(limit, mean.shape) for limit in (lower, upper))
    log_feasible = log_probability(mean, sd, *limits)
    found = jnp.isfinite(best)
    gain = log_gain(criterion, mean[..., 0], sd[..., 0], jnp.where(found, best, 0.0))
    penalty = log_penalty(log_feasible, jnp.where(found, criterion.rho, -1.0))
    return jnp.where(found, gain, 0.0) + penalty.sum(axis=-1)
