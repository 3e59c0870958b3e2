"""Decorrelating designs before a subspace is fitted to them.

A search bunches its designs along its own path. PPLS also models how the designs are spread, so it
would find that path rather than what moves the outputs.
"""

import numpy as np


def whitening(centred: np.ndarray, relevance: np.ndarray, invertible: bool = True) -> np.ndarray:
    """The (d, d) matrix that decorrelates (n, d) designs, shrinking them as a ridge does.

    `relevance` (d,) is the inverse of each column's ridge. With fewer rows than columns, some
    directions hold no data. They are kept if the result has to be `invertible`, and else dropped.
    """
    root = np.sqrt(relevance)
    _, values, axes = np.linalg.svd(centred * root, full_matrices=False)
    matrix = (axes.T * ((1 + values**2) ** -0.5 - invertible)) @ axes
    return root[:, None] * (matrix + invertible * np.eye(len(root)))
