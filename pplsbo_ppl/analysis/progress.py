"""How the search went and where it ended: its best design and margins, or its Pareto front.

Everything here is read from the trials, with no model. No JAX.

n: designs on the front    k: objectives
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import Needless, Unavailable
from pplsbo_ppl.problem.constraints import Constraint
from pplsbo_ppl.problem.front import hypervolume_history, on_its_scale
from pplsbo_ppl.problem.variables import Categorical, Discrete, Integer, Real
from pplsbo_ppl.store.trial import Trial

AT_BOUND = 0.01  # of a variable's range
ACTIVE = 0.02  # of a constraint's scale
SLIGHT = 0.01  # of the objective
_MOST_SEEN = 300  # trials that give a limit its scale
_EARLY = 9  # of those, the ones that also count by themselves
_STATUSES = ("violated", "active", "slack")
_BULGE = 0.95  # of the extremes' sums; a front that bulges less has no knee to speak of
_MOST_FOLLOWED = 60  # designs


def require_one_objective(snapshot: Snapshot) -> None:
    if len(names := [objective.name for objective in snapshot.problem.objectives]) > 1:
        raise Needless(
            f"This needs one objective, but the study has {len(names)}: {', '.join(names):.300}. "
            'See the diagnostics "front" and "trade_offs", or make the others into constraints.'
        )


def featured_trial(snapshot: Snapshot) -> Trial | None:
    """Return the front's knee or the best trial, or else the one that breaks the limits least."""
    if snapshot.front:
        return knee_trial(snapshot)
    if snapshot.best is not None or snapshot.question:
        return snapshot.best
    least = snapshot.data.least_violating
    return None if least is None else snapshot.trials[least]


def convergence(snapshot: Snapshot) -> pd.DataFrame:
    """Return a row for each finished trial, with the best feasible value up to it."""
    require_one_objective(snapshot)
    trials = [t for t in snapshot.trials if t.state != "pending" and not t.excluded]
    trials = [trial for trial in trials if snapshot.problem.levels.is_last(trial.params)]
    if not trials:
        raise Unavailable("No trial has finished yet.")
    table = pd.DataFrame({"id": [t.id for t in trials], "state": [t.state for t in trials]})
    results = snapshot.data.results
    table["value"] = table["id"].map(pd.Series(results.unsigned_values[:, 0], results.ids))
    table["feasible"] = [trial.feasible for trial in trials]
    sign = snapshot.problem.sign
    table["best"] = sign * (sign * table["value"].where(table["feasible"])).cummin().ffill()
    return table


def margins(snapshot: Snapshot, trial: Trial | None) -> pd.DataFrame:
    """Return how far `trial` is inside each written constraint, tightest first; negative
    if outside."""
    if not snapshot.problem.written_limits:
        raise Unavailable("The problem has no written constraints.")
    if trial is None:
        raise _no_result(snapshot)
    return pd.DataFrame(margins_of(snapshot, [trial])[0])


def _no_result(snapshot: Snapshot) -> Unavailable:
    where = " at the last level" if snapshot.problem.levels else ""
    return Unavailable(f"No design within the bounds has a result{where} yet.")


def margins_of(snapshot: Snapshot, trials: Sequence[Trial]) -> list[list[dict[str, Any]]]:
    """Return the rows of `margins` for each trial, from the values that the store judges it by."""
    problem, count = snapshot.problem, len(trials)
    seen = [*trials, *(snapshot.trials[id] for id in snapshot.data.results.ids[:_MOST_SEEN])]
    values = [problem.measure(t.params, t.outputs)[len(problem.objectives) :] for t in seen]
    params = {n: np.array([t.params[n] for t in seen], dtype=object) for n in problem.variables}
    known = [c.value(params) for c in problem.region.known if isinstance(c, Constraint)]
    columns = []
    for limit, own in zip(problem.written_limits, np.column_stack([values, *known]).T, strict=True):
        columns.append([_margin(limit, value, own[count:]) for value in own[:count]])
    return [tightest_first(column[at] for column in columns) for at in range(count)]


def slight_gain(snapshot: Snapshot) -> float:
    """Return 1% of the best value. Where that nears zero, the gain so far sets a floor."""
    if snapshot.best is None:
        return 0.0
    best, results = snapshot.best.outputs[snapshot.problem.objective], snapshot.data.results
    values = results.objective[results.feasible]  # with uncertain inputs there is none
    return max(SLIGHT * abs(best), 1e-5 * float(np.ptp(values)) if len(values) else 0.0)


