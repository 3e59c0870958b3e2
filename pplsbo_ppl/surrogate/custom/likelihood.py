"""What the observed site says of each row given the others, in the units of the outputs.

A Gaussian process's likelihood is not a product over rows. Importance sampling is as valid on these
conditionals as it is on independent rows' densities, and that of an added row is a prediction.

n: rows    r: chosen rows
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.linalg import cho_solve

from pplsbo_ppl.numerics.arrays import Array

_NEWTON_STEPS = 200


class Core(NamedTuple):
    """A distribution without its wrappers."""

    distribution: dist.Distribution
    transforms: list  # elementwise, in the order in which they apply
    mask: Array  # False where a value is left out of the density

    @classmethod
    def of(cls, inner: dist.Distribution) -> "Core":
        transforms: list = []
        mask: Array = True
        while True:
            if isinstance(inner, dist.MaskedDistribution):
                mask = mask & inner._mask
            elif isinstance(inner, dist.TransformedDistribution):
                if any(transform.domain.event_dim for transform in inner.transforms):
                    break
                transforms = [*inner.transforms, *transforms]
            elif not isinstance(inner, dist.Independent | dist.ExpandedDistribution):
                break
            inner = inner.base_dist
        return cls(inner, transforms, mask)

    @property
    def is_independent(self) -> bool:
        return not self.distribution.event_dim


def conditionals(
    distribution: dist.Distribution, values: Array, rows: slice, key: Array, count: int
) -> tuple[Array, Array]:
    """Return the log density (r,) of the values in `rows`, and (count, r) draws of them.

    They are exact for independent rows and for a multivariate normal or Student's t, under any
    elementwise transforms. Another joint distribution is taken as normal along each axis. A masked
    row has a log density of 0.
    """
    core, transforms, mask = Core.of(distribution)
    shape = jnp.broadcast_shapes(distribution.shape(), values.shape)
    values = jnp.broadcast_to(values, shape)

    def inverse(values: Array) -> Array:
        for transform in reversed(transforms):
            values = transform.inv(values)
        return values

    def chosen(array: Array) -> Array:
        return jnp.broadcast_to(array, shape).ravel()[rows]

    plain, slopes = jax.jvp(inverse, (values,), (jnp.ones_like(values),))
    if core.event_dim:
        each = _given_the_others(core, plain, rows)
        densities = each.log_prob(plain.ravel()[rows])
        draws = jnp.tile(plain.ravel(), (count, 1)).at[:, rows].set(each.sample(key, (count,)))
    else:
        densities, draws = chosen(core.log_prob(plain)), core.expand(shape).sample(key, (count,))
    draws = draws.reshape(count, *shape)
    for transform in transforms:
        draws = transform(draws)
    densities += chosen(jnp.log(jnp.abs(slopes)))
    kept = row_mask(mask, values.size)[rows]
    return jnp.where(kept, densities, 0), draws.reshape(count, -1)[:, rows]


def row_mask(mask: Array, rows: int) -> Array:
    return jnp.broadcast_to(jnp.ravel(mask), (rows,))


def _given_the_others(joint: dist.Distribution, values: Array, rows: slice) -> dist.Distribution:
    flat, axes = values.ravel(), jnp.eye(values.size)[rows]
    if isinstance(joint, dist.MultivariateStudentT) and joint.event_shape == flat.shape:
        factor, residuals = joint.scale_tril.reshape(len(flat), -1), flat - joint.loc.ravel()
        weighted = cho_solve((factor, True), residuals)
        precision = (axes.T * cho_solve((factor, True), axes.T)).sum(axis=0)
        step, df = weighted[rows] / precision, jnp.ravel(joint.df)
        others = residuals @ weighted - step**2 * precision  # their squared distance
        scale = jnp.sqrt((df + others) / (df + len(flat) - 1) / precision)
        return dist.StudentT(df + len(flat) - 1, flat[rows] - step, scale)
    gradient = jax.grad(lambda flat: joint.log_prob(flat.reshape(values.shape)).sum())
    slopes, curvature = jax.linearize(gradient, flat)
    precision = -(axes * jax.vmap(curvature)(axes)).sum(axis=1)
    return dist.Normal(flat[rows] + slopes[rows] / precision, precision**-0.5)


class Link(NamedTuple):
    """The function of the (n,) `outputs` that a model observes, such as their logarithm.

    It may read all the outputs together, as standardising them does. It is then known only at the
    rows, and is interpolated between them.
    """

    function: Callable[[Array], Array] | None  # None if it observes the outputs themselves
    outputs: Array

    def log_slopes(self) -> Array:
        """Return what each row's log density gains on going to the units of the outputs."""
        if self.function is None:
            return 0.0
        seen, slopes, is_elementwise = self._linearised(self.function)
        slopes = jnp.where(is_elementwise, slopes, 1 / _secant(seen, seen, self.outputs)[1])
        return jnp.log(jnp.abs(slopes))

    def undo(self, draws: Array, rows: slice) -> Array:
        """Return the outputs in `rows` that would be observed as these (count, r) `draws`."""
        if (function := self.function) is None:
            return draws
        start, stop, _ = rows.indices(len(self.outputs))

        def of_rows(values: Array) -> Array:
            return function(jnp.concat([self.outputs[:start], values, self.outputs[stop:]]))[rows]

        seen, _, is_elementwise = self._linearised(function)
        targets = jnp.where(is_elementwise, draws, seen[rows])
        solved = jax.vmap(lambda target: _solve(of_rows, target, self.outputs[rows]))(targets)
        return jnp.where(is_elementwise, solved, _secant(draws, seen, self.outputs)[0])

    def _linearised(self, function: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
        seen, change = jax.linearize(function, self.outputs)
        uneven = 2 + jnp.sin(jnp.arange(len(seen)))
        slopes = change(jnp.ones(len(seen)))
        return seen, slopes, jnp.allclose(change(uneven), uneven * slopes, atol=0, equal_nan=True)


def _solve(function: Callable[[Array], Array], targets: Array, start: Array) -> Array:
    """Invert an elementwise function by Newton's method. A step that does not help is halved."""

    def newton(values: Array) -> tuple[Array, Array]:
        found, slopes = jax.jvp(function, (values,), (jnp.ones_like(values),))
        return jnp.abs(targets - found), (targets - found) / slopes

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        values, misses, steps, shares, count = state
        tried = values + shares * steps
        new_misses, new_steps = newton(tried)
        helps = (new_misses < misses) & jnp.isfinite(new_steps)
        kept = jnp.where(helps, jnp.array([tried, new_misses, new_steps]), jnp.array(state[:3]))
        return *kept, jnp.where(helps, jnp.minimum(2 * shares, 1), shares / 2), count + 1

    def is_moving(state: tuple[Array, ...]) -> Array:
        values, _, steps, shares, count = state
        return (jnp.abs(shares * steps) > 1e-10 * jnp.abs(values)).any() & (count < _NEWTON_STEPS)

    first = start, *newton(start), jnp.ones_like(start), 0
    return jax.lax.while_loop(is_moving, advance, first)[0]


def _secant(values: Array, knots: Array, images: Array) -> tuple[Array, Array]:
    """Interpolate between unsorted `knots`, and go on past their ends. Return the slopes too."""
    knots, rows = jnp.unique(knots, return_index=True, size=len(knots), fill_value=jnp.inf)
    right = jnp.searchsorted(knots, values).clip(1, jnp.isfinite(knots).sum() - 1)
    left, images = right - 1, images[rows]
    slopes = (images[right] - images[left]) / (knots[right] - knots[left])
    return images[left] + slopes * (values - knots[left]), slopes
