"""Estimate the importances and the directions, and judge them by refits that leave rows out.

n: rows    d: columns of the cube    v: variables    r: quantities
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pplsbo_ppl.analysis.rows import number_replicates
from pplsbo_ppl.analysis.structure import sensitivity
from pplsbo_ppl.analysis.structure.holdout import (
    Skill,
    Winsorising,
    fences,
    group_means,
    jackknife,
    measure_skill,
    spanned,
)
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.quantities.screening import with_quantities
from pplsbo_ppl.subspace.crossfit import FOLDS, CrossFit
from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.model import Fitted, Model

_MOST_JUDGED = 300  # rows
_CHECKPOINTS = 6
_WILD = 10  # widths of the middle 80%, beyond which a table's value is pulled in before the fit


@dataclass(frozen=True, eq=False)
class Modelled:
    """A surrogate, and how its rows match those that are analysed."""

    quantities: Quantities
    members: np.ndarray  # for each analysed row, the surrogate's row that stands for it

    @classmethod
    def of_study(cls, quantities: Quantities, kept: np.ndarray | None) -> Self:
        """Take the study's own surrogate, for the `kept` quantities or for all."""
        if kept is not None:
            data = with_quantities(quantities.data, kept)
            outputs = [quantities.goals.columns[name] for name in data.goals.outputs]
            quantities = Quantities(_fitted(quantities).take(outputs), data)
        return cls(quantities, np.arange(len(quantities.results)))

    @classmethod
    def of_table(cls, data: Observations, seed: int) -> Self:
        """Replicates are averaged. The rows are shuffled, since a table may be sorted."""
        numbers = number_replicates(data.designs)
        members = np.random.default_rng(seed).permutation(numbers.max() + 1)[numbers]
        outputs = group_means(data.unsigned_values, members)
        designs = group_means(spanned(data.designs), members)
        noisy = ~np.isclose(data.unsigned_values, outputs[members], 1e-9, 0).all(axis=0)
        data = replace(Observations.of(designs, outputs.clip(*fences(outputs, _WILD))), noisy=noisy)
        return cls(Quantities(Model().fit(data, {}, seed)[0], data), members)


class Learnt(NamedTuple):
    skill: Skill  # of the surrogate
    shares: np.ndarray  # (3, r, v) the estimates, and the ends of their 90% intervals
    skills: list[Skill]  # with 1, 2, … directions
    latent_dim: int
    subspace: CrossFit
    scores: np.ndarray  # of the analysed rows
    turning: np.ndarray  # (3, any) counts of rows, and angles to the fit before and to the last


def learn(
    modelled: Modelled,
    data: Observations,
    groups: np.ndarray,
    owners: np.ndarray,
    moved: np.ndarray,
    varying: np.ndarray,
    seed: int,
) -> Learnt:
    """`groups` numbers the near-identical rows. Only the quantities in `varying` count."""
    quantities, members = modelled.quantities, modelled.members
    observed = group_means(data.unsigned_values, members)[:, varying]
    designs = quantities.results.designs
    groups = groups[np.unique(members, return_index=True)[1]]
    folds = _deal_folds(quantities, groups)
    replicated = number_replicates(designs).max() + 1 < 0.9 * len(designs)
    without = _without_each_fold(quantities, folds, replicated)

    judged = np.sort(np.unique(groups, return_index=True)[1])[:_MOST_JUDGED]
    scale = Winsorising.of(observed[judged])
    truth = scale.apply(observed[judged])
    by_folds, singly = (
        measure_skill(truth, scale.apply(predicted[:, varying]))
        for predicted in _held_out(quantities, without, designs, folds, judged)
    )
    # The refits tell an effect from chance, but have too few rows to say how well it is known.
    best = np.maximum(by_folds.r2, singly.r2)
    skill = Skill(np.where(by_folds.real & (not replicated), best, by_folds.r2), by_folds.real)

    shuffle = sensitivity.Shuffle.of(quantities, designs, owners, seed)
    frame = sensitivity.Frame(designs.mean(axis=0), np.ptp(designs, axis=0), moved)
    # The surrogate's slopes mean nothing for a quantity that it cannot predict.
    trusted = varying[skill.real] if skill.real.any() else varying
    slopes, sizes, bases = shuffle.slopes(quantities), [], {}
    for fold, refit in without.items():
        own = shuffle.slopes(refit)
        sizes.append(np.sqrt(sensitivity.shares_of(shuffle.effects_by_slopes(own)))[varying])
        bases[fold] = frame.directions(own[:, trusted])
    size = np.sqrt(sensitivity.shares_of(shuffle.total_effects(quantities, slopes)))[varying]
    error = jackknife(np.array(sizes))
    shares = np.array([size, size - error, size + error]).clip(0, 1) ** 2 * skill.earned[:, None]
    shares[2, ~skill.real] = np.nan

    along = sensitivity.predict_along(frame, without, bases, designs[judged], folds[judged])
    along = scale.apply(along[..., varying])
    along -= along.mean(axis=1, keepdims=True)  # what curves off the directions adds a constant
    skills = [measure_skill(truth, guess, len(along), skill.real) for guess in along]
    latent_dim = sensitivity.choose_dimension(skills, len(judged))
    basis = frame.directions(slopes[:, trusted])
    subspace = sensitivity.cross_fit(basis, bases, folds, latent_dim)
    scores = subspace.scores(frame.coordinates(designs), origin=0)[members]

    ends = _checkpoints(groups[members])
    path = [
        frame.directions(shuffle.slopes(early)[:, trusted])[:, : max(latent_dim, 1)]
        for early in _as_rows_came(quantities, [np.unique(members[:end]) for end in ends])
    ]
    steps = [np.nan, *map(sensitivity.angle, path, path[1:])]
    turning = np.array([ends, steps, [sensitivity.angle(basis, path[-1]) for basis in path]])
    return Learnt(skill, shares, skills, latent_dim, subspace, scores, turning)


