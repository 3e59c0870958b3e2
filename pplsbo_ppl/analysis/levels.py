"""The levels of fidelity against each other, and what was spent on each.

n: complete trials of the last level    m: outputs
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pplsbo_ppl.analysis.fitted import fit_study
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.problem.cube import SAME
from pplsbo_ppl.search.formulas import signed_quantities
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.surrogate.prediction import unwarped

_LEAST_TREND_ROWS = 6
_CHANCE = 0.05  # of naming a variable, if the difference follows none


@dataclass(frozen=True, eq=False)
class Comparison:
    levels: pd.DataFrame  # a row for each cheaper level, output and trial of the last level
    agreement: pd.DataFrame  # a row for each cheaper level and output


def spending(snapshot: Snapshot) -> pd.DataFrame:
    """A row for each level. `cost` and `spent` are in simulations at the last one."""
    levels, rows = snapshot.problem.levels, []
    for level, (value, cost) in enumerate(zip(levels.values, levels.costs, strict=True)):
        own = [trial for trial in snapshot.trials if levels.of(trial.params) == level]
        run = [trial for trial in own if trial.origin != "added"]
        counts = {s: sum(t.state == s for t in own) for s in ("complete", "failed", "pending")}
        counts["added"] = sum(trial.origin == "added" for trial in own)
        seconds = sum(t.finished - t.created for t in run if t.finished and t.created)
        spent = levels.spent(own)
        rows.append({"level": value, "cost": cost, **counts, "spent": spent, "seconds": seconds})
    return pd.DataFrame(rows)


def compare_levels(snapshot: Snapshot) -> Comparison:
    """At each design of the last level, a cheaper one has its own result if it ran that design too,
    and otherwise its model's prediction."""
    history, names = snapshot.history.thinned(), snapshot.problem.levels.values
    cheaper = [level for level, own in enumerate(history.cheaper) if len(own.ids) >= 2]
    if len(history.ids) < 2 or not cheaper or not history.problem.region.dim:
        raise Unavailable("Comparing levels needs two results at the last, and two at another.")
    from pplsbo_ppl.search.levels.modelling import LastFit  # loads JAX

    fit = fit_study(history, snapshot.settings, snapshot.state, snapshot.seed)[0]
    assert isinstance(fit, LastFit)
    pairs, summaries = [], []
    for level in cheaper:
        own, model = history.cheaper[level], fit.hierarchy.at(level)
        distances, nearest = KDTree(own.designs).query(history.designs, p=np.inf)
        paired, predicted = distances < SAME, model.moments(history.designs).mean
        values = np.where(paired[:, None], own.outputs[nearest], unwarped(model.warps, predicted))
        misjudged = _keep_limits(history, values) != _keep_limits(history, history.outputs)
        for column, output in enumerate(history.goals.outputs):
            cheap, last = values[:, column], history.outputs[:, column]
            label = {"level": names[level], "output": output}
            found = {"id": history.ids, "cheaper": cheap, "last": last, "simulated": paired}
            pairs.append(pd.DataFrame(label | found | {"misjudged": misjudged}))
            route = [stage.level for stage in fit.hierarchy.routes[len(history.cheaper)][column]]
            summaries.append(label | {"followed": level in route} | _summary(cheap, last, history))
    return Comparison(pd.concat(pairs, ignore_index=True), pd.DataFrame(summaries))


def _keep_limits(history: History, outputs: np.ndarray) -> np.ndarray:
    """(n,) whether each trial would, with these (n, m) outputs."""
    goals, region = history.goals, history.problem.region
    return goals.within(signed_quantities(goals, region, history.designs, outputs))


def _summary(cheap: np.ndarray, last: np.ndarray, history: History) -> dict[str, object]:
    """`bias` and `worst` are the cheaper level's excess, in the output's units."""
    difference = cheap - last
    worst = int(np.abs(difference).argmax())
    varies = np.ptp(cheap) > 0 and np.ptp(last) > 0
    return {
        "correlation": np.corrcoef(cheap, last)[0, 1] if varies else np.nan,
        "bias": np.median(difference),
        "worst": difference[worst],
        "worst_id": history.ids[worst],
        "along": _along(difference, history) if np.ptp(difference) > 1e-3 * np.ptp(last) else "",
    }


def _along(difference: np.ndarray, history: History) -> str:
    """The variable that the difference follows, if only one does so beyond chance."""
    from scipy import stats

    varied = np.flatnonzero(np.ptp(history.designs, axis=0) > 0)
    if len(difference) < _LEAST_TREND_ROWS or not len(varied):
        return ""
    chances = np.array([stats.kendalltau(history.designs[:, j], difference).pvalue for j in varied])
    telling = varied[chances < _CHANCE / len(varied)]
    return history.problem.region.labels[telling[0]] if len(telling) == 1 else ""
