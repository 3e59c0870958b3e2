"""The covariance of one warped output, and the priors of its hyperparameters.

    n, q: rows    d: columns of the cube    k: latents    p: hyperparameters
    x: (n, d) warped designs    z: (n, k) their scores in the subspace

    K = smooth Matérn52(x, z) + rough Matérn32(10 x, 10 z) + noise I
        + additive Σ_j Wendland(design_j) + kinked Σ_j Askey(design_j) + a quadratic trend

The trend has a constant, and a slope and a curvature in each variable. Their prior covariances are

    slopes:      linear I + sparse diag(relevance²) + common 11ᵀ + kin kinship
    curvatures:  square I + bowl 11ᵀ

Functions take NumPy or JAX arrays, and broadcast over leading axes, which count outputs.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.numerics.arrays import Array

# Hyperparameters are logarithms, in one vector. The relevances and the latents' rates follow.
BELOW, ABOVE, BEND, POWER, NOISE, SMOOTH, ROUGH, ADDITIVE, KINKED = range(9)
LINEAR, SPARSE, COMMON, KIN, SQUARE, BOWL, RATE, RELEVANCE = range(9, 17)

RELEVANCE_TAILS = 2.0  # Student's degrees of freedom: a few variables may matter far more
_RELEVANCE_SPREAD = 0.7
_ADDITIVE_REACH = 0.3
_ROUGHNESS = 10.0
_OFFSET = 2.0  # the prior standard deviation of the constant term
_MEAN_SQUARE = 1 / 12  # of a variable over its range
JITTER = 1e-12  # as a share of each row's prior variance


class Layout(NamedTuple):
    centre: np.ndarray  # (p,) of each prior, which is normal but for the relevances
    spread: np.ndarray  # (p,)
    relevance: slice


@functools.lru_cache(maxsize=8)
def layout_of(dim: int, latent_dim: int, noisy: bool = False) -> Layout:
    per_variable = -0.5 * math.log(dim)  # so that a sum over the variables keeps its size
    sizes = {  # the centre and the spread of each logarithm
        BELOW: (1.0, 1.0) if noisy else (0.0, 1.5),  # a warp would make the noise uneven
        ABOVE: (2.0, 1.0) if noisy else (1.5, 1.5),
        BEND: (-1.0, 2.0),
        POWER: (-1.0, 1.5),
        NOISE: (-1.5, 1.0) if noisy else (-6.0, 1.5),
        SMOOTH: (-0.3, 1.0),
        ROUGH: (-4.5, 2.0),
        ADDITIVE: (per_variable - 2, 1.5),
        KINKED: (per_variable - 4, 2.0),
        LINEAR: (per_variable, 1.5),
        SPARSE: (per_variable - 1, 1.5),
        COMMON: (per_variable, 1.5),
        KIN: (per_variable, 1.5),
        SQUARE: (per_variable - 1, 1.5),
        BOWL: (per_variable - 1, 1.5),
        RATE: (per_variable - 0.5, 1.5),
    }
    priors = [*sizes.values(), *[(0.0, _RELEVANCE_SPREAD)] * dim, *[(-1.0, 1.2)] * latent_dim]
    centre, spread = np.array(priors).T
    return Layout(centre, spread, slice(RELEVANCE, RELEVANCE + dim))


class Scales(NamedTuple):
    """The hyperparameters as the kernel uses them, shaped to broadcast against (rows, columns).

    All from `noise` to `bowl` are variances.
    """

    bend: Array
    power: Array
    noise: Array
    smooth: Array
    rough: Array
    additive: Array
    kinked: Array
    linear: Array
    sparse: Array  # (1, d)
    common: Array
    kin: Array
    square: Array
    bowl: Array
    rates: Array  # (1, d) inverse length scales
    latent_rates: Array  # (1, k)

    @classmethod
    def of(cls, hyper: Array, layout: Layout) -> "Scales":
        sizes = hyper.__array_namespace__().exp(hyper[..., None, :])
        size, relevance = sizes[..., None, :RELEVANCE], sizes[..., layout.relevance]
        variance = size * size
        return cls(
            bend=size[..., BEND],
            power=size[..., POWER],
            noise=variance[..., NOISE],
            smooth=variance[..., SMOOTH],
            rough=variance[..., ROUGH],
            additive=variance[..., ADDITIVE],
            kinked=variance[..., KINKED],
            linear=variance[..., LINEAR],
            sparse=variance[..., SPARSE] * relevance**2,
            common=variance[..., COMMON],
            kin=variance[..., KIN],
            square=variance[..., SQUARE],
            bowl=variance[..., BOWL],
            rates=size[..., RATE] * relevance,
            latent_rates=sizes[..., layout.relevance.stop :],
        )


class Features(NamedTuple):
    full: Array  # (n, d) x in length scales
    latent: Array  # (n, k) z in length scales
    powers: Array  # (n, 2d) x and x², centred
    loaded: Array  # (n, 2d) the powers times the covariance of the slopes and curvatures

    @classmethod
    def of(cls, x: Array, scores: Array, kinship: Array, scales: Scales) -> "Features":
        xp = x.__array_namespace__()
        squares = x * x - _MEAN_SQUARE
        sloped = (scales.linear + scales.sparse) * x + scales.kin * (x @ kinship)
        sloped += scales.common * x.sum(axis=-1, keepdims=True)
        curved = scales.square * squares + scales.bowl * squares.sum(axis=-1, keepdims=True)
        return cls(
            x * scales.rates,
            scores * scales.latent_rates,
            xp.concat([x, squares], axis=-1),
            xp.concat([sloped, curved], axis=-1),
        )


def additive_grams(left: Array, right: Array) -> Array:
    """(2, q, n), the same for every output: two kernels in each variable, summed over them.

    Wendland's is smooth. Askey's has a kink, and suits a cost that jumps at some size.
    """
    xp = left.__array_namespace__()
    apart = xp.abs(left[:, None, :] / _ADDITIVE_REACH - right[None, :, :] / _ADDITIVE_REACH)
    near = xp.maximum(1 - apart, 0.0)
    askey = near * near
    return xp.stack([(askey * near * (4 - 3 * near)).sum(axis=-1), askey.sum(axis=-1)])


def additive_gradient(left: Array, right: Array, weights: Array) -> Array:
    """(q, d): the gradient in `left` of the sum of `additive_grams` times (2, q, n) `weights`."""
    xp = left.__array_namespace__()
    apart = left[:, None, :] / _ADDITIVE_REACH - right[None, :, :] / _ADDITIVE_REACH
    near = xp.maximum(1 - xp.abs(apart), 0.0)
    slopes = 6 * weights[0, :, :, None] * apart * near + weights[1, :, :, None] * xp.sign(apart)
    return (slopes * near).sum(axis=1) * (-2 / _ADDITIVE_REACH)


def _squared_distances(left: Array, right: Array) -> Array:
    norms = (left**2).sum(axis=-1)[..., :, None] + (right**2).sum(axis=-1)[..., None, :]
    return norms - 2 * (left @ right.mT)


class Materns(NamedTuple):
    """(q, n) each: two correlations over the same distances."""

    smooth: Array  # Matérn 5/2
    rough: Array  # Matérn 3/2, over a far shorter length: for kinks and jumps
    smooth_slope: Array  # by the squared distance
    rough_slope: Array

    @classmethod
    def between(cls, left: Features, right: Features) -> "Materns":
        xp = left.full.__array_namespace__()
        within = _squared_distances(left.latent, right.latent)
        squares = 5 * xp.maximum(within + _squared_distances(left.full, right.full), 1e-18)
        distance = xp.sqrt(squares)
        decay, short = xp.exp(-distance), _ROUGHNESS * distance
        linear, fast = (1 + distance) * decay, xp.exp(-short)
        smooth, rough = linear + squares * decay / 3, (1 + short) * fast
        return cls(smooth, rough, linear * (-5 / 6), fast * (-2.5 * _ROUGHNESS**2))


def covariance(
    left: Features, right: Features, grams: Array, scales: Scales, materns: Materns | None = None
) -> Array:
    """(q, n) of the noise-free function."""
    smooth, rough, *_ = materns or Materns.between(left, right)
    trend = left.powers @ right.loaded.mT + _OFFSET**2
    additive = scales.additive * grams[0] + scales.kinked * grams[1]
    return scales.smooth * smooth + scales.rough * rough + (additive + trend)


def prior_variance(features: Features, scales: Scales) -> Array:
    """(n,) the diagonal of `covariance`."""
    additive = features.full.shape[-1] * (scales.additive + scales.kinked)
    trend = (features.powers * features.loaded).sum(axis=-1) + _OFFSET**2
    return (scales.smooth + scales.rough + additive)[..., 0] + trend
