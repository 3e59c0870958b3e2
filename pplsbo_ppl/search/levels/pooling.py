"""Cheaper levels' results, each with what the last level is expected to give there."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.front import front_of
from pplsbo_ppl.quantities.formulas import signed_quantities
from pplsbo_ppl.surrogate.base import Posterior
from pplsbo_ppl.surrogate.prediction import unwarped

_SAME = 1e-4  # a distance in the unit cube within which a dearer result stands for a cheaper one


def pooled(data: Observations, cheap: np.ndarray, posterior: Posterior) -> Observations:
    """Move the rows in the mask `cheap` to the last level."""
    rows = np.flatnonzero(cheap & (data.status == Status.COMPLETE))
    if len(rows):
        rows = rows[KDTree(data.taken).query(data.designs[rows])[0] > _SAME]
    if not len(rows):
        return data
    outputs, values, contexts, feasible = (
        each.copy() for each in (data.outputs, data.values, data.contexts, data.feasible)
    )
    outputs[rows] = unwarped(posterior.warps, posterior.moments(data.designs[rows]).mean)
    values[rows] = signed_quantities(data.goals, data.region, data.designs[rows], outputs[rows])
    contexts[rows[np.isfinite(values[rows]).all(axis=1)]] = data.target
    feasible[rows] = data.eligible[rows] & data.goals.within(values[rows])
    parts = {"outputs": outputs, "values": values, "contexts": contexts, "feasible": feasible}
    return replace(data, **parts, noisy=data.noisy_outputs)  # type: ignore[arg-type]


def beyond_the_front(rows: Observations, data: Observations, reach: float) -> np.ndarray:
    """(any, d) the ends of the expected front that only a cheaper level has had, if they lie more
    than `reach` times the real front's extent beyond it. The farthest comes first."""
    values = rows.values[:, : rows.goals.count]
    real = values[rows.feasible & np.isin(rows.ids, data.results.ids)]
    if not len(real):
        return rows.designs[:0]
    real, ends = real[front_of(real)], rows.front[values[rows.front].argmin(axis=0)]
    gains, extent = real.min(axis=0) - values[ends].diagonal(), np.ptp(real, axis=0)
    order = np.argsort(-gains / (extent + np.ptp(values, axis=0) + 1e-300))
    return rows.designs[ends[order][(gains > reach * extent)[order]]]