def placement(snapshot: Snapshot, trial: Trial | None) -> pd.DataFrame:
    """Where `trial` lies in each variable's range, from 0 to 1, and which bound it is against."""
    if trial is None:
        raise _no_result(snapshot)
    region = snapshot.problem.region
    design, rows = region.encode([trial.params])[0], []
    for name, variable in snapshot.problem.variables.items():
        position, bound = np.nan, ""
        if name in region.columns and not isinstance(variable, Categorical):
            position, bound = _place(variable, design[region.columns[name]])
        rows.append((name, trial.params[name], position, bound))
    table = pd.DataFrame(rows, columns=["variable", "value", "position", "bound"], dtype=object)
    return table.astype({"position": float})


def _place(variable: Real | Integer | Discrete, column: np.ndarray) -> tuple[float, str]:
    if isinstance(variable, Real):
        position = float(column[0])
    else:
        position = float(variable.levels(column[None])[0] / (variable.count - 1))
    if variable.count == 2 or AT_BOUND < position < 1 - AT_BOUND:  # either of two is at an end
        return position, ""
    return position, "lower" if position < 0.5 else "upper"


def _margin(constraint: Constraint, value: float, values: np.ndarray) -> dict[str, Any]:
    """Make a row of `margins`. All trials' `values` give a scale, since a limit may be 0."""
    room_below, room_above = value - constraint.lower, constraint.upper - value
    limit = constraint.lower if room_below < room_above else constraint.upper
    margin = min(room_below, room_above)
    distances = np.abs(values[np.isfinite(values)] - limit)
    size = abs(limit) if abs(limit) > 1e-300 else 0.0  # "x > 0" has the least float as its limit
    sizes = [s for s in (size, (constraint.upper - constraint.lower) / 2) if 0 < s < np.inf]
    # Late trials lie close to an active limit, so the earliest ones also count by themselves.
    far = max(np.quantile(distances, 0.9), np.median(distances[:_EARLY])) if distances.size else 0
    scale = min(sizes, default=far or 1)
    near = margin <= ACTIVE * min(scale, far or scale)
    return {
        "constraint": constraint.text,
        "output": constraint.expression.label,
        "value": value,
        "limit": limit if size else 0.0,
        "margin": margin,
        "relative": margin / scale,
        "status": status_of(holds=margin >= 0, is_near=near),
    }


def status_of(holds: bool, is_near: bool) -> str:
    """Name the state of a limit, as the table of `margins` does."""
    if not holds:
        return "violated"
    return "active" if is_near else "slack"


def tightest_first(rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Sort rows of `margins`."""
    return sorted(rows, key=lambda row: (_STATUSES.index(row["status"]), row["relative"]))


def signed_front(snapshot: Snapshot) -> np.ndarray:
    """Return the front's (n, k) objectives, each signed so that it is minimised."""
    objectives = snapshot.problem.objectives
    if len(objectives) == 1:
        raise Needless("The study has one objective, so it has a best design and no front.")
    if not snapshot.front:
        raise Unavailable("No design is feasible yet.")
    return np.array([[o.sign * t.outputs[o.name] for o in objectives] for t in snapshot.front])


def knee_of(values: np.ndarray) -> int:
    """Return the row that bulges furthest towards the ideal, or else the most even compromise."""
    scaled = on_its_scale(values)
    sums = scaled.sum(axis=1)
    bulges = sums.min() < _BULGE * sums[scaled.argmin(axis=0)].min()
    return int((sums if bulges else scaled.max(axis=1)).argmin())


def knee_trial(snapshot: Snapshot) -> Trial:
    return snapshot.front[knee_of(signed_front(snapshot))]


def front(snapshot: Snapshot) -> pd.DataFrame:
    """Return a row for each design on the front and each objective."""
    values, objectives = signed_front(snapshot), snapshot.problem.objectives
    knee, extremes = knee_of(values), values.argmin(axis=0)
    rows = [
        (trial.id, each.name, trial.outputs[each.name], row == knee, row == extreme)
        for row, trial in enumerate(snapshot.front)
        for each, extreme in zip(objectives, extremes, strict=True)
    ]
    return pd.DataFrame(rows, columns=["id", "output", "value", "knee", "extreme"])


def hypervolume(snapshot: Snapshot) -> pd.DataFrame:
    """Return a row for each complete trial, on the scale of today's front."""
    count, results = signed_front(snapshot).shape[1], snapshot.data.results
    volumes = np.zeros(len(results.ids))
    volumes[results.feasible] = hypervolume_history(results.values[results.feasible, :count])
    return pd.DataFrame({"id": results.ids, "hypervolume": np.maximum.accumulate(volumes)})


def along_front(snapshot: Snapshot) -> pd.DataFrame:
    """Return a row for each design and each variable that moves, or limit that is
    somewhere active."""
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
