"""Folds of rows, to judge a subspace without leaking the outputs.

A basis is learnt from the outputs, so a row's own score predicts them too well, even when they are
pure noise. Here each row is scored from its design alone, by a fit that never saw the row.

n: rows    d: columns of the designs    k: latents
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import orthogonal_procrustes

FOLDS = 5


def assign_folds(designs: np.ndarray, folds: int, key: int) -> np.ndarray:
    """Return a random fold for each row.

    Repeats of a design share a fold, or each would predict the other.
    """
    group = np.unique(designs, axis=0, return_inverse=True)[1].ravel()
    if group.max() == 0:  # a single design, repeated: its rows have to be split
        group = np.arange(len(designs))
    return np.random.default_rng(key).permutation(group.max() + 1)[group] % folds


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
        """Rotate each refit to lie closest to `basis`, within each of the `blocks` of latents."""
        held_out = held_out.copy()
        for block in blocks:
            if basis[:, block].size:
                for refit in held_out[..., block]:
                    refit @= orthogonal_procrustes(refit, basis[:, block])[0]
        return cls(basis, held_out, folds)

    @classmethod
    def known(cls, basis: np.ndarray) -> Self:
        """Wrap a basis that was not learnt from the rows, and so needs no refits."""
        return cls(basis, np.tile(basis, (FOLDS, 1, 1)), np.zeros(0, dtype=np.int8))

    def scores(self, designs: np.ndarray, origin: np.ndarray | float = 0.5) -> np.ndarray:
        """Return the (n, k) latents of the designs, each from a basis that never saw its row.

        `designs` must begin with the rows that were fitted. Any later rows use `basis` itself.
        """
        scores = (designs - origin) @ self.basis
        fitted = designs[: len(self.folds)]
        for fold, basis in enumerate(self.held_out):
            rows = np.flatnonzero(self.folds == fold)
            if len(rows):
                scores[rows] += (fitted[rows] - fitted.mean(axis=0)) @ (basis - self.basis)
        return scores
