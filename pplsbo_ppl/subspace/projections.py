"""The deterministic subspaces of the paper's baselines, in plain NumPy.

Both take centred (n, d) designs and return an orthonormal (d, latent_dim) basis, with the largest
entry of each column positive. Directions that the data do not determine are filled in.
"""

import numpy as np

_NEGLIGIBLE = 1e-9


def pls_basis(S: np.ndarray, Y: np.ndarray, latent_dim: int) -> np.ndarray:
    """The weights of NIPALS. Each is the fixed point of its inner loop, found by an SVD."""
    least = _NEGLIGIBLE * np.linalg.norm(S) * np.linalg.norm(Y)
    basis, residual = np.empty((S.shape[1], 0)), S
    for _ in range(latent_dim):
        directions, covariances, _ = np.linalg.svd(residual.T @ Y, full_matrices=False)
        if covariances[0] <= least:
            break
        basis = np.column_stack([basis, directions[:, 0]])
        score = residual @ directions[:, 0]
        residual = residual - np.outer(score, score @ residual) / (score @ score)
    return _completed(basis, S, latent_dim)


def pca_basis(S: np.ndarray, latent_dim: int) -> np.ndarray:
    """The directions in which the designs spread most."""
    return _completed(np.empty((S.shape[1], 0)), S, latent_dim)


def _completed(basis: np.ndarray, S: np.ndarray, latent_dim: int) -> np.ndarray:
    """Add the widest remaining directions of the designs, then the axes that are least covered."""
    if basis.shape[1] < latent_dim:
        _, spreads, directions = np.linalg.svd(S - S @ basis @ basis.T, full_matrices=False)
        spanned = directions[spreads > _NEGLIGIBLE * np.linalg.norm(S)]
        basis = np.column_stack([basis, spanned.T])[:, :latent_dim]
    while basis.shape[1] < latent_dim:
        uncovered = 1 - np.sum(basis**2, axis=1)
        axis = np.argmax(uncovered * np.where(S.any(axis=0), 1, 1e-6))  # constant variables last
        direction = np.eye(1, len(basis), int(axis))[0] - basis @ basis[axis]
        basis = np.column_stack([basis, direction / np.linalg.norm(direction)])
    basis = np.linalg.qr(basis).Q  # removes the rounding that deflation builds up
    return basis * np.where(basis.max(axis=0) >= -basis.min(axis=0), 1, -1)
