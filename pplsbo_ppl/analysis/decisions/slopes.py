"""What the nearest results say of the slopes at a design, beyond what the surrogate took from them.

A search ends with designs so close together that their differences drown in the surrogate's jitter,
though an exact simulator still resolves them. So a plane is fitted to the surrogate's residuals.

n: nearest rows    d: columns of the cube    p: pieces
"""

from itertools import product

import numpy as np

from pplsbo_ppl.analysis.decisions.programme import Programme

_NEAREST = 70
# The sizes that are tried for a residual's slope, curvature and noise, as distances in the cube
_SLOPES, _CURVATURES = np.logspace(-4, -1, 4), np.logspace(-3, 1, 5)
_NOISES, _OFFSET = np.logspace(-11, -1, 6), 0.01


def slope_corrections(programme: Programme, design: np.ndarray) -> np.ndarray:
    """(p, d) by Bayesian regression, in which curvature counts as a noise that grows with distance.
    Each piece takes the sizes under which its residuals are likeliest."""
    steps = programme.pieces.history.designs - design
    rows = np.argsort((steps**2).sum(axis=1), kind="stable")[:_NEAREST]
    steps, residuals = steps[rows], programme.residuals(rows)
    squares, (span, _) = (steps**2).sum(axis=1), np.linalg.qr(steps.T)
    likeliest = np.full(residuals.shape[1], -np.inf)
    found = np.zeros((residuals.shape[1], span.shape[1]))
    for slope, curvature, noise in product(_SLOPES, _CURVATURES, _NOISES):
        weights = 1 / np.hypot(noise, curvature * squares)[:, None]
        features = weights * np.c_[np.full(len(rows), _OFFSET), slope * steps @ span]
        left, sizes, right = np.linalg.svd(features, full_matrices=False)
        targets, variances = weights * residuals, 1 + sizes[:, None] ** 2
        along = left.T @ targets
        misfit = ((targets - left @ along) ** 2).sum(axis=0) + (along**2 / variances).sum(axis=0)
        evidence = np.log(weights).sum() - (np.log(variances).sum() + misfit) / 2
        better = evidence > likeliest
        likeliest[better] = evidence[better]
        found[better] = slope * (along * sizes[:, None] / variances).T[better] @ right[:, 1:]
    return found @ span.T
