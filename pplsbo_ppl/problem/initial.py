"""Initial designs: the points, in the unit cube, that a study tries before it has a model."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pplsbo_ppl.problem.checks import true_or_false, whole_number
from pplsbo_ppl.problem.limits import MAX_TRIALS, check_limit

_DOUBLE = np.array([[1, 1], [1, -1]])  # a Kronecker product with it doubles a Hadamard matrix


class Start(Protocol):
    def generate(self, dim: int, rng: np.random.Generator) -> np.ndarray:
        """Return (n, dim) points in the unit cube."""


@dataclass(frozen=True)
class PlackettBurman:
    """An orthogonal design on the bounds, then `extra` Latin-hypercube points.

    Its size is the first multiple of four above the dimension, or the next that can be built.
    The seed chooses each variable's column, and which of its bounds is the column's low level.
    """

    extra: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "extra", _size(self.extra, "extra", least=0))

    def generate(self, dim: int, rng: np.random.Generator) -> np.ndarray:
        extra, columns = latin_hypercube(self.extra, dim, rng), _screening_columns(dim)
        chosen = columns[:, rng.permutation(columns.shape[1])[:dim]]
        return np.concatenate([np.abs(chosen - rng.integers(2, size=dim)), extra])


@dataclass(frozen=True)
class LatinHypercube:
    """`size` points, one in each of `size` equal slices of every variable.

    With `orthogonal`, the points are also arranged so that the variables are uncorrelated, as
    nearly as the size permits. The default size is the dimension plus one, and at least ten.
    """

    size: int | None = None
    orthogonal: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "orthogonal", true_or_false(self.orthogonal, "orthogonal"))
        if self.size is not None:
            object.__setattr__(self, "size", _size(self.size, "size", least=1))

    def generate(self, dim: int, rng: np.random.Generator) -> np.ndarray:
        points = latin_hypercube(self.size or _default_size(dim), dim, rng)
        return _decorrelated(points) if self.orthogonal else points


@dataclass(frozen=True)
class Sobol:
    """The first `size` points of a scrambled Sobol sequence.

    The default size is the first power of two above the dimension, and at least sixteen.
    """

    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", _size(self.size, "size", least=1))

    def generate(self, dim: int, rng: np.random.Generator) -> np.ndarray:
        from scipy.stats import qmc

        power = math.ceil(math.log2(self.size or _default_size(dim)))
        return qmc.Sobol(dim, rng=rng).random_base2(power)[: self.size]


@dataclass(frozen=True)
class SmallStart:
    """The centre, and Latin-hypercube points that make up `size`, whatever the dimension."""

    size: int = 8

    def generate(self, dim: int, rng: np.random.Generator) -> np.ndarray:
        return np.vstack([np.full(dim, 0.5), latin_hypercube(self.size - 1, dim, rng)])


def latin_hypercube(size: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    # SciPy has one, but importing scipy.stats would add a second to every command.
    slices = rng.permuted(np.tile(np.arange(size), (dim, 1)), axis=1).T
    return (slices + rng.random((size, dim))) / max(size, 1)


def _screening_columns(dim: int) -> np.ndarray:
    """Return at least `dim` balanced, orthogonal columns of 0 and 1. The first row is all 0."""
    size = 4 * (dim // 4 + 1)
    while (signs := _hadamard(size)) is None:
        size += 4
    return (1 - (signs * signs[:, :1] * signs[0] * signs[0, 0])[:, 1:]) / 2


def _hadamard(order: int) -> np.ndarray | None:
    """Return a square matrix of ±1 with orthogonal columns, by Paley's constructions and doubling.

    They give None for some orders: the first multiples of four that they miss are 92, 116 and 156.
    """
    if order == 1:
        return np.ones((1, 1), dtype=int)
    if order != 2 and order % 4:
        return None
    if (order - 1) % 4 == 3 and (core := _conference(order - 1)) is not None:
        return core + np.eye(order, dtype=int)
    if (order // 2 - 1) % 4 == 1 and (core := _conference(order // 2 - 1)) is not None:
        return np.kron(core, _DOUBLE) + np.kron(np.eye(order // 2, dtype=int), [[1, -1], [-1, -1]])
    half = _hadamard(order // 2)
    return None if half is None else np.kron(_DOUBLE, half)


def _conference(size: int) -> np.ndarray | None:
    """Return Paley's conference matrix, if `size` is an odd prime or the square of one."""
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


def _decorrelated(points: np.ndarray, sweeps: int = 10) -> np.ndarray:
    """Swap values within columns, which keeps the slices, while that lowers the correlations."""
    size, dim = points.shape
    points = points.copy()
    for first in range(sweeps):
        rows = np.roll(np.arange(size), -first * size // sweeps)[:300]  # bounds the cost of a swap
        for column in range(dim):
            centred = points - points.mean(axis=0)
            own, others = centred[:, column], np.delete(centred, column, axis=1)
            inner = others[rows] @ others[rows].T
            apart = np.add.outer(inner.diagonal(), inner.diagonal()) - 2 * inner
            for _ in range(5):
                pull = others[rows] @ (others.T @ own)
                gap = np.subtract.outer(own[rows], own[rows])
                change = gap**2 * apart - 2 * gap * np.subtract.outer(pull, pull)
                if change.min() >= 0:
                    break
                pair = rows[list(np.unravel_index(change.argmin(), change.shape))]
                own[pair], points[pair, column] = own[pair[::-1]], points[pair[::-1], column]
    return points


def _default_size(dim: int) -> int:
    return max(dim + 1, 10)


def _size(value: object, what: str, least: int) -> int:
    size = whole_number(value, what, least)
    check_limit(size, MAX_TRIALS, "points in the initial design")
    return size
