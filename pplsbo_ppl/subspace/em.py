"""Maximum likelihood for PPLS by expectation maximisation. Pure JAX: `jit` and `vmap` it freely.

With M the latent means of the rows, and X either the designs or the outputs:

    cross = XᵀM / n   (d or m, k)        second = Σ_z + MᵀM / n   (k, k)

Columns of the start's W that are exactly zero stay so under the monotone step. One compiled fit
thus serves every latent dimension up to its width.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.subspace.parameters import (
    NOISE_FLOOR,
    Parameters,
    latent_posterior,
    log_likelihood,
)
from pplsbo_ppl.subspace.rotation import TIE_BREAK, relevance
from pplsbo_ppl.subspace.rows import WeightedRows
from pplsbo_ppl.subspace.stiefel import gram_schmidt, nearest_orthonormal

_REPEATS = 2  # of the monotone update within one M-step
_INERTIA = 1e-9  # keeps in place whatever the data say nothing about
WARM_NOISE = 0.1  # as a share of the column's variance


class Estimate(NamedTuple):
    parameters: Parameters  # in no particular rotation
    log_likelihood: Array  # per row
    steps: Array
    converged: Array


class _View(NamedTuple):
    """The parameters of the designs, or of the outputs."""

    basis: Array
    scale: Array
    noise: Array


@partial(jax.jit, static_argnames=("m_step", "scaled"))
def run_em(
    rows: WeightedRows,
    start: Parameters,
    max_steps: int,
    tolerance: float,
    m_step: str = "monotone",
    scaled: bool = False,
) -> Estimate:
    """Step until the log likelihood per row changes by less than `tolerance`."""

    def unfinished(estimate: Estimate) -> Array:
        return (estimate.steps < max_steps) & ~estimate.converged

    def advance(estimate: Estimate) -> Estimate:
        parameters = em_step(rows, estimate.parameters, m_step, scaled)
        value = rows.weights @ log_likelihood(parameters, rows.S, rows.Y) / rows.weights.sum()
        converged = jnp.abs(value - estimate.log_likelihood) < tolerance
        return Estimate(parameters, value, estimate.steps + 1, converged)

    return jax.lax.while_loop(unfinished, advance, Estimate(start, -jnp.inf, 0, False))


def em_step(rows: WeightedRows, parameters: Parameters, m_step: str, scaled: bool) -> Parameters:
    """One E-step and one M-step."""
    mean, cov = latent_posterior(parameters, rows.S, rows.Y)
    second = cov + rows.mean_product(mean, mean)
    in_use = jnp.any(parameters.W != 0, axis=0)

    def maximise(view: _View, columns: Array, unit: Array) -> _View:
        cross, variance = rows.mean_product(columns, mean), rows.variance(columns)
        if m_step == "paper":
            basis = gram_schmidt(_with_inertia(cross * view.scale[None, :], view.basis))
        else:
            basis = _improve_basis(view, cross, second, variance, in_use)
        view = view._replace(basis=basis)
        if scaled:
            view = _best_scale(view, cross, second)
        loadings = view.basis * view.scale[None, :]
        residual = variance + jnp.sum(loadings * (loadings @ second - 2 * cross), axis=1)
        return view._replace(noise=jnp.maximum(residual, NOISE_FLOOR * unit))

    unit_s, unit_y = rows.units()
    s = maximise(_View(parameters.W, parameters.scale_s, parameters.noise_s), rows.S, unit_s)
    y = maximise(_View(parameters.Q, parameters.scale_y, parameters.noise_y), rows.Y, unit_y)
    return Parameters(s.basis, y.basis, s.noise, y.noise, s.scale, y.scale)


def _improve_basis(
    view: _View, cross: Array, second: Array, variance: Array, in_use: Array
) -> Array:
    """Raise tr(BᵀΣ⁻¹ cross) − tr(BᵀΣ⁻¹B second) / 2 over orthonormal B.

    Adding a term that is constant on the manifold makes this convex. It then lies above its
    tangent plane, whose highest orthonormal point is the polar factor of the gradient.
    """
    scale = view.scale * in_use
    cross, second = cross * scale[None, :], second * jnp.outer(scale, scale)
    # A constant column that has no loading never gains one, so its tiny noise need not slow us.
    can_move = (variance > 0) | jnp.any(jnp.abs(view.basis) > 1e-9, axis=1)
    sharpest = jnp.max(jnp.where(can_move, 1 / view.noise, 0))
    precision = jnp.minimum(1 / view.noise, sharpest)[:, None]
    widest = jnp.linalg.eigvalsh(second)[-1]
    tall = in_use.sum() < len(view.basis)

    def update(_: int, basis: Array) -> Array:
        pulled = basis @ second
        convexity = jnp.where(tall, sharpest * pulled, widest * precision * basis)
        gradient = _with_inertia(precision * (cross - pulled) + convexity, basis)
        left, values, right = jnp.linalg.svd(gradient, full_matrices=False)
        kept = jnp.arange(len(values)) < in_use.sum()
        return (left * kept[None, :]) @ right * in_use[None, :]

    return jax.lax.fori_loop(0, _REPEATS, update, view.basis)


def _with_inertia(target: Array, basis: Array) -> Array:
    size = jnp.abs(target).max()
    return target / jnp.where(size > 0, size, 1) + _INERTIA * basis


def _best_scale(view: _View, cross: Array, second: Array) -> _View:
    """The scales that are best for this basis, made positive by flipping its columns."""
    weighted = view.basis / view.noise[:, None]
    curvature = (view.basis.T @ weighted) * second
    inertia = _INERTIA * jnp.trace(curvature)
    scale = jnp.linalg.solve(
        curvature + inertia * jnp.eye(len(second)),
        jnp.sum(weighted * cross, axis=0) + inertia * view.scale,
    )
    signs = jnp.where(scale < 0, -1, 1)
    return view._replace(basis=view.basis * signs[None, :], scale=jnp.abs(scale))


def cold_start(rows: WeightedRows, latent_dim: int, scaled: bool = False) -> Parameters:
    """The directions that covary most with the outputs, then those of the widest spread."""
    xp = rows.S.__array_namespace__()
    unit_s, unit_y = rows.units()
    # Few rows span few directions. Any others will do, but constant variables come last.
    generic = xp.sin(xp.outer(xp.arange(1.0, len(unit_s) + 1) ** 2, xp.arange(1, latent_dim + 1)))
    spare = TIE_BREAK**2 * xp.sqrt(rows.variance(rows.S))[:, None] * generic
    ranked = xp.linalg.svd(xp.concat([relevance(rows), spare], axis=1), full_matrices=False)[0]
    W = ranked[:, :latent_dim]
    scores = rows.S @ W
    covariance = rows.mean_product(rows.Y, scores)
    Q = nearest_orthonormal(covariance)
    scale_s = scale_y = xp.ones(latent_dim)
    if scaled:
        scale_s = xp.sqrt(xp.maximum(rows.variance(scores), 0.01 * unit_s.mean()))
        slope = xp.sum(Q * covariance, axis=0) / scale_s
        scale_y = xp.maximum(slope, 0.1 * xp.sqrt(unit_y.mean()))
    return Parameters(W, Q, unit_s, unit_y, scale_s, scale_y)


def warm_start(rows: WeightedRows, previous: Parameters) -> Parameters:
    """An earlier fit, loosened: small noises or scales would pin the bases where they are."""
    xp = rows.S.__array_namespace__()
    unit_s, unit_y = rows.units()
    return previous._replace(
        noise_s=xp.maximum(previous.noise_s, WARM_NOISE * unit_s),
        noise_y=xp.maximum(previous.noise_y, WARM_NOISE * unit_y),
        scale_s=xp.maximum(previous.scale_s, 0.1 * previous.scale_s.max()),
        scale_y=xp.maximum(previous.scale_y, 0.1 * previous.scale_y.max()),
    )
