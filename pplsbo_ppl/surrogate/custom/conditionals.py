"""Each observation's distribution given the others, which is what leaving one out needs.

A Gaussian process's likelihood is not a product over rows. Importance sampling is as valid on these
conditionals as it is on independent rows' densities.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from pplsbo_ppl.numerics.arrays import Array


def are_independent(distribution: dist.Distribution) -> bool:
    return _core(distribution)[0].event_dim == 0


def conditionals(
    distribution: dist.Distribution, values: Array, key: Array, count: int
) -> tuple[Array, Array]:
    """The log density of each of `values`, and `count` draws of each.

    They are exact for independent rows and for a multivariate normal, under any elementwise
    transforms. Another joint distribution is taken as normal along each axis.
    """
    core, transforms = _core(distribution)

    def inverse(values: Array) -> Array:
        for transform in reversed(transforms):
            values = transform.inv(values)
        return values

    plain, slopes = jax.jvp(inverse, (values,), (jnp.ones_like(values),))
    if core.event_dim:
        gradient = jax.grad(lambda flat: core.log_prob(flat.reshape(plain.shape)).sum())
        precision = -jax.jacfwd(gradient)(plain.ravel()).diagonal().reshape(plain.shape)
        step = gradient(plain.ravel()).reshape(plain.shape) / precision
        each = dist.Normal(plain + step, precision**-0.5)
    else:
        each = core.expand(plain.shape)
    draws = each.sample(key, (count,))
    for transform in transforms:
        draws = transform(draws)
    return each.log_prob(plain) + jnp.log(jnp.abs(slopes)), draws


def _core(distribution: dist.Distribution) -> tuple[dist.Distribution, list]:
    """Without its wrappers, and the transforms that they apply in turn."""
    transforms: list = []
    while isinstance(
        distribution, dist.Independent | dist.ExpandedDistribution | dist.TransformedDistribution
    ):
        transforms = [*getattr(distribution, "transforms", ()), *transforms]
        distribution = distribution.base_dist
    return distribution, transforms
