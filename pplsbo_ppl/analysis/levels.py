"""The levels of fidelity against each other, and what was spent on each.

n: complete trials of the last level    m: outputs
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.cube import SAME
from pplsbo_ppl.quantities.formulas import signed_quantities
from pplsbo_ppl.surrogate.prediction import unwarped

_LEAST_TREND_ROWS = 6
_CHANCE = 0.05  # of naming a variable, if the difference follows none


@dataclass(frozen=True, eq=False)
class Comparison:
    levels: pd.DataFrame  # a row for each cheaper level, output and trial of the last level
    agreement: pd.DataFrame  # a row for each cheaper level and output


def spending(snapshot: Snapshot) -> pd.DataFrame:
    """Return a row for each level. `cost` and `spent` are in simulations at the last one."""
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
    """Compare each cheaper level with the last one, at the last one's designs.

    A cheaper level gives its own result where it ran that design too, and else its prediction.
    """
    data, names = snapshot.data.thinned(), snapshot.problem.levels.values
    results = data.results
    cheaper = [level for level in range(data.target) if len(data.at(level).results) >= 2]
    if len(results) < 2 or not cheaper or not data.region.dim:
        raise Unavailable("Comparing levels needs two results at the last, and two at another.")
    fitted, pairs, summaries = snapshot.fit(data), [], []
    for level in cheaper:
        own, model = data.at(level).results, fitted.levels[level]
        distances, nearest = KDTree(own.designs).query(results.designs, p=np.inf)
        paired, predicted = distances < SAME, model.moments(results.designs).mean
        values = np.where(paired[:, None], own.outputs[nearest], unwarped(model.warps, predicted))
        misjudged = _keep_limits(results, values) != _keep_limits(results, results.outputs)
        for column, output in enumerate(results.goals.outputs):
            cheap, last = values[:, column], results.outputs[:, column]
            label = {"level": names[level], "output": output}
            found = {"id": results.ids, "cheaper": cheap, "last": last, "simulated": paired}
            pairs.append(pd.DataFrame(label | found | {"misjudged": misjudged}))
            followed = level in fitted.owner(column)[0].sources
            summaries.append(label | {"followed": followed} | _summary(cheap, last, results))
    return Comparison(pd.concat(pairs, ignore_index=True), pd.DataFrame(summaries))


def _keep_limits(results: Observations, outputs: np.ndarray) -> np.ndarray:
    """Tell whether each of the n trials would keep its limits with these (n, m) outputs."""
    goals, region = results.goals, results.region
    return goals.within(signed_quantities(goals, region, results.designs, outputs))


def _summary(cheap: np.ndarray, last: np.ndarray, results: Observations) -> dict[str, object]:
    """`bias` and `worst` are the cheaper level's excess, in the output's units."""
    difference = cheap - last
    worst = int(np.abs(difference).argmax())
    varies = np.ptp(cheap) > 0 and np.ptp(last) > 0
    return {
        "correlation": np.corrcoef(cheap, last)[0, 1] if varies else np.nan,
        "bias": np.median(difference),
        "worst": difference[worst],
        "worst_id": results.ids[worst],
        "along": _along(difference, results) if np.ptp(difference) > 1e-3 * np.ptp(last) else "",
    }


def _along(difference: np.ndarray, results: Observations) -> str:
    """Name the variable that the difference follows, if only one does so beyond chance."""
    from scipy import stats

    varied = np.flatnonzero(np.ptp(results.designs, axis=0) > 0)
    if len(difference) < _LEAST_TREND_ROWS or not len(varied):
        return ""
    chances = np.array([stats.kendalltau(results.designs[:, j], difference).pvalue for j in varied])
    telling = varied[chances < _CHANCE / len(varied)]
    return results.region.labels[telling[0]] if len(telling) == 1 else ""
