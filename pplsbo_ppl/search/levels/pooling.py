"""All the levels' trials as one history, each with what the last level is expected to give there.

A method then steers by the cheap results as it would by real ones, and need not know of levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy.spatial import KDTree

from pplsbo_ppl.problem.front import front_of
from pplsbo_ppl.search.formulas import signed_quantities
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.surrogate.levels.fit import LevelFit
from pplsbo_ppl.surrogate.prediction import unwarped

_SAME = 1e-4  # a distance in the unit cube within which a dearer result stands for a cheaper one


@dataclass(frozen=True, eq=False)
class PooledHistory(History):
    confirmed: np.ndarray = NotImplemented  # (n,) whether a row is a result of the last level

    @property
    def taken(self) -> np.ndarray:
        """A design that only a cheaper level has had may be proposed again."""
        return np.concat([self.designs[self.confirmed], self.failed, self.pending])


class PooledFit(LevelFit):
    """The last level's fit, with the pooled rows for its own."""

    def __init__(self, fit: LevelFit, fitted: np.ndarray) -> None:
        super().__init__(fit.parts, fit.columns)
        self._fitted = fitted

    @property
    def fitted(self) -> np.ndarray:
        return self._fitted


def pooled(
    last: History, cheaper: Sequence[History], fit: LevelFit
) -> tuple[PooledHistory, PooledFit]:
    """Only the last level's failures are kept: the others say nothing about a design's worth."""
    ids, designs, eligible = (
        np.concat([getattr(history, name) for history in (last, *cheaper[::-1])])
        for name in ("ids", "designs", "eligible")
    )
    real, goals = len(last.ids), last.goals
    fitted, outputs, values = fit.fitted[:real], last.outputs, last.values
    if len(ids) > real:
        expected = unwarped(fit.warps, mean := fit.moments(designs[real:]).mean)
        quantities = signed_quantities(goals, last.problem.region, designs[real:], expected)
        fitted, outputs = np.concat([fitted, mean]), np.concat([outputs, expected])
        values = np.concat([values, quantities])
    feasible = eligible & goals.within(values)
    feasible[:real] = last.feasible

    kept = np.isfinite(values).all(axis=1)
    kept[KDTree(designs).query_pairs(_SAME, output_type="ndarray")[:, 1]] = False
    if len(last.failed):
        kept &= KDTree(last.failed).query(designs)[0] > _SAME
    kept[:real] = True
    rows = np.flatnonzero(kept)[np.argsort(ids[kept])]
    columns = {"ids": ids, "designs": designs, "outputs": outputs, "values": values}
    columns |= {"eligible": eligible, "feasible": feasible, "confirmed": np.arange(len(ids)) < real}
    parts = {field.name: getattr(last, field.name) for field in fields(History)}
    parts |= {name: column[rows] for name, column in columns.items()}
    parts |= {"pending": np.concat([each.pending for each in (last, *cheaper)]), "cheaper": ()}
    return PooledHistory(**parts), PooledFit(fit, fitted[rows])


def beyond_the_front(rows: PooledHistory, reach: float) -> np.ndarray:
    """(any, d) the ends of the expected front that only a cheaper level has had, if they lie more
    than `reach` times the real front's extent beyond it. The farthest comes first."""
    values = rows.values[:, : rows.goals.count]
    real = values[rows.feasible & rows.confirmed]
    if not len(real):
        return rows.designs[:0]
    real, ends = real[front_of(real)], rows.front[values[rows.front].argmin(axis=0)]
    gains, extent = real.min(axis=0) - values[ends].diagonal(), np.ptp(real, axis=0)
    order = np.argsort(-gains / (extent + np.ptp(values, axis=0) + 1e-300))
    return rows.designs[ends[order][(gains > reach * extent)[order]]]
