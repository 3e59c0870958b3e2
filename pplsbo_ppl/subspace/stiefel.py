"""Orthonormal matrices, and a smooth way to reach them from unconstrained ones.

A tall matrix is orthonormal in its columns, and a wide one in its rows.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy.special import multigammaln

from pplsbo_ppl.numerics.arrays import Array

REPULSION = 20  # the power of the determinant that keeps a `RawStiefel` matrix at full rank


def nearest_orthonormal(matrix: Array) -> Array:
    """Return the polar factor of each matrix in a stack. To differentiate it, use `polar`."""
    left, _, right = matrix.__array_namespace__().linalg.svd(matrix, full_matrices=False)
    return left @ right


@jax.custom_jvp
def polar(matrix: jax.Array) -> jax.Array:
    """Return the polar factor, with a derivative that holds where singular values coincide."""
    return nearest_orthonormal(jnp.asarray(matrix))


@polar.defjvp
def _polar_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    if matrix.shape[-2] < matrix.shape[-1]:
        factor, derivative = _polar_jvp((matrix.mT,), (change.mT,))
        return factor.mT, derivative.mT
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    turned = change @ right.mT
    inside = left.mT @ turned
    # The factor can spin within its own span, and tilt out of it.
    spin = (inside - inside.mT) / (values[..., :, None] + values[..., None, :])
    tilt = (turned - left @ inside) / values[..., None, :]
    return left @ right, (left @ spin + tilt) @ right


def gram_schmidt(matrix: Array) -> Array:
    """Orthonormalise the columns of A in order, or its rows if it is wide.

    This is A L⁻ᵀ, where L Lᵀ = AᵀA. It is computed by QR, which also works if A has lost rank.
    """
    if matrix.shape[0] < matrix.shape[1]:
        return gram_schmidt(matrix.T).T
    xp = matrix.__array_namespace__()
    factor, triangle = xp.linalg.qr(matrix)
    return factor * xp.where(xp.diag(triangle) < 0, -1, 1)[None, :]


def to_raw(orthonormal: Array) -> Array:
    """Return a matrix of `RawStiefel`'s typical size whose polar factor is `orthonormal`."""
    return math.sqrt(max(orthonormal.shape[-2:]) + REPULSION) * orthonormal


class RawStiefel(dist.Distribution):
    """Unconstrained matrices whose polar factor is uniform on the Stiefel manifold.

    The density is a standard normal's times det(XᵀX)^(REPULSION / 2). No rotation changes
    either part, so the polar factor is uniform and needs no Jacobian. The determinant keeps a
    sampler away from singular matrices, where the polar factor jumps, and gives X a mode.
    """

    support = constraints.real_matrix

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__(event_shape=(rows, columns))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        short, long = sorted(self.event_shape)
        direction_key, size_key = jax.random.split(key)
        direction = polar(jax.random.normal(direction_key, (*sample_shape, long, short)))
        taller = jax.random.normal(size_key, (*sample_shape, long + REPULSION, short))
        tall = direction @ (polar(taller).mT @ taller)
        return tall if self.event_shape == (long, short) else tall.mT

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        short, long = sorted(self.event_shape)
        gram = value.mT @ value if self.event_shape == (long, short) else value @ value.mT
        log_normaliser = float(
            short * long / 2 * math.log(2 * math.pi)
            + short * REPULSION / 2 * math.log(2)
            + multigammaln((long + REPULSION) / 2, short)
            - multigammaln(long / 2, short)
        )
        log_determinant = jnp.linalg.slogdet(gram).logabsdet
        return (REPULSION * log_determinant - jnp.linalg.trace(gram)) / 2 - log_normaliser
