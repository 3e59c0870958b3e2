"""The optima that descents have found, and where the next descent sets out from."""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.search.plus.descent import Descent
from pplsbo_ppl.search.plus.view import MILD_PENALTY, View

_APART = 0.1  # two basins, as a share of the ranges
_FAR = (0.15, 0.03)  # that a start must be from every optimum, in turn, since basins may be small
_NARROW = 0.05  # the half-width of a trust region beside an optimum


class Basins(NamedTuple):
    """Rows are named by the ids of their trials."""

    optima: np.ndarray = np.empty(0, int)  # where the descents so far have ended
    tried: np.ndarray = np.empty(0, int)  # global steps that may yet start a descent
    global_steps: int = 0
    tested: int = -1  # the optimum from which a descent was last resumed in vain

    def after_global_step(self, trial: int) -> "Basins":
        return self._replace(tried=np.r_[self.tried, trial], global_steps=self.global_steps + 1)

    def after_descent(self, descent: Descent, view: View) -> "Basins":
        row, before = descent.incumbent(view), view.row(self.tested)
        end = descent.centre if row is None else int(view.rows.ids[row])
        found = self._replace(optima=np.r_[self.optima, end])
        if row is None or before is None or self.tested not in descent.members:
            return found
        gain = (view.objectives[before] - view.objectives[row]) / view.scale(row)
        return found._replace(tested=end) if gain < 2 * view.tuning.settled else found

    def next_descent(self, view: View) -> tuple[Descent, "Basins"]:
        """Return a descent to start, or one with no radius if more global steps come first.

        A row that improves on every optimum starts one at once. After a few global steps that do
        not, the best optimum is tested again, since a model can be too sure of having converged.
        After a few more, the best of those that are far from every optimum starts one.
        """
        tuning, ids, best = view.tuning, view.rows.ids, view.best
        ends = [row for row in map(view.row, self.optima) if row is not None]
        away = view.distances(view.rows.designs, view.rows.designs[ends]).min(axis=1, initial=1.0)
        merits, scale = view.merit(view.values, MILD_PENALTY), view.scale(best)
        is_tried = np.isin(ids, self.tried) & view.rows.eligible
        awaited = self.tried[np.isin(self.tried, view.data.pending.ids)]

        is_start = is_tried & (merits < merits[best])
        is_start &= view.objectives < view.objectives[best] - 1e-3 * scale
        known = view.objectives[ends][view.feasible[ends]].min(initial=np.inf)
        is_start[best] = view.feasible[best] and view.objectives[best] < known - 1e-4 * scale
        if not is_start.any():
            if len(self.tried) - len(awaited) < tuning.tries:
                return Descent(), self
            if view.feasible[best] and ids[best] != self.tested and tuning.probes:
                descent = Descent(int(ids[best]), _NARROW, ids[[best]], probes=tuning.probes)
                return descent, self._replace(tested=descent.centre, tried=awaited)
            is_start = is_tried & (away > _FAR[len(self.optima) % 2])
            if not is_start.any():
                return Descent(), self._replace(tried=awaited)
        start = int(np.where(is_start, merits, np.inf).argmin())
        radius = float(np.clip(2 * away[start], _NARROW, tuning.radius / 2))
        members = ids[[start] if away[start] > _FAR[1] else [start, best]]
        descent = Descent(int(ids[start]), radius, members, float(min(_APART, away[start] / 2)))
        return descent, self._replace(tried=awaited)
