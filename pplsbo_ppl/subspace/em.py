"""Maximum likelihood for PPLS by expectation maximisation (EM), and where a fit starts.

EM is pure JAX, so it can sit inside `jit` and `vmap`. The starts take NumPy or JAX arrays.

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
_INERTIA = 1e-9  # a pull towards the current value, which holds what the data do not determine
_WARM_NOISE = 0.1  # the least noise of a warm start, as a share of the column's variance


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
        parameters = _em_step(rows, estimate.parameters, m_step, scaled)
        value = rows.weights @ log_likelihood(parameters, rows.S, rows.Y) / rows.weights.sum()
        converged = jnp.abs(value - estimate.log_likelihood) < tolerance
        return Estimate(parameters, value, estimate.steps + 1, converged)

    return jax.lax.while_loop(unfinished, advance, Estimate(start, -jnp.inf, 0, False))


def _em_step(rows: WeightedRows, parameters: Parameters, m_step: str, scaled: bool) -> Parameters:
    """Return the parameters after one E-step and one M-step."""
    mean, cov = latent_posterior(parameters, rows.S, rows.Y)
    second = cov + rows.mean_product(mean, mean)
    in_use = jnp.any(parameters.W != 0, axis=0)  # the latents that are not padding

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
    """Return an orthonormal B that increases tr(BᵀΣ⁻¹ cross) − tr(BᵀΣ⁻¹B second) / 2.

    Adding a term that is constant over orthonormal matrices makes this function convex. It then
    lies above its tangent plane, whose highest orthonormal point is the polar factor of the
    gradient. Moving there therefore never lowers it.
    """
    scale = view.scale * in_use
    cross, second = cross * scale[None, :], second * jnp.outer(scale, scale)
    # The largest precision limits the step. A constant column with no loading never gains one,
    # so its tiny noise is left out of that limit.
    can_move = (variance > 0) | jnp.any(jnp.abs(view.basis) > 1e-9, axis=1)
    top_precision = jnp.max(jnp.where(can_move, 1 / view.noise, 0))
    precision = jnp.minimum(1 / view.noise, top_precision)[:, None]
    top_eigenvalue = jnp.linalg.eigvalsh(second)[-1]
    tall = in_use.sum() < len(view.basis)

    def update(_: int, basis: Array) -> Array:
        pulled = basis @ second
        # The gradient of the added term, whose form depends on whether B is tall or wide.
        convexity = jnp.where(tall, top_precision * pulled, top_eigenvalue * precision * basis)
        gradient = _with_inertia(precision * (cross - pulled) + convexity, basis)
        left, values, right = jnp.linalg.svd(gradient, full_matrices=False)
        kept = jnp.arange(len(values)) < in_use.sum()
        return (left * kept[None, :]) @ right * in_use[None, :]

    return jax.lax.fori_loop(0, _REPEATS, update, view.basis)


def _with_inertia(target: Array, basis: Array) -> Array:
    """Normalise `target` and add a trace of `basis`, so that the result keeps its rank."""
    size = jnp.abs(target).max()
    return target / jnp.where(size > 0, size, 1) + _INERTIA * basis


def _best_scale(view: _View, cross: Array, second: Array) -> _View:
    """Solve for the best scales, and make them positive by flipping columns of the basis."""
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
    """Start from the directions that covary most with the outputs, then those of widest spread."""
    xp = rows.S.__array_namespace__()
    unit_s, unit_y = rows.units()
    # With few rows, the data span fewer than `latent_dim` directions. Faint, arbitrary columns
    # supply the rest. They are scaled by each variable's spread, so constant variables come last.
    frequencies = xp.arange(1.0, len(unit_s) + 1) ** 2
    arbitrary = xp.sin(xp.outer(frequencies, xp.arange(1, latent_dim + 1)))
    spare = TIE_BREAK**2 * xp.sqrt(rows.variance(rows.S))[:, None] * arbitrary
    candidates = xp.concat([relevance(rows), spare], axis=1)
    W = xp.linalg.svd(candidates, full_matrices=False)[0][:, :latent_dim]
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
    """Start from an earlier fit, raising small noises and scales, which would pin the bases."""
    xp = rows.S.__array_namespace__()
    unit_s, unit_y = rows.units()
    return previous._replace(
        noise_s=xp.maximum(previous.noise_s, _WARM_NOISE * unit_s),
        noise_y=xp.maximum(previous.noise_y, _WARM_NOISE * unit_y),
        scale_s=xp.maximum(previous.scale_s, 0.1 * previous.scale_s.max()),
        scale_y=xp.maximum(previous.scale_y, 0.1 * previous.scale_y.max()),
    )
