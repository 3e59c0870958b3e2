"""The covariance of one warped output, and the priors of its hyperparameters.

    n, q: rows    d: columns of the cube    k: latents    p: hyperparameters
    x: (n, d) warped designs    z: (n, k) their scores in the subspace

    K = smooth Matérn52(curved) + rough Matérn32(10 curved) + additive Σ_j Wendland(design_j)
        + trend trendᵀ + noise I

`curved` holds the columns [x, z], and `trend` the columns [x, x, x², Σx, 1]: slopes of like size,
slopes that follow the relevances, curvatures, and a slope that all the variables share.
Each column has a scale, whose logarithm is a sum of hyperparameters that `Layout` tabulates.
Functions take NumPy or JAX arrays, and broadcast over leading axes, which count outputs.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.subspace.stiefel import Array

# Hyperparameters are logarithms, in one vector. The relevances and the latents' rates follow.
BELOW, ABOVE, BEND, POWER, NOISE, SMOOTH, ROUGH, ADDITIVE = range(8)
LINEAR, SPARSE, SQUARE, COMMON, RATE, RELEVANCE = range(8, 14)

RELEVANCE_TAILS = 2.0  # Student's degrees of freedom: a few variables may matter far more
_RELEVANCE_SPREAD = 0.5
_ADDITIVE_REACH = 0.3
_ROUGHNESS = 10.0
_OFFSET = 2.0  # the prior standard deviation of the constant term
JITTER = 1e-12  # as a share of each row's prior variance


class Layout(NamedTuple):
    centre: np.ndarray  # (p,) of each prior, which is normal but for the relevances
    spread: np.ndarray  # (p,)
    relevance: slice
    curved: np.ndarray  # (d + k, p) log scales = curved @ hyperparameters
    trend: np.ndarray  # (3d + 2, p)


@functools.lru_cache(maxsize=8)
def layout_of(dim: int, latent_dim: int, noisy: bool = False) -> Layout:
    per_variable = -0.5 * math.log(dim)  # so that a sum over the variables keeps its size
    sizes = {  # the centre and the spread of each logarithm
        BELOW: (0.0, 1.5),
        ABOVE: (1.5, 1.5),
        BEND: (-1.0, 2.0),
        POWER: (-1.0, 1.5),
        NOISE: (-1.5, 1.0) if noisy else (-6.0, 1.5),
        SMOOTH: (-0.3, 1.0),
        ROUGH: (-4.5, 2.0),
        ADDITIVE: (per_variable - 2, 1.5),
        LINEAR: (per_variable, 1.5),
        SPARSE: (per_variable - 1, 1.5),
        SQUARE: (per_variable - 1, 1.5),
        COMMON: (per_variable, 1.5),
        RATE: (per_variable - 0.5, 1.5),
    }
    priors = [*sizes.values(), *[(0.0, _RELEVANCE_SPREAD)] * dim, *[(-1.0, 1.2)] * latent_dim]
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
    power: Array
    smooth: Array  # a variance
    rough: Array  # a variance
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
            power=sizes[..., POWER],
            smooth=sizes[..., SMOOTH] ** 2,
            rough=sizes[..., ROUGH] ** 2,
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
            xp.concat([x, x, x * x, total, xp.full_like(total, _OFFSET)], axis=-1) * scales.trend,
        )


def additive_gram(left: Array, right: Array) -> Array:
    """(q, n): Wendland's kernel in each variable, summed. It is the same for every output."""
    xp = left.__array_namespace__()
    apart = xp.abs(left[:, None, :] / _ADDITIVE_REACH - right[None, :, :] / _ADDITIVE_REACH)
    near = xp.maximum(1 - apart, 0.0)
    return (near * near * near * (4 - 3 * near)).sum(axis=-1)


class Materns(NamedTuple):
    """(q, n) each: two correlations over the same distances."""

    smooth: Array  # Matérn 5/2
    rough: Array  # Matérn 3/2, over a far shorter length: for kinks and jumps
    smooth_slope: Array  # by the squared distance
    rough_slope: Array

    @classmethod
    def between(cls, left: Array, right: Array) -> "Materns":
        xp = left.__array_namespace__()
        norms = (left**2).sum(axis=-1)[..., :, None] + (right**2).sum(axis=-1)[..., None, :]
        squares = 5 * xp.maximum(norms - 2 * (left @ right.mT), 1e-18)
        distance = xp.sqrt(squares)
        decay, short = xp.exp(-distance), _ROUGHNESS * distance
        linear, fast = (1 + distance) * decay, xp.exp(-short)
        smooth, rough = linear + squares * decay / 3, (1 + short) * fast
        return cls(smooth, rough, linear * (-5 / 6), fast * (-2.5 * _ROUGHNESS**2))


def covariance(
    left: Features, right: Features, gram: Array, scales: Scales, materns: Materns | None = None
) -> Array:
    """(q, n) of the noise-free function."""
    smooth, rough, *_ = materns or Materns.between(left.curved, right.curved)
    stationary = scales.smooth * smooth + scales.rough * rough + scales.additive * gram
    return stationary + left.trend @ right.trend.mT


def prior_variance(features: Features, dim: int, scales: Scales) -> Array:
    """(n,) the diagonal of `covariance`."""
    return (scales.smooth + scales.rough + dim * scales.additive)[..., 0] + (features.trend**2).sum(
        axis=-1
    )
