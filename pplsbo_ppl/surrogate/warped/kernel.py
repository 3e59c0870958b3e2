"""The covariance of one warped output, and the priors of its hyperparameters.

    n, q: rows    d: columns of the cube    k: latents    p: hyperparameters
    x: (n, d) warped designs    z: (n, k) their scores in the subspace

    K = amplitude² Matérn52(curved) + trend trendᵀ + additive² Σ_j Wendland(u_j) + noise² I

`curved` holds the columns [x, z] and `trend` the columns [x, x, x², Σx, 1], each with a scale.
The logarithm of every scale is a sum of hyperparameters, which `Layout` tabulates. Functions take
NumPy or JAX arrays, and broadcast over leading axes, which count outputs.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.subspace.stiefel import Array

# Hyperparameters are logarithms, in one vector. The relevances and the latents' rates follow.
BELOW, ABOVE, BEND, NOISE, AMPLITUDE, ADDITIVE, LINEAR, SPARSE, SQUARE, COMMON, RATE = range(11)
RELEVANCE = 11

RELEVANCE_TAILS = 4.0  # Student's degrees of freedom: a few variables may matter far more
ADDITIVE_LENGTH = 0.7
OFFSET = 2.0  # the prior standard deviation of the constant term
JITTER = 1e-12  # as a share of each row's prior variance
P = dict(below=(0.0, 1.5), above=(1.5, 1.5), bend=(-1.0, 2.0), noise=(-6.0, 1.5), amp=(-0.3, 1.0), add=(-2.0, 1.5),
  lin=(0.0, 1.5), sparse=(-1.0, 1.5), sq=(-1.0, 1.5), common=(0.0, 1.5), rate=(-0.5, 1.5), rel=(0.0, 0.7), lat=(-2.0, 1.5))


class Layout(NamedTuple):
    centre: np.ndarray  # (p,) of each prior, which is normal but for the relevances
    spread: np.ndarray  # (p,)
    relevance: slice
    curved: np.ndarray  # (d + k, p) log scales = curved @ hyperparameters
    trend: np.ndarray  # (3d + 2, p)


@functools.lru_cache(maxsize=8)
def layout_of(dim: int, latent_dim: int) -> Layout:
    per_variable = -0.5 * math.log(dim)  # so that a sum over the variables keeps its size
    priors = [
        P["below"], P["above"], P["bend"], P["noise"], P["amp"],
        *[(P[n][0] + per_variable, P[n][1]) for n in ("add", "lin", "sparse", "sq", "common", "rate")],
        *[P["rel"]] * dim,
        *[P["lat"]] * latent_dim,
    ]
    pick = np.eye(len(priors))
    relevance = slice(RELEVANCE, RELEVANCE + dim)
    each = np.ones((dim, 1))
    curved = [pick[RATE] + pick[relevance], pick[relevance.stop :]]
    trend = [each * pick[LINEAR], pick[SPARSE] + pick[relevance], each * pick[SQUARE]]
    trend += [pick[COMMON], np.zeros(len(priors))]
    centre, spread = np.array(priors).T
    return Layout(centre, spread, relevance, np.vstack(curved), np.vstack(trend))


class Scales(NamedTuple):
    """The hyperparameters as the kernel uses them, shaped to broadcast against (rows, columns)."""

    bend: Array
    signal: Array  # the Matérn term's variance
    additive: Array  # a variance
    noise: Array  # a variance
    curved: Array  # (1, d + k)
    trend: Array  # (1, 3d + 2)

    @classmethod
    def of(cls, hyper: Array, layout: Layout) -> "Scales":
        xp = hyper.__array_namespace__()
        hyper = hyper[..., None, :]
        sizes = xp.exp(hyper[..., None, :RELEVANCE])
        return cls(
            bend=sizes[..., BEND],
            signal=sizes[..., AMPLITUDE] ** 2,
            additive=sizes[..., ADDITIVE] ** 2,
            noise=sizes[..., NOISE] ** 2,
            curved=xp.exp(hyper @ layout.curved.T),
            trend=xp.exp(hyper @ layout.trend.T),
        )


class Features(NamedTuple):
    curved: Array  # (n, d + k)
    trend: Array  # (n, 3d + 2)

    @classmethod
    def of(cls, x: Array, scores: Array, scales: Scales) -> "Features":
        xp = x.__array_namespace__()
        total = x.sum(axis=-1, keepdims=True)
        scores = xp.broadcast_to(scores, (*x.shape[:-1], scores.shape[-1]))
        return cls(
            xp.concat([x, scores], axis=-1) * scales.curved,
            xp.concat([x, x, x * x, total, xp.full_like(total, OFFSET)], axis=-1) * scales.trend,
        )


def additive_gram(left: Array, right: Array) -> Array:
    """(q, n): Wendland's kernel in each variable, summed. It is the same for every output."""
    xp = left.__array_namespace__()
    apart = xp.abs(left[:, None, :] / ADDITIVE_LENGTH - right[None, :, :] / ADDITIVE_LENGTH)
    near = xp.maximum(1 - apart, 0.0)
    return (near * near * near * (4 - 3 * near)).sum(axis=-1)


def matern(left: Array, right: Array) -> tuple[Array, Array]:
    """(q, n) Matérn 5/2 correlations, and their derivative by the squared distance."""
    xp = left.__array_namespace__()
    norms = (left * left).sum(axis=-1)[..., :, None] + (right * right).sum(axis=-1)[..., None, :]
    squares = 5 * xp.maximum(norms - 2 * (left @ right.mT), 1e-14)
    distance = xp.sqrt(squares)
    decay = xp.exp(-distance)
    linear = (1 + distance) * decay
    return linear + squares * decay / 3, linear * (-5 / 6)


def covariance(left: Features, right: Features, gram: Array, scales: Scales) -> Array:
    """(q, n) of the noise-free function."""
    correlation, _ = matern(left.curved, right.curved)
    return scales.signal * correlation + left.trend @ right.trend.mT + scales.additive * gram


def prior_variance(features: Features, dim: int, scales: Scales) -> Array:
    """(n,) the diagonal of `covariance`."""
    return (scales.signal + dim * scales.additive)[..., 0] + (features.trend**2).sum(axis=-1)
