"""The acquisition and its maximiser, compiled together.

Each of a few lanes screens its own candidates and then climbs from the best by projected BFGS.
One loop does both, so the acquisition is compiled once.

l: lanes    c: candidates in a lane    d: columns of the cube    m: modelled outputs
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.numerics.compilation import Outgrowing
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.search.acquisition import Criterion, log_acquisition
from pplsbo_ppl.search.plus.leash import Leash
from pplsbo_ppl.surrogate.warped.kernel import additive_gradient, additive_grams
from pplsbo_ppl.surrogate.warped.posterior import Posterior

LANES, CANDIDATES = 4, 24
_WALL = 1e6  # the stiffness of a known constraint; what is left of a breach is repaired
_FIRST_STEP = 0.05
_CAUTION = 15.0  # the power of the share of nearby successes
_BOLD = 30.0  # the first step meets the stiffest direction, and BFGS mends too long a step soonest


class Target(NamedTuple):
    """All that the acquisition depends on, in warped units."""

    posterior: Posterior
    criterion: Criterion
    best: Array  # () infinite while nothing is feasible
    lower: Array  # (m,)
    upper: Array  # (m,)
    inflation: Array  # (m,) multiplies the variance
    blur: Array  # (m,) is added to it
    outcomes: Array  # (rows, 2) marks the complete and the failed; (0, 2) if none failed
    noise: Array  # () the objective's variance that a result will not explain
    leash: Leash


class Lanes(NamedTuple):
    candidates: Array  # (l, c, d)
    lower: Array  # (d,)
    upper: Array  # (d,)
    movable: Array  # (d,) bool; the other columns keep the value that screening chose
    normals: Array  # (l, any, d) the known constraints are normals @ design <= offsets
    offsets: Array  # (l, any)


class Peaks(NamedTuple):
    designs: Array  # (l, d)
    values: Array  # (l,)
    screened: Array  # (l, c) the candidates' values


class _Climber(NamedTuple):
    design: Array
    value: Array
    gradient: Array
    inverse: Array  # of minus the Hessian
    length: Array  # of the next step, as a share of Newton's
    learnt: Array  # whether `inverse` has its scale yet


# Automatic differentiation would store several (q, n, d) arrays, which is slower.
_grams = jax.custom_vjp(additive_grams)
_grams.defvjp(
    lambda *pair: (additive_grams(*pair), pair),
    lambda pair, weights: (additive_gradient(pair[0], pair[1], weights), None),
)


def acquisition(target: Target, designs: Array) -> Array:
    """(q,) in log space."""
    mean, variance = target.posterior.moments(designs, _grams(designs, target.posterior.designs))
    sd = jnp.sqrt(variance * target.inflation[None, :] + target.blur[None, :])
    values = log_acquisition(target.criterion, mean, sd, target.best, target.lower, target.upper)
    # A result teaches little where the noise exceeds the doubt, as in augmented EI.
    total = variance[:, 0] + target.noise
    values += jnp.log(variance[:, 0] / (total + jnp.sqrt(target.noise) * jnp.sqrt(total)))
    values -= target.leash.price(designs)
    return values + _log_safety(target, designs) if len(target.outcomes) else values


def _log_safety(target: Target, designs: Array) -> Array:
    """Of the share of the nearby trials that did not fail, weighted by inverse distance.

    A GP blurs the edge of a failing region, and the gains that seem to lie beyond would outweigh
    its doubt. This falls without limit near a failed design, so the search closes in from the
    side that works.
    """
    squares = ((designs[:, None, :] - target.posterior.designs[None]) ** 2).sum(axis=-1)
    complete, failed = ((squares + 1e-12) ** -3 @ target.outcomes).T
    return -_CAUTION * jnp.log1p(failed / complete)


@in_float64
def climb(target: Target, lanes: Lanes, steps: int) -> Peaks:
    compiled = _climb.compiled_for(len(target.posterior.designs))
    return Peaks(*map(np.array, compiled(target, lanes, steps)))


@Outgrowing
def _climb(target: Target, lanes: Lanes, steps: int) -> Peaks:
    def merit(designs: Array) -> tuple[Array, Array]:
        breach = (lanes.normals * designs[:, None, :]).sum(axis=-1) - lanes.offsets
        values = acquisition(target, designs) - _WALL * (jnp.maximum(breach, 0) ** 2).sum(axis=-1)
        return values.sum(), values

    def advance(turn: Array, carry: tuple[_Climber, Array]) -> tuple[_Climber, Array]:
        climbers, screened = carry
        screening = turn < CANDIDATES
        stepped, free = jax.vmap(_step, (0, None))(climbers, lanes)
        designs = jnp.where(
            screening, lanes.candidates[:, jnp.minimum(turn, CANDIDATES - 1)], stepped
        )
        gradients, values = jax.grad(merit, has_aux=True)(designs)
        climbers = jax.vmap(_learn, (0, 0, 0, 0, 0, None))(
            climbers, designs, values, gradients, free, screening
        )
        return climbers, screened.at[:, turn].set(values, mode="drop")

    first, ones = lanes.candidates[:, 0], jnp.ones(LANES)
    identities = jnp.tile(jnp.eye(first.shape[1]), (LANES, 1, 1))
    start = _Climber(first, -jnp.inf * ones, 0 * first, identities, ones, ones < 0)
    climbers, screened = jax.lax.fori_loop(
        0, CANDIDATES + steps, advance, (start, jnp.zeros((LANES, CANDIDATES)))
    )
    return Peaks(climbers.design, climbers.value, screened)


def _step(climber: _Climber, lanes: Lanes) -> tuple[Array, Array]:
    """The next design to try, and which variables are not pressed against a bound."""
    lower, upper = lanes.lower, lanes.upper
    free = jnp.where(climber.gradient > 0, climber.design < upper, climber.design > lower)
    free &= lanes.movable
    step = free * (climber.inverse * (free * climber.gradient)[None, :]).sum(axis=1)
    longest = jnp.abs(step).max() + 1e-300
    scale = jnp.where(climber.learnt, jnp.minimum(1, 0.5 / longest), _FIRST_STEP / longest)
    return jnp.clip(climber.design + climber.length * scale * step, lower, upper), free


def _learn(
    climber: _Climber, design: Array, value: Array, gradient: Array, free: Array, screening: Array
) -> _Climber:
    """Move if the design is better. Either way, its gradient tells of the curvature."""
    better = value > climber.value
    moved, turned = design - climber.design, free * (climber.gradient - gradient)
    image = (climber.inverse * turned[None, :]).sum(axis=1)
    curvature, stretch = (moved * turned).sum(), (turned * image).sum()
    usable = ~screening & (curvature > 1e-14) & (stretch > 0)
    rescale = jnp.where(usable & ~climber.learnt, _BOLD * curvature / stretch, 1)
    half = (0.5 * (1 + rescale * stretch / curvature) * moved - rescale * image) / curvature
    half = jnp.where(usable, half, 0)
    longer = jnp.minimum(3 * climber.length, jnp.where(usable, 1, jnp.inf))
    length = jnp.where(better, longer, climber.length / 3)
    return _Climber(
        design=jnp.where(better, design, climber.design),
        value=jnp.where(better, value, climber.value),
        gradient=jnp.where(better, gradient, climber.gradient),
        inverse=rescale * climber.inverse + jnp.outer(half, moved) + jnp.outer(moved, half),
        length=jnp.where(screening, 1, length),
        learnt=climber.learnt | usable,
    )
