"""Where EM and SVI begin. Both functions take NumPy or JAX arrays."""

from pplsbo_ppl.subspace.parameters import Parameters
from pplsbo_ppl.subspace.rotation import TIE_BREAK, relevance
from pplsbo_ppl.subspace.rows import Rows
from pplsbo_ppl.subspace.stiefel import nearest_orthonormal

WARM_NOISE = 0.1  # as a share of the column's variance


def cold_start(rows: Rows, latent_dim: int, scaled: bool = False) -> Parameters:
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


def warm_start(rows: Rows, previous: Parameters) -> Parameters:
    """An earlier fit, loosened: small noises or scales would pin the bases where they are."""
    xp = rows.S.__array_namespace__()
    unit_s, unit_y = rows.units()
    return previous._replace(
        noise_s=xp.maximum(previous.noise_s, WARM_NOISE * unit_s),
        noise_y=xp.maximum(previous.noise_y, WARM_NOISE * unit_y),
        scale_s=xp.maximum(previous.scale_s, 0.1 * previous.scale_s.max()),
        scale_y=xp.maximum(previous.scale_y, 0.1 * previous.scale_y.max()),
    )
