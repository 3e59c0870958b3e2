"""How much better than the best design more simulations may get, within its basin.

The surrogate's problem is solved three times, with every prediction moved by beta standard
deviations: much worse, a little better, and much better. A surrogate can be sure of a false
optimum, and a search can stall far from the true one. So the upper end is low only where the
trials bear it out.
"""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.analysis.decisions.questions import Questions
from pplsbo_ppl.analysis.progress import slight_gain
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.observations import Status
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
    recent = _gain_over(questions, max(_LEAST_WINDOW, len(snapshot.data.results) // 3))
    low, likely = min(low, recent), min(likely, low + within_reach + recent)

    # Two descents overrule the surrogate's doubts. They do not overrule a gain that it expects,
    # since a limit may have been relaxed after they ended.
    between = _between_descents(snapshot, _COLLAPSED)
    high = min(high, _LEAST * expected + within_reach + _MOST * between)
    high = max(high, not_ruled_out(questions))
    return Headroom(min(likely, high), min(low, high), high)


def not_ruled_out(questions: Questions) -> float:
    """Return the gain that the trials leave open, whatever the surrogate says."""
    snapshot = questions.snapshot
    if np.sum(snapshot.data.status == Status.COMPLETE) <= len(snapshot.problem.region.columns):
        return np.inf  # some direction is untried
    return _LEAST * min(_between_descents(snapshot), _late_gain(questions))


def _between_descents(snapshot: Snapshot, least_radius: float = 0.0) -> float:
    """Return how far behind the best trial two descents have both ended; infinity if two have not.

    The first descent may have stalled. The search tests that by resuming it with bold steps.
    Only those count that ended with a trust region of `least_radius` or more.
    """
    feasible = snapshot.data.results.take(snapshot.data.results.feasible)
    values = dict(zip(feasible.ids.tolist(), feasible.objective.tolist(), strict=True))
    ends, radius = [], np.inf
    for notes in (trial.diagnostics for trial in snapshot.trials):
        if notes.get("optimum") in values and radius >= least_radius:
            ends.append(values[notes["optimum"]])
        radius = notes.get("radius", radius)
    return sorted(ends)[1] - min(values.values()) if len(ends) > 1 else np.inf


def _late_gain(questions: Questions) -> float:
    """Return the gain over enough of the latest trials to outlast a passing stall.

    It is infinite if there are too few of those, unless other rows fill the space.
    """
    snapshot = questions.snapshot
    variables, searched = len(snapshot.problem.region.columns), len(_searched(snapshot))
    rows = len(snapshot.data.results)
    window = _LEAST_WINDOW + int(np.clip(rows // 2 - _LEAST_WINDOW, variables, 3 * variables))
    if searched < window and rows - searched >= _DENSE * variables:
        return 0.0
    return _gain_over(questions, window)


def _gain_over(questions: Questions, window: int) -> float:
    """Return the gain of the search's last `window` results; infinite if it has had fewer, or if
    no design was feasible before them."""
    results = questions.snapshot.data.results
    if len(searched := _searched(questions.snapshot)) < window:
        return np.inf
    values = results.objective
    if questions.snapshot.noisy:
        quantities = questions.quantities
        results, values = quantities.results, quantities.unscaled(quantities.denoised.mean)[:, 0]
    values = np.where(results.feasible, values, np.inf)
    before = values[results.ids < searched[-window]].min(initial=np.inf)
    return float(before - values.min()) if before < np.inf else np.inf


def _searched(snapshot: Snapshot) -> list[int]:
    """Return the ids of the results that the method chose."""
    return [id for id in snapshot.data.results.ids if snapshot.trials[id].origin == "search"]
