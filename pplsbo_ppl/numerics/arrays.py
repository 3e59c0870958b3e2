"""Few array shapes for a growing study, since each shape is compiled again."""

from typing import Any

import numpy as np

Array = Any  # NumPy's or JAX's: functions that ask it for its namespace compile nothing for NumPy


def padded_size(rows: int) -> int:
    """The first of 32, 64, 104, 168, 264, … that holds `rows`. Each new size compiles again."""
    size = 32
    while size < rows:
        size = 64 if size == 32 else 8 * round(size * 1.58 / 8)
    return size


def pad(array: np.ndarray, size: int | None = None) -> np.ndarray:
    """Append rows of zeros. `pad(np.ones(n))` is the mask of the real rows."""
    size = padded_size(len(array)) if size is None else size
    return np.concatenate([array, np.zeros((size - len(array), *array.shape[1:]), array.dtype)])


def correlations(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return those between the columns of two arrays; 0 for a constant one."""
    units = [each / (np.abs(each).max(axis=0) + 1e-300) for each in (some, others)]
    units = [each - each.mean(axis=0) for each in units]
    left, right = (each / (np.linalg.norm(each, axis=0) + 1e-12) for each in units)
    return left.T @ right
