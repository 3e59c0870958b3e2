"""The observations as a model needs them: with limits on smooth pieces, and no more than matter.

Which trials are feasible, and their objectives, stay as they were judged on every entry.
"""

from dataclasses import replace

import numpy as np

from pplsbo_ppl.observations import MOST_MODELS, Observations, Status
from pplsbo_ppl.problem.cube import Relaxation
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.quantities.approximation import MOST_TERMS, approximated, binding
from pplsbo_ppl.quantities.formulas import signed_quantities

_FEW = 32  # limits, which are all modelled
_LEAST, _MOST = 50, 150  # limits that are, by the number of variables: about as many can be active


def screened(data: Observations) -> Observations:
    """Keep, for a search, the smooth limits that threaten, and the outputs that they and the
    approximated objectives read."""
    data = smoothed(data)
    goals = data.goals
    if len(goals.quantities) - goals.count <= _FEW and len(goals.outputs) <= MOST_TERMS:
        return data
    chosen, kept = _choice(data)
    return data.with_goals(chosen, data.values[:, kept])


def shortened(
    data: Observations, thorough: bool = True, design: np.ndarray | None = None
) -> Observations:
    """For the analyses, which model every output that they see. Where those are too many, return
    the rows of a smaller problem, with the limits and the entries that matter most: near `design`
    if there is one, and else near the best. Fewer are too many unless it is to be `thorough`."""
    most = MOST_MODELS if thorough else np.clip(2 * data.region.dim, 2 * _FEW, MOST_MODELS)
    if len(data.goals.outputs) <= most or not len(data.results):
        return data
    return _smaller_problem(data, *_choice(data, _LEAST if thorough else _FEW, design))


def leading_quantities(data: Observations, limits: int) -> np.ndarray:
    """Return the places of the objectives, and of so many of the limits that threaten most."""
    count, results = data.goals.count, data.results
    excess = data.goals.excess(results.values)[:, count:]
    return np.r_[:count, count + binding(excess, results.leaders, limits)]


def with_quantities(data: Observations, kept: np.ndarray) -> Observations:
    """Return the rows of a smaller problem, which has only the quantities at these places."""
    quantities = [data.goals.quantities[at] for at in kept]
    return _smaller_problem(data, data.goals.narrowed(kept, quantities), kept)


def _smaller_problem(data: Observations, chosen: Goals, kept: np.ndarray) -> Observations:
    stand_ins = dict(
        zip((data.goals.quantities[at] for at in kept), chosen.quantities, strict=True)
    )
    problem = data.problem.narrowed(stand_ins, chosen.outputs)
    chosen = replace(chosen, places=Goals.of(problem).places)
    return replace(data.with_goals(chosen, data.values[:, kept]), problem=problem)


def smoothed(data: Observations) -> Observations:
    """Switch to `Goals.smooth`, unless one of its pieces is undefined in some result."""
    goals, smooth = data.goals, data.goals.smooth
    if smooth is goals:
        return data
    values = signed_quantities(smooth, data.region, data.designs, data.outputs)
    values[:, : goals.count] = data.values[:, : goals.count]
    is_defined = np.isfinite(values[data.status == Status.COMPLETE]).all()
    return data.with_goals(smooth, values) if is_defined else data


def _choice(
    data: Observations, least: int = _LEAST, design: np.ndarray | None = None
) -> tuple[Goals, np.ndarray]:
    """Return smaller goals, with the places of their quantities among the whole ones."""
    rows, goals, region = data.take(data.status == Status.COMPLETE), data.goals, data.region
    levels = (rows.at(context) for context in np.unique(rows.contexts))
    leaders = np.concat([level.ids[level.leaders] for level in levels])
    anchors = np.flatnonzero(np.isin(rows.ids, leaders))
    if design is not None:
        anchors = np.linalg.norm(rows.designs - design, axis=1).argsort()[:1]
    named = Relaxation(region).named(rows.designs, tuple(region.variables))
    named |= dict(zip(goals.outputs, rows.outputs.T, strict=True))

    count, most = goals.count, int(np.clip(region.dim, least, _MOST))
    kept = np.arange(len(goals.quantities))
    if has_many_limits := len(kept) - count > _FEW:
        excess = goals.excess(rows.values)[:, count:].clip(-1e100)  # one may have no limit
        kept = np.r_[:count, count + binding(excess, anchors, most)]
    quantities = [
        approximated(goals.quantities[at], goals.columns, named, anchors, most) for at in kept
    ]
    return replace(goals.narrowed(kept, quantities), screened=has_many_limits), kept
