"""Choosing among the parameters that fit equally well.

The paper's model is unchanged by any common rotation of W, Q and z. The scaled one is unchanged
only by their signs and order.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.subspace.parameters import Parameters
from pplsbo_ppl.subspace.rows import WeightedRows
from pplsbo_ppl.subspace.stiefel import nearest_orthonormal

TIE_BREAK = 1e-3  # the weight of the designs' spread, beside their covariance with the outputs


def relevance(rows: WeightedRows) -> Array:
    """Return a (d, m + n) matrix whose left singular vectors rank the directions of the designs.

    Those that covary most with the outputs come first. The designs' spread breaks ties.
    """
    xp = rows.S.__array_namespace__()
    covariance = rows.mean_product(rows.S, rows.Y) / xp.sqrt(rows.units()[1].mean())
    spread = rows.S.T * xp.sqrt(rows.weights / rows.weights.sum())[None, :]
    return xp.concat([covariance, TIE_BREAK * spread], axis=1)


def canonical_rotation(parameters: Parameters, rows: WeightedRows, scaled: bool = False) -> Array:
    """Return the (k, k) rotation that orders the latents by their covariance with the outputs.

    The largest entry of each column of W becomes positive.
    """
    xp = parameters.W.__array_namespace__()
    projected = parameters.W.T @ relevance(rows)
    if scaled:
        order = xp.argsort(-xp.sum(projected**2, axis=1))
        rotation = xp.eye(len(projected))[:, order]
    else:
        rotation = xp.linalg.eigh(projected @ projected.T)[1][:, ::-1]
    W = parameters.W @ rotation
    return rotation * xp.where(W.max(axis=0) >= -W.min(axis=0), 1, -1)[None, :]


def rotated(parameters: Parameters, rotation: Array) -> Parameters:
    """Express the same model in the latents `z @ rotation`.

    For the scaled model, `rotation` must be a signed permutation.
    """
    xp = parameters.W.__array_namespace__()

    def reordered(scale: Array) -> Array:
        moved = (scale[..., None, :] @ rotation**2)[..., 0, :]
        return xp.where(xp.all(scale == 1), 1.0, moved)  # no rounding in the paper's unit scales

    return parameters._replace(
        W=parameters.W @ rotation,
        Q=parameters.Q @ rotation,
        scale_s=reordered(parameters.scale_s),
        scale_y=reordered(parameters.scale_y),
    )


def _procrustes_rotation(loadings: Array, reference: Array) -> Array:
    """Return the rotation or reflection that brings each of `loadings` closest to `reference`."""
    return nearest_orthonormal(loadings.mT @ reference)


def _matching_rotation(loadings: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the signed permutation that brings each of `loadings` closest to `reference`."""
    overlaps = loadings.mT @ reference
    rotations = np.zeros_like(overlaps)
    for index in np.ndindex(overlaps.shape[:-2]):
        pairs = linear_sum_assignment(np.abs(overlaps[index]), maximize=True)
        rotations[index][pairs] = np.where(overlaps[index][pairs] < 0, -1, 1)
    return rotations


def aligned(draws: Parameters, scaled: bool) -> Parameters:
    """Rotate each of the (chain, draw, …) draws to lie closest to their common mean."""
    find_rotation = _matching_rotation if scaled else _procrustes_rotation
    reference = draws.loadings[0, -1]
    for _ in range(3):
        draws = rotated(draws, find_rotation(draws.loadings, reference))
        reference = draws.loadings.mean(axis=(0, 1))
    return draws


def centre_of(draws: Parameters) -> Parameters:
    """Return the mean of aligned (chain, draw, …) draws, with its bases made orthonormal."""
    mean = Parameters(*(values.mean(axis=(0, 1)) for values in draws))
    return mean._replace(W=nearest_orthonormal(mean.W), Q=nearest_orthonormal(mean.Q))
