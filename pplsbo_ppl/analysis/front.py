"""The Pareto front as it was simulated: its notable designs, and what changes along it. No JAX.

n: designs on the front    k: objectives
"""

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.progress import margins_of, placement
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import Needless, Unavailable
from pplsbo_ppl.problem.front import hypervolume_history, on_its_scale

_BULGE = 0.95  # of the extremes' sums; a front that bulges less has no knee to speak of
_MOST_FOLLOWED = 60  # designs


def signed_front(snapshot: Snapshot) -> np.ndarray:
    """(n, k) to be minimised."""
    objectives = snapshot.problem.objectives
    if len(objectives) == 1:
        raise Needless("The study has one objective, so it has a best design and no front.")
    if not snapshot.front:
        raise Unavailable("No design is feasible yet.")
    return np.array([[o.sign * t.outputs[o.name] for o in objectives] for t in snapshot.front])


def knee_of(values: np.ndarray) -> int:
    """The row that bulges furthest towards the ideal, or else the most even compromise."""
    scaled = on_its_scale(values)
    sums = scaled.sum(axis=1)
    bulges = sums.min() < _BULGE * sums[scaled.argmin(axis=0)].min()
    return int((sums if bulges else scaled.max(axis=1)).argmin())


def front(snapshot: Snapshot) -> pd.DataFrame:
    """A row for each design on the front and each objective."""
    values, objectives = signed_front(snapshot), snapshot.problem.objectives
    knee, extremes = knee_of(values), values.argmin(axis=0)
    rows = [
        (trial.id, each.name, trial.outputs[each.name], row == knee, row == extreme)
        for row, trial in enumerate(snapshot.front)
        for each, extreme in zip(objectives, extremes, strict=True)
    ]
    return pd.DataFrame(rows, columns=["id", "output", "value", "knee", "extreme"])


def hypervolume(snapshot: Snapshot) -> pd.DataFrame:
    """A row for each complete trial, on the scale of today's front."""
    count, results = signed_front(snapshot).shape[1], snapshot.data.results
    volumes = np.zeros(len(results.ids))
    volumes[results.feasible] = hypervolume_history(results.values[results.feasible, :count])
    return pd.DataFrame({"id": results.ids, "hypervolume": np.maximum.accumulate(volumes)})


def along_front(snapshot: Snapshot) -> pd.DataFrame:
    """A row for each design and each variable that moves, or limit that is somewhere active."""
    count, objective = len(signed_front(snapshot)), snapshot.problem.objective
    chosen = np.unique(np.linspace(0, count - 1, _MOST_FOLLOWED).round().astype(int))
    trials, rows = [snapshot.front[row] for row in chosen], []
    for trial, margins in zip(trials, margins_of(snapshot, trials), strict=True):
        place = trial.id, trial.outputs[objective]
        for name, value, position, bound in placement(snapshot, trial).itertuples(index=False):
            if name in snapshot.problem.region.columns:
                rows.append((*place, "variable", name, value, position, bool(bound)))
        for row in {row["constraint"]: row for row in margins[::-1]}.values():  # its tightest entry
            active = row["status"] == "active"
            rows.append((*place, "limit", row["constraint"], row["value"], np.nan, active))
    columns = ["id", "objective", "kind", "name", "value", "position", "active"]
    table = pd.DataFrame(rows, columns=columns)
    binds = table.groupby(["kind", "name"])["active"].transform("any")
    return table[binds | (table["kind"] == "variable")].reset_index(drop=True)
