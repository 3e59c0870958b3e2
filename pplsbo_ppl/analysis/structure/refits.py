"""The surrogate fitted again to a part of its rows, so that the others can judge it.

n: complete rows    r: quantities
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.subspace.crossfit import FOLDS, CrossFit
from pplsbo_ppl.surrogate.model import Fitted


def deal_folds(quantities: Quantities, groups: np.ndarray) -> np.ndarray:
    """(n,) a fold for each row. A group takes that of its first row in the subspace's own
    cross-fit, whose bases can then serve the refits. Later rows, which none saw, take turns."""
    firsts = np.unique(groups, return_index=True)[1]
    dealt = _fitted(quantities).subspace.folds
    folds = np.r_[dealt, np.arange(len(dealt), len(groups)) % FOLDS][firsts]
    if np.bincount(folds, minlength=FOLDS).max() > len(firsts) / 2:
        folds = np.arange(len(firsts)) % FOLDS
    return folds[groups]


def without_each_fold(
    quantities: Quantities, folds: np.ndarray, replicated: bool
) -> dict[int, Quantities]:
    """If `replicated`, many designs were run twice. The cross-fit has then seen every fold's
    results through their replicates, so the refits do without a subspace."""
    subspace, refits = _fitted(quantities).subspace, {}
    fitted = len(subspace.folds)
    usable = not replicated and (folds[:fitted] == subspace.folds).mean() > 1.5 / FOLDS
    for fold in np.unique(folds).tolist():
        rows = np.flatnonzero(folds != fold)
        dealt = subspace.folds[rows[rows < fitted]]
        own = subspace._replace(basis=subspace.held_out[fold], folds=dealt)
        refits[fold] = _refit(quantities, rows, own if usable else None)
    return refits


def as_rows_came(quantities: Quantities, starts: Sequence[np.ndarray]) -> Iterator[Quantities]:
    """A fit to each of `starts`, which are ever more rows. Each goes on from the one before, and
    none has a subspace, which would carry the later rows back in time."""
    start = None
    for rows in starts:
        refit = _refit(quantities, rows, None, start)
        start = _fitted(refit)
        yield refit


def _refit(
    quantities: Quantities, rows: np.ndarray, subspace: CrossFit | None, start: Fitted | None = None
) -> Quantities:
    """The refit is read through the same formulas, on the same scales."""
    data = quantities.data
    kept = replace(data.results.take(rows), noisy=data.noisy_outputs)
    return Quantities(_fitted(quantities).refitted(kept, subspace, start), data)


def _fitted(quantities: Quantities) -> Fitted:
    assert isinstance(quantities.posterior, Fitted)
    return quantities.posterior
