"""Folds of rows, to judge a subspace without leaking the outputs.

A basis is learnt from the outputs, so a row's own score predicts them too well, even when they are
pure noise. Here each row is scored from its design alone, by a fit that never saw the row.

n: rows    d: columns of the designs    k: latents
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self, TypeVar

import numpy as np
from scipy.linalg import orthogonal_procrustes

FOLDS = 5
Fitted = TypeVar("Fitted")


def assign_folds(designs: np.ndarray, folds: int, key: int) -> np.ndarray:
    """A fold for each row. Repeats of a design share one, or each would predict the other."""
    group = np.unique(designs, axis=0, return_inverse=True)[1].ravel()
    if group.max() == 0:
        group = np.arange(len(designs))
    return np.random.default_rng(key).permutation(group.max() + 1)[group] % folds


def leave_folds_out(
    fit: Callable[[np.ndarray], Fitted], folds: np.ndarray, count: int | None = None
) -> list[Fitted]:
    """For each of `count` folds, `fit` of the (n,) mask of the rows that lie in the others."""
    return [fit(folds != fold) for fold in range(count or folds.max() + 1)]


class CrossFit(NamedTuple):
    """A subspace, and its refits that each left one fold out."""

    basis: np.ndarray  # (d, k) orthonormal, fitted to all rows
    held_out: np.ndarray  # (folds, d, k) aligned with it
    folds: np.ndarray  # (n,) of the rows that were fitted

    @classmethod
    def aligned(
        cls,
        basis: np.ndarray,
        held_out: np.ndarray,
        folds: np.ndarray,
        blocks: Iterable[slice] = (slice(None),),
    ) -> Self:
        """Rotate the refits to face `basis`, within each of the `blocks` of latents."""
        held_out = held_out.copy()
        for block in blocks:
            if basis[:, block].size:
                for refit in held_out[..., block]:
                    refit @= orthogonal_procrustes(refit, basis[:, block])[0]
        return cls(basis, held_out, folds)

    @classmethod
    def known(cls, basis: np.ndarray) -> Self:
        """A subspace that owes nothing to any row."""
        return cls(basis, np.tile(basis, (FOLDS, 1, 1)), np.zeros(0, dtype=np.int8))

    def scores(self, designs: np.ndarray, origin: np.ndarray | float = 0.5) -> np.ndarray:
        """Of the rows that were fitted and any that came later, each by a fit that never saw it."""
        scores, fitted = (designs - origin) @ self.basis, designs[: len(self.folds)]
        for fold, basis in enumerate(self.held_out):
            if len(rows := np.flatnonzero(self.folds == fold)):
                scores[rows] += (fitted[rows] - fitted.mean(axis=0)) @ (basis - self.basis)
        return scores
