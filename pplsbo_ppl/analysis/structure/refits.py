"""The surrogate fitted again to a part of its rows, so that the others can judge it.

A refit starts from the priors and never from the whole fit, whose hyperparameters have seen every
row: with many variables they can pick out a few that explain pure noise.

n: complete rows    r: quantities
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pplsbo_ppl.analysis.emulator import Emulator
from pplsbo_ppl.subspace.crossfit import FOLDS, CrossFit
from pplsbo_ppl.surrogate.settings import WarpedTuning
from pplsbo_ppl.surrogate.warped.fit import WarpedFit, WarpedGP, WarpedState

_TUNING = WarpedTuning(
    warm_steps=4, cold_steps=15, settled_rows=10**9, afresh_every=10**9, most_fitted_rows=160
)


def deal_folds(emulator: Emulator, groups: np.ndarray) -> np.ndarray:
    """(n,) a fold for each row. A group takes that of its first row in the subspace's own
    cross-fit, whose bases can then serve the refits. Later rows, which none saw, take turns."""
    firsts = np.unique(groups, return_index=True)[1]
    dealt = emulator.model.subspace.folds
    folds = np.r_[dealt, np.arange(len(dealt), len(groups)) % FOLDS][firsts]
    if np.bincount(folds, minlength=FOLDS).max() > len(firsts) / 2:
        folds = np.arange(len(firsts)) % FOLDS
    return folds[groups]


def without_each_fold(
    emulator: Emulator, folds: np.ndarray, replicated: bool
) -> dict[int, Emulator]:
    """If `replicated`, many designs were run twice. The cross-fit has then seen every fold's
    results through their replicates, so the refits do without a subspace."""
    subspace, refits = emulator.model.subspace, {}
    fitted = len(subspace.folds)
    usable = not replicated and (folds[:fitted] == subspace.folds).mean() > 1.5 / FOLDS
    for fold in np.unique(folds).tolist():
        rows = np.flatnonzero(folds != fold)
        dealt = subspace.folds[rows[rows < fitted]]
        own = subspace._replace(basis=subspace.held_out[fold], folds=dealt)
        refits[fold] = emulator.with_fit(_refit(emulator, rows, own if usable else None))
    return refits


def as_rows_came(emulator: Emulator, starts: Sequence[np.ndarray]) -> Iterator[Emulator]:
    """A fit to each of `starts`, which are ever more rows. Each goes on from the one before, and
    none has a subspace, which would carry the later rows back in time."""
    logs = None
    for rows in starts:
        fit = _refit(emulator, rows, None, logs)
        logs = fit.logs
        yield emulator.with_fit(fit)


def _refit(
    emulator: Emulator, rows: np.ndarray, subspace: CrossFit | None, logs: np.ndarray | None = None
) -> WarpedFit:
    data = emulator.data
    data = data._replace(designs=data.designs[rows], outputs=data.outputs[rows])
    subspace = subspace or CrossFit.known(np.zeros((data.designs.shape[1], 0)))
    warm = WarpedState(period=emulator.model.warped.period)
    warm = warm if logs is None else warm._replace(logs=logs)
    return WarpedGP(_TUNING, warm, iteration=1).fit(data, subspace)
