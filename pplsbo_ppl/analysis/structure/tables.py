"""Everything about the subspace of a sample, as tables with the user's names."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.sample import Sample
from pplsbo_ppl.analysis.structure.holdout import (
    FOLDS,
    group_means,
    group_replicates,
    is_constant,
    winsorise,
)
from pplsbo_ppl.errors import Unavailable, counted

MOST_ROWS = 2000
_CROWDED = 0.8  # distinct designs for each row


@dataclass(frozen=True, eq=False)
class Structure:
    """Variables and outputs that never changed are in none of the tables."""

    distinct: int  # rows, once near-identical designs count as one
    latent_dim: int  # 0 when no direction predicts better than chance
    explained: pd.DataFrame  # an output a row: held-out R², by directions and by variables
    dimensions: pd.DataFrame
    loadings: pd.DataFrame
    importance: pd.DataFrame
    scores: pd.DataFrame
    turning: pd.DataFrame


def find_structure(sample: Sample, seed: int, searched: bool = False) -> Structure:
    """`searched` says that the rows are a study's; crowded rows are treated so in any case.

    Raises `Unavailable` when the rows are too few or too much alike.
    """
    require_rows(len(sample.ids))
    sample = sample.thinned(MOST_ROWS, seed)
    moved = np.flatnonzero([not is_constant(column) for column in sample.designs.T])
    if not moved.size:
        raise Unavailable("Every row has the same design.")
    designs = _spanned(sample.designs[:, moved])
    groups = group_replicates(designs)
    distinct = int(groups.max()) + 1
    require_rows(distinct, "clearly different design")
    varying = np.flatnonzero(winsorise(group_means(sample.outputs, groups)).any(axis=0))
    if not varying.size:
        raise Unavailable("No output changes from one design to another.")

    from pplsbo_ppl.analysis.structure.distillation import Distillation
    from pplsbo_ppl.analysis.structure.learning import learn  # these load JAX
    from pplsbo_ppl.analysis.structure.refits import trace_turning
    from pplsbo_ppl.subspace.crossfit import assign_folds

    folds = assign_folds(group_means(designs, groups), FOLDS, seed)
    owners, variables = pd.factorize(np.array(sample.owners, dtype=object)[moved])
    names = [sample.output_names[column] for column in varying]
    distillation = Distillation(designs, sample.outputs[:, varying], groups, folds, owners, seed)
    distillation, importance, fit = learn(
        distillation, searched or distinct < _CROWDED * len(groups)
    )
    ends, step, to_last = trace_turning(distillation, max(fit.latent_dim, 1))

    directions = range(1, fit.subspace.basis.shape[1] + 1)
    scores = fit.subspace.scores(designs, origin=designs.mean(axis=0))
    return Structure(
        distinct=distinct,
        latent_dim=fit.latent_dim,
        explained=pd.DataFrame(
            {
                "output": names,
                "r2_directions": fit.skill.r2,
                "by_directions": fit.skill.real,
                "r2_variables": importance.skill.r2,
                "by_variables": importance.skill.real,
            }
        ),
        dimensions=_long(
            {"latent_dim": range(1, len(fit.skills) + 1), "output": names},
            r2=np.array([skill.r2 for skill in fit.skills]),
            beyond_chance=np.array([skill.real for skill in fit.skills]),
        ),
        loadings=_long(
            {"direction": directions, "variable": [sample.columns[column] for column in moved]},
            loading=fit.subspace.basis.T,
            low=(fit.subspace.basis - fit.errors).clip(-1).T,
            high=(fit.subspace.basis + fit.errors).clip(max=1).T,
        ),
        importance=_long(
            {"output": names, "variable": variables},
            share=importance.share.T,
            low=importance.low.T,
            high=importance.high.T,
        ),
        scores=_long(
            {"id": sample.ids, "output": names},
            observed=sample.outputs[:, varying],
            feasible=sample.feasible.repeat(len(names)),
            **{f"z{i}": z.repeat(len(names)) for i, z in zip(directions, scores.T, strict=True)},
        ),
        turning=pd.DataFrame({"id": sample.ids[ends - 1], "step": step, "to_last": to_last}),
    )


def require_rows(rows: int, what: str = "complete row") -> None:
    if rows < FOLDS:
        raise Unavailable(f"With {counted(rows, what)}, it is too early: this needs {FOLDS}.")


def _spanned(designs: np.ndarray) -> np.ndarray:
    """Each column from 0 to 1 over the range that it covers."""
    designs = designs / np.abs(designs).max(axis=0)
    return (designs - designs.min(axis=0)) / np.ptp(designs, axis=0)


def _long(axes: dict[str, object], **arrays: np.ndarray) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(axes.values(), names=axes)
    return pd.DataFrame({name: a.ravel() for name, a in arrays.items()}, index).reset_index()
