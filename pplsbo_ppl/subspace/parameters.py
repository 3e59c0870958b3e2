"""PPLS's parameters, and what follows from them in closed form.

    z ~ N(0, I)     s ~ N(W diag(scale_s) z, diag(noise_s))     y ~ N(Q diag(scale_y) z, …)

n: rows    d: variables    m: outputs    k: latents

Everything here takes NumPy or JAX arrays, broadcasts over leading axes of the parameters, and
is linear in d: the only matrix that is inverted is k by k.
"""

import math
from typing import NamedTuple

from pplsbo_ppl.numerics.arrays import Array

NOISE_FLOOR = 1e-3  # the least noise variance, as a share of the column's variance


class Parameters(NamedTuple):
    W: Array  # (d, k) orthonormal
    Q: Array  # (m, k) orthonormal in its columns, or in its rows if k > m
    noise_s: Array  # (d,) variances
    noise_y: Array  # (m,)
    scale_s: Array  # (k,) ones in the paper's model
    scale_y: Array  # (k,)

    @property
    def loadings_s(self) -> Array:
        return self.W * self.scale_s[..., None, :]

    @property
    def loadings_y(self) -> Array:
        return self.Q * self.scale_y[..., None, :]

    @property
    def loadings(self) -> Array:
        """(d + m, k) for a whole row: the variables, then the outputs."""
        return self.W.__array_namespace__().concat([self.loadings_s, self.loadings_y], axis=-2)

    @property
    def noise(self) -> Array:
        return self.W.__array_namespace__().concat([self.noise_s, self.noise_y], axis=-1)


class Latents(NamedTuple):
    """The Gaussian posterior of z."""

    mean: Array  # (n, k)
    cov: Array  # (k, k) the same for every row


def latent_posterior(parameters: Parameters, S: Array, Y: Array) -> Latents:
    """Return z given designs and outputs. The means have seen y, so never judge a fit by them."""
    return _condition(parameters.loadings, parameters.noise, _join(S, Y))


def latents_from_designs(parameters: Parameters, S: Array) -> Latents:
    """Return z given the designs alone."""
    return _condition(parameters.loadings_s, parameters.noise_s, S)


def log_likelihood(parameters: Parameters, S: Array, Y: Array) -> Array:
    """Return the (n,) log density of each row, with z integrated out."""
    xp = parameters.W.__array_namespace__()
    rows, noise = _join(S, Y), parameters.noise
    mean, cov = _condition(parameters.loadings, noise, rows)
    precision = 1 / noise[..., None]
    explained = xp.sum(mean * (rows @ (parameters.loadings * precision)), axis=-1)
    distance = (rows**2 @ precision)[..., 0] - explained
    log_determinant = xp.sum(xp.log(2 * math.pi * noise), axis=-1) - xp.linalg.slogdet(cov)[1]
    return -(distance + log_determinant[..., None]) / 2


def _join(S: Array, Y: Array) -> Array:
    return S.__array_namespace__().concat([S, Y], axis=-1)


def _condition(loadings: Array, noise: Array, observed: Array) -> Latents:
    """Return z given `observed`, which is `loadings @ z` plus noise with the variances `noise`."""
    xp = loadings.__array_namespace__()
    weighted = loadings / noise[..., None]
    information = loadings.mT @ weighted
    identity = xp.broadcast_to(xp.eye(loadings.shape[-1]), information.shape)
    cov = xp.linalg.inv(identity + information)
    cov = (cov + cov.mT) / 2
    return Latents(observed @ (weighted @ cov), cov)