def _held_out(
    quantities: Quantities,
    without: dict[int, Quantities],
    designs: np.ndarray,
    folds: np.ndarray,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return (rows, r) predictions by the refits, and by the whole fit with one row left out. A
    user's model is too dear to refit, so the second serves for both."""
    fitted, goals = quantities.posterior, quantities.goals
    assert isinstance(fitted, Fitted)
    outputs = fitted.leave_one_out().mean[rows]
    scaled = quantities.of_outputs(designs[rows], Moments(outputs, np.zeros(outputs.shape)))
    singly = quantities.in_units(scaled.mean)
    by_folds = np.empty(singly.shape)
    for fold, refit in without.items():
        if (own := folds[rows] == fold).any():
            by_folds[own] = refit.medians(designs[rows[own]])
    users = {goals.outputs[output] for output in fitted.users_outputs}
    reads_one = [not users.isdisjoint(quantity.names) for quantity in goals.quantities]
    return np.where(reads_one, singly, by_folds), singly


def _checkpoints(groups: np.ndarray) -> np.ndarray:
    """Choose counts of rows to refit at. The last two are close, to show any late change."""
    first = np.sort(np.unique(groups, return_index=True)[1])[5]
    shares = np.append(np.linspace(0.15, 0.9, _CHECKPOINTS - 1), 1)
    return np.unique((shares * len(groups)).astype(int).clip(first))


def _deal_folds(quantities: Quantities, groups: np.ndarray) -> np.ndarray:
    """Give each row a fold. A group takes its first row's fold in the subspace's own cross-fit,
    whose bases can then serve the refits. Rows that came after that fit take folds in turn."""
    firsts = np.unique(groups, return_index=True)[1]
    dealt = _fitted(quantities).subspace.folds
    folds = np.r_[dealt, np.arange(len(dealt), len(groups)) % FOLDS][firsts]
    if np.bincount(folds, minlength=FOLDS).max() > len(firsts) / 2:
        folds = np.arange(len(firsts)) % FOLDS
    return folds[groups]


def _without_each_fold(
    quantities: Quantities, folds: np.ndarray, replicated: bool
) -> dict[int, Quantities]:
    """Refit the surrogate once without each fold.

    If `replicated`, many designs were run twice. The cross-fit has then seen every fold's results
    through their replicates, so the refits do without a subspace.
    """
    subspace, refits = _fitted(quantities).subspace, {}
    fitted = len(subspace.folds)
    usable = not replicated and (folds[:fitted] == subspace.folds).mean() > 1.5 / FOLDS
    for fold in np.unique(folds).tolist():
        rows = np.flatnonzero(folds != fold)
        dealt = subspace.folds[rows[rows < fitted]]
        own = subspace._replace(basis=subspace.held_out[fold], folds=dealt)
        refits[fold] = _refit(quantities, rows, own if usable else None)
    return refits


def _as_rows_came(quantities: Quantities, starts: Sequence[np.ndarray]) -> Iterator[Quantities]:
    """Refit to each of `starts`, which are growing sets of rows. Each fit starts from the one
    before. None has a subspace, since that was learnt from later rows too."""
    start = None
    for rows in starts:
        refit = _refit(quantities, rows, None, start)
        start = _fitted(refit)
        yield refit


def _refit(
    quantities: Quantities, rows: np.ndarray, subspace: CrossFit | None, start: Fitted | None = None
) -> Quantities:
    """Fit only these `rows`, and read the result through the same formulas and scales."""
    data = quantities.data
    kept = replace(data.results.take(rows), noisy=data.noisy_outputs)
    return Quantities(_fitted(quantities).refitted(kept, subspace, start), data)


def _fitted(quantities: Quantities) -> Fitted:
    assert isinstance(quantities.posterior, Fitted)
    return quantities.posterior
