"""The directions and variables that matter, as tables with the user's names."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.structure.holdout import (
    LEAST_ROWS,
    group_replicates,
    is_constant,
    jackknife,
    spanned,
    winsorise,
)
from pplsbo_ppl.errors import Unavailable, counted
from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.observations import MOST_COVARIANCES, Observations, most_rows

if TYPE_CHECKING:
    from pplsbo_ppl.quantities.quantities import Quantities

_MOST_LIMITS = 12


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


def find_structure(
    data: Observations, seed: int, emulate: Callable[[], Quantities] | None = None
) -> Structure:
    """Analyse complete rows. A study's surrogate comes from `emulate`, and a table gets its own.

    Raises `Unavailable` when the rows are too few or too much alike.
    """
    require_results(data)
    kept = None
    if data.goals.screened:  # the limits are a selection already, and nobody reads them all
        from pplsbo_ppl.quantities.screening import leading_quantities, with_quantities

        kept = leading_quantities(data, _MOST_LIMITS)
        data = with_quantities(data, kept)
    if emulate is None:
        most = min(most_rows(1), int((MOST_COVARIANCES / data.values.shape[1]) ** 0.5))
        picked = np.random.default_rng(seed).permutation(len(data))[:most]
        data = data.take(np.sort(picked))
    moved = np.flatnonzero([not is_constant(column) for column in data.designs.T])
    if not moved.size:
        raise Unavailable("Every row has the same design.")
    groups = group_replicates(spanned(data.designs[:, moved]))
    distinct = int(groups.max()) + 1
    require_rows(distinct, "clearly different design")
    firsts = np.unique(groups, return_index=True)[1]
    varying = np.flatnonzero(winsorise(data.unsigned_values[firsts]).any(axis=0))
    if not varying.size:
        raise Unavailable("No output changes from one design to another.")

    from pplsbo_ppl.analysis.structure.learning import Modelled, learn  # loads JAX

    modelled = Modelled.of_study(emulate(), kept) if emulate else Modelled.of_table(data, seed)
    owners, variables = pd.factorize(np.array(data.header.owners, dtype=object))
    with one_thread(len(data)):
        found = learn(modelled, data, groups, owners, moved, varying, seed)

    names, shown = [data.quantity_names[column] for column in varying], np.unique(owners[moved])
    skill, basis = found.skills[max(found.latent_dim, 1) - 1], found.subspace.basis
    directions, errors = range(1, basis.shape[1] + 1), jackknife(found.subspace.held_out)
    (share, low, high), (ends, step, to_last) = found.shares[..., shown], found.turning
    scores = found.scores
    return Structure(
        distinct=distinct,
        latent_dim=found.latent_dim,
        explained=pd.DataFrame(
            {
                "output": names,
                "r2_directions": skill.r2,
                "by_directions": skill.real,
                "r2_variables": found.skill.r2,
                "by_variables": found.skill.real,
            }
        ),
        dimensions=_long(
            {"latent_dim": range(1, len(found.skills) + 1), "output": names},
            r2=np.array([skill.r2 for skill in found.skills]),
            beyond_chance=np.array([skill.real for skill in found.skills]),
        ),
        loadings=_long(
            {"direction": directions, "variable": [data.header.labels[column] for column in moved]},
            loading=basis.T,
            low=(basis - errors).clip(-1).T,
            high=(basis + errors).clip(max=1).T,
        ),
        importance=_long(
            {"output": names, "variable": variables[shown]},
            share=share,
            low=low,
            high=high,
        ),
        scores=_long(
            {"id": data.ids, "output": names},
            observed=data.unsigned_values[:, varying],
            feasible=data.feasible.repeat(len(names)),
            **{f"z{i}": z.repeat(len(names)) for i, z in zip(directions, scores.T, strict=True)},
        ),
        turning=pd.DataFrame(
            {"id": data.ids[ends.astype(int) - 1], "step": step, "to_last": to_last}
        ),
    )


def row_name(data: Observations) -> str:
    """Return what messages call one of the results."""
    return "last-level result" if data.problem.levels else "complete row"


def require_results(data: Observations) -> None:
    require_rows(len(data.results), row_name(data))


def require_rows(rows: int, what: str) -> None:
    if rows < LEAST_ROWS:
        raise Unavailable(f"With {counted(rows, what)}, it is too early: this needs {LEAST_ROWS}.")


def _long(axes: dict[str, object], **arrays: np.ndarray) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(axes.values(), names=axes)
    return pd.DataFrame({name: a.ravel() for name, a in arrays.items()}, index).reset_index()
