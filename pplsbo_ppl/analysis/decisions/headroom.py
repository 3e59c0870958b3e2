"""How much better than the best design more simulations may get, within its basin.

The surrogate's problem is solved three times, with every prediction moved by beta standard
deviations: much worse, a little better, and much better. With many variables and few rows, that
predicts gains which the search fails to find, so the search's recent gain caps the estimate.
"""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.analysis.decisions.questions import Questions
from pplsbo_ppl.analysis.progress import slight_gain
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.quantities.programme import BackOff

_EXTREME, _LIKELY = 3.0, 0.5  # standard deviations; an optimum picks the luckiest of many errors
_REACH, _NEARBY = 0.3, 1e-3  # in the cube
_LEAST_WINDOW = 10  # trials
_PERSISTENCE = 20  # times the recent gain, which is the most that a slowing search still makes


class Headroom(NamedTuple):
    """In the objective's units, and positive whichever way it is optimised."""

    gain: float
    low: float  # the ends of a 90% interval
    high: float


def find_headroom(questions: Questions) -> Headroom:
    around = questions.around_best

    def gain(beta: float, reach: float = _REACH) -> float:
        start = around.optimum.design if reach >= _REACH else around.centre
        found = around.best(start, BackOff(beta, beta), reach)
        return max(-found.level * around.unit, 0.0) if found.holds else 0.0

    # Stay near the best design, unless the surrogate expects a clearly better one further off.
    further = gain(0, reach=1) - max(-around.optimum.level * around.unit, 0)
    reach = 1 if further > slight_gain(questions.snapshot) else _REACH
    low, likely, high = sorted([gain(_EXTREME), gain(-_LIKELY, reach), gain(-_EXTREME, reach)])
    if (recent := _recent_gain(questions.snapshot)) < np.inf:
        within_reach = low + gain(-_EXTREME, _NEARBY)
        high = min(high, within_reach + _PERSISTENCE * recent)
        low, likely = min(low, recent), min(likely, within_reach + recent)
    return Headroom(likely, low, high)


def _recent_gain(snapshot: Snapshot) -> float:
    """Return the gain of the last third of the trials, or infinity if it is no guide."""
    results = snapshot.data.results
    window = max(_LEAST_WINDOW, len(results.ids) // 3)
    searched = sum(snapshot.trials[id].origin == "search" for id in results.ids[-window:])
    if snapshot.noisy or 2 * searched < window:
        return np.inf
    values = np.where(results.feasible, results.objective, np.inf)
    return float(values[:-window].min(initial=np.inf) - values.min())
