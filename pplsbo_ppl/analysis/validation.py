"""Whether the surrogate predicts rows that it did not see, and knows how well it does."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.analysis.structure.holdout import is_constant, measure_skill, translate, winsorise
from pplsbo_ppl.analysis.structure.tables import require_results, require_rows
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.prediction import Prediction

NOMINAL = 0.9
LEAST_COVERAGE = 0.8


@dataclass(frozen=True, eq=False)
class SurrogateCheck:
    leave_one_out: pd.DataFrame  # a row for each trial and output
    calibration: pd.DataFrame  # a row for each output


def check_surrogate(snapshot: Snapshot) -> SurrogateCheck:
    """Cross-validate it, or raise `Unavailable` if the rows are too few or too much alike."""
    data = snapshot.data.thinned()
    results = data.results
    require_results(data)
    # A row that was stored twice would predict itself.
    firsts = np.unique(np.hstack([results.designs, results.outputs]), axis=0, return_index=True)[1]
    require_rows(len(firsts), "different row")
    data = data.take(~np.isin(data.ids, np.delete(results.ids, firsts)))
    results = data.results
    varying = np.flatnonzero([not is_constant(column) for column in results.outputs.T])
    if not varying.size or not data.region.dim:
        raise Unavailable("No output changes from one design to another.")

    posterior = snapshot.fit(data)
    mean, variance, _ = posterior.leave_one_out()
    seen = slice(len(results))  # without the failed trials
    prediction = Prediction(Moments(mean[seen], variance[seen]), posterior.warps)
    columns = {
        "observed": results.outputs,
        "predicted": prediction.quantile(0.5),
        "low": prediction.quantile((1 - NOMINAL) / 2),
        "high": prediction.quantile((1 + NOMINAL) / 2),
        "score": prediction.score(results.outputs),
    }
    columns = {name: values[:, varying] for name, values in columns.items()}
    names = [results.goals.outputs[column] for column in varying]
    index = pd.MultiIndex.from_product([results.ids, names], names=["id", "output"])
    return SurrogateCheck(
        pd.DataFrame({name: a.ravel() for name, a in columns.items()}, index).reset_index(),
        summarise(names, columns["observed"], columns["predicted"], columns["score"]),
    )


def summarise(
    names: list[str], observed: np.ndarray, predicted: np.ndarray, scores: np.ndarray
) -> pd.DataFrame:
    """Rate (n, m) held-out predictions. Honest intervals give standard normal `scores`."""
    rows = len(observed)
    inside = (np.abs(scores) <= special.ndtri((1 + NOMINAL) / 2)).sum(axis=0)
    by_bad_luck = special.bdtr(inside, rows, NOMINAL) > 0.01 / len(names)
    winsorised = winsorise(observed)
    skill = measure_skill(winsorised, translate(predicted, observed, winsorised))
    return pd.DataFrame(
        {
            "output": names,
            "r2": skill.r2,
            "beyond_chance": skill.real,
            "coverage": inside / rows,
            "overconfident": (inside / rows < LEAST_COVERAGE) & ~by_bad_luck,
        }
    )
