"""How much better than the best design more simulations may get, within its basin.

The surrogate's problem is solved three times, with every prediction moved by beta standard
deviations: much worse, a little better, and much better. A surrogate can be sure of a false
optimum, and a search can stall far from the true one. So the upper end is low only where the
trials bear it out.

With cases, those trials are the designs as the model estimates them. Few are ever confirmed, so the
best one can stand still while the search makes great gains.
"""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.analysis.decisions.questions import Questions, require_certain
from pplsbo_ppl.analysis.progress import slight_gain
from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.quantities.programme import BackOff

_EXTREME, _LIKELY = 3.0, 0.5  # standard deviations; an optimum picks the luckiest of many errors
_REACH, _NEARBY = 0.3, 1e-3  # in the cube
_COLLAPSED = 0.01  # a trust region shrinks below this where its steps keep missing, as at a kink
_LEAST_WINDOW = 10  # trials
_DENSE = 10  # rows for each variable, from which a table's surrogate is taken at its word
_LEAST, _MOST = 2, 20  # times a late gain, that a slowing search may still make


class Headroom(NamedTuple):
    """In the objective's units, and positive whichever way it is optimised."""

    gain: float
    low: float  # the ends of a 90% interval
    high: float  # infinite until the trials give a reason for another


def find_headroom(questions: Questions) -> Headroom:
    require_certain(questions.snapshot)
    around, snapshot = questions.around_best, questions.snapshot

    def gain(beta: float, reach: float = _REACH) -> float:
        start = around.optimum.design if reach >= _REACH else around.centre
        found = around.best(start, BackOff(beta, beta), reach)
        return max(-found.level * around.unit, 0.0) if found.holds else 0.0

    # Stay near the best design, unless the surrogate expects a clearly better one further off.
    expected, near = gain(0, reach=1), max(-around.optimum.level * around.unit, 0)
    reach = 1 if expected - near > slight_gain(snapshot) else _REACH
    low, likely, high = sorted([gain(_EXTREME), gain(-_LIKELY, reach), gain(-_EXTREME, reach)])
    within_reach = gain(-_EXTREME, _NEARBY)

    # With few rows for many variables, the surrogate promises gains that the search fails to find.
    recent = _gain_over(questions, max(_LEAST_WINDOW, len(questions.results) // 3))
    recent += _unconfirmed(questions)
    low, likely = min(low, recent), min(likely, low + within_reach + recent)

    # Two descents overrule the surrogate's variance. They do not overrule a gain that it
    # expects, since a limit may have been relaxed after they ended.
    between = _between_descents(questions, _COLLAPSED)
    high = min(high, _LEAST * expected + within_reach + _MOST * between)
    high = max(high, not_ruled_out(questions))
    return Headroom(min(likely, high), min(low, high), high)


def not_ruled_out(questions: Questions) -> float:
    """Return the gain that the trials leave open, whatever the surrogate says."""
    snapshot = questions.snapshot
    require_certain(snapshot)
    simulated = (snapshot.simulations or snapshot).data
    tried = _first_trials(simulated)[simulated.status == Status.COMPLETE]
    if len(np.unique(tried)) <= len(snapshot.problem.region.columns):
        return np.inf  # some direction is untried
    left = min(_between_descents(questions), _late_gain(questions))
    return _LEAST * (left + _unconfirmed(questions))


def _unconfirmed(questions: Questions) -> float:
    """Return by how much some design would beat the best one, if its estimates hold."""
    snapshot, problem = questions.snapshot, questions.snapshot.problem
    if snapshot.simulations is None:
        return 0.0
    if snapshot.best is None:
        return np.inf
    results, best = questions.results, problem.sign * snapshot.best.outputs[problem.objective]
    is_estimated = ~np.isin(results.ids, snapshot.data.results.ids)
    return best - results.objective[results.feasible & is_estimated].min(initial=best)


def _between_descents(questions: Questions, least_radius: float = 0.0) -> float:
    """Return how far behind the best trial two descents have both ended; infinity if two have not.

    The first descent may have stalled. The search tests that by resuming it with bold steps.
    Only those count that ended with a trust region of `least_radius` or more.
    """
    feasible = questions.results.take(questions.results.feasible)
    values = dict(zip(_first_trials(feasible).tolist(), feasible.objective.tolist(), strict=True))
    ends, radius = [], np.inf
    for notes in (trial.diagnostics for trial in questions.snapshot.trials):
        if notes.get("optimum") in values and radius >= least_radius:
            ends.append(values[notes["optimum"]])
        radius = notes.get("radius", radius)
    return sorted(ends)[1] - min(values.values()) if len(ends) > 1 else np.inf


def _late_gain(questions: Questions) -> float:
    """Return the gain over enough of the latest trials to outlast a passing stall.

    It is infinite if there are too few of those, unless other rows fill the space.
    """
    snapshot = questions.snapshot
    variables, searched = len(snapshot.problem.region.columns), len(_searched(questions))
    rows = len(questions.results)
    window = _LEAST_WINDOW + int(np.clip(rows // 2 - _LEAST_WINDOW, variables, 3 * variables))
    if searched < window and rows - searched >= _DENSE * variables:
        return 0.0
    return _gain_over(questions, window)


def _gain_over(questions: Questions, window: int) -> float:
    """Return the gain of the search's last `window` results; infinite if it has had fewer, or if
    no design was feasible before them."""
    results = questions.results
    if len(searched := _searched(questions)) < window:
        return np.inf
    values = results.objective
    if questions.snapshot.noisy:
        quantities = questions.quantities
        values = quantities.unscaled(quantities.denoised.mean)[:, 0]
        if questions.snapshot.simulations is None:  # or else they are those rows already
            results = quantities.results
    values = np.where(results.feasible, values, np.inf)
    before = values[_first_trials(results) < searched[-window]].min(initial=np.inf)
    return float(before - values.min()) if before < np.inf else np.inf


def _searched(questions: Questions) -> list[int]:
    """Return the first trials of the designs that the method chose, in order."""
    trials = questions.snapshot.trials
    return [id for id in np.sort(_first_trials(questions.results)) if trials[id].origin == "search"]


def _first_trials(results: Observations) -> np.ndarray:
    """Return the ids by which the search knows the designs."""
    return results.ids if results.firsts is None else results.firsts
