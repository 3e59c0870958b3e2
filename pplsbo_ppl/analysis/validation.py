"""Whether the surrogate predicts rows that it did not see, and knows how well it does."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.analysis.structure.holdout import is_constant, measure_skill, translate, winsorise
from pplsbo_ppl.analysis.structure.tables import require_results, require_rows
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.numerics.arrays import without_gaps
from pplsbo_ppl.surrogate.prediction import NINETY, NOMINAL

LEAST_COVERAGE = 0.8
_LEAST_KNOWN = 5  # results of an output that only some cases return
_MUCH_WIDER = 2.0  # a widening that bad luck all but never brings


@dataclass(frozen=True, eq=False)
class SurrogateCheck:
    leave_one_out: pd.DataFrame  # a row for each trial and output
    calibration: pd.DataFrame  # a row for each output


def check_surrogate(snapshot: Snapshot) -> SurrogateCheck:
    """Judge the fit, before its widening, by the errors that set that widening.

    Raises `Unavailable` if the rows are too few or too much alike.
    """
    data = snapshot.data.thinned()
    results = data.results
    require_results(data)
    # A row that was stored twice would predict itself.
    filled = without_gaps(results.outputs)  # a case need not return every output
    firsts = np.unique(np.hstack([results.designs, filled]), axis=0, return_index=True)[1]
    require_rows(len(firsts), "different row")
    data = data.take(~np.isin(data.ids, np.delete(results.ids, firsts)))
    results = data.results
    known = [column[np.isfinite(column)] for column in results.outputs.T]
    varying = np.flatnonzero([len(own) >= _LEAST_KNOWN and not is_constant(own) for own in known])
    if not varying.size or not data.region.dim:
        raise Unavailable("No output changes from one design to another.")

    posterior = snapshot.fit(data)
    columns = {"observed": results.outputs}
    columns |= zip(("predicted", "low", "high", "score"), posterior.unseen, strict=True)
    columns = {name: values[:, varying] for name, values in columns.items()}
    names = [results.goals.outputs[column] for column in varying]
    index = pd.MultiIndex.from_product([results.ids, names], names=["id", "output"])
    observed, predicted, scores = (columns[name] for name in ("observed", "predicted", "score"))
    table = pd.DataFrame({name: a.ravel() for name, a in columns.items()}, index).reset_index()
    patterns, which = np.unique(np.isfinite(observed), axis=1, return_inverse=True)
    summaries, widening = [], posterior.widening[varying]
    for pattern, rows in enumerate(patterns.T):
        own = np.flatnonzero(which.ravel() == pattern)
        block, labels, far = np.ix_(rows, own), [names[at] for at in own], posterior.far[rows]
        summary = summarise(
            labels, observed[block], predicted[block], scores[block], far, widening[own]
        )
        summaries.append(summary.set_index(own))
    table = table.dropna(subset="observed", ignore_index=True)
    return SurrogateCheck(table, pd.concat(summaries).sort_index())


def summarise(
    names: list[str],
    observed: np.ndarray,
    predicted: np.ndarray,
    scores: np.ndarray,
    far: np.ndarray | None = None,
    widening: np.ndarray | float = 1.0,
) -> pd.DataFrame:
    """Rate (n, m) held-out predictions. Honest intervals give standard normal `scores`.

    The coverage is that of all the rows, or of the `far` ones if it is lower.
    """
    inside = np.abs(scores) <= NINETY
    groups = [inside] if far is None or not far.any() else [inside, inside[far]]
    coverages = np.array([group.mean(axis=0) for group in groups])
    chances = np.array([special.bdtr(group.sum(axis=0), len(group), NOMINAL) for group in groups])
    too_few = (coverages < LEAST_COVERAGE) & (chances <= 0.01 / len(names))
    winsorised = winsorise(observed)
    skill = measure_skill(winsorised, translate(predicted, observed, winsorised))
    return pd.DataFrame(
        {
            "output": names,
            "r2": skill.r2,
            "beyond_chance": skill.real,
            "coverage": coverages.min(axis=0),
            "overconfident": too_few.any(axis=0) | (widening >= _MUCH_WIDER),
            "widening": widening,
        }
    )
