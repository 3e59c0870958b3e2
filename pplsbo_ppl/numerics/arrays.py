"""Small operations on arrays.

Padding keeps a growing study to a few array shapes, since JAX compiles again for each.
"""

from typing import Any

import numpy as np

# A NumPy or a JAX array. Code that works through `__array_namespace__()` serves both, and compiles
# nothing when it is given NumPy's.
Array = Any


def padded_size(rows: int) -> int:
    """Return the first of 32, 64, 104, 168, 264, … that holds `rows`."""
    size = 32
    while size < rows:
        size = 64 if size == 32 else 8 * round(size * 1.58 / 8)
    return size


def pad(array: np.ndarray, size: int | None = None) -> np.ndarray:
    """Append rows of zeros. `pad(np.ones(n))` is the mask of the real rows."""
    size = padded_size(len(array)) if size is None else size
    return np.concatenate([array, np.zeros((size - len(array), *array.shape[1:]), array.dtype)])


def batches(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Split an array into parts of `size` rows, and a last one with the rest."""
    return np.split(rows, range(size, len(rows), size))


def reflected(values: np.ndarray) -> np.ndarray:
    """Mirror values that lie a little outside [0, 1] back into it."""
    return 1 - np.abs(1 - np.abs(values))


def correlations(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the correlations between the columns of two arrays; 0 for a constant column."""
    units = [each / (np.abs(each).max(axis=0) + 1e-300) for each in (some, others)]
    units = [each - each.mean(axis=0) for each in units]
    left, right = (each / (np.linalg.norm(each, axis=0) + 1e-12) for each in units)
    return left.T @ right


def without_gaps(columns: np.ndarray) -> np.ndarray:
    """Put each column's mean in place of its NaNs, as where a case does not return an output."""
    is_known = np.isfinite(columns)
    if is_known.all():
        return columns
    means = np.where(is_known, columns, 0).sum(axis=0) / is_known.sum(axis=0).clip(1)
    return np.where(is_known, columns, means)
