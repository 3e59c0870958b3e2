"""Hadamard matrices, from which Plackett-Burman designs are cut."""

import math

import numpy as np

_DOUBLE = np.array([[1, 1], [1, -1]])


def hadamard(order: int) -> np.ndarray | None:
    """A square matrix of ±1 with orthogonal columns, by Paley's constructions and by doubling.

    None where these give none; the first multiples of four that they miss are 92, 116 and 156.
    """
    if order == 1:
        return np.ones((1, 1), dtype=int)
    if order != 2 and order % 4:
        return None
    if (order - 1) % 4 == 3 and (core := _conference(order - 1)) is not None:
        return core + np.eye(order, dtype=int)
    if (order // 2 - 1) % 4 == 1 and (core := _conference(order // 2 - 1)) is not None:
        return np.kron(core, _DOUBLE) + np.kron(np.eye(order // 2, dtype=int), [[1, -1], [-1, -1]])
    half = hadamard(order // 2)
    return None if half is None else np.kron(_DOUBLE, half)


def _conference(size: int) -> np.ndarray | None:
    """Paley's conference matrix over the field of `size` elements: an odd prime, or its square."""
    root = math.isqrt(size)
    if _is_prime(size):
        elements = np.arange(size)
        squares, differences = elements**2 % size, np.subtract.outer(elements, elements) % size
    elif root**2 == size and _is_prime(root):
        # Elements are a + b √r, with r no square modulo the prime, and are numbered a·root + b.
        r = min(set(range(root)) - {n * n % root for n in range(root)})
        a, b = np.divmod(np.arange(size), root)
        squares = (a * a + r * b * b) % root * root + 2 * a * b % root
        differences = np.subtract.outer(a, a) % root * root + np.subtract.outer(b, b) % root
    else:
        return None
    character = np.full(size, -1)
    character[squares] = 1
    character[0] = 0
    matrix = np.ones((size + 1, size + 1), dtype=int)
    matrix[0, 0] = 0
    matrix[1:, 0] = 1 if size % 4 == 1 else -1
    matrix[1:, 1:] = character[differences]
    return matrix


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % factor for factor in range(2, math.isqrt(number) + 1))
