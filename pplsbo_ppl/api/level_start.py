"""The initial design of a problem with levels: many cheap trials, and a few at every other level.

All levels take their designs from the head of one plan, so the first few are simulated at each.
"""

import math

import numpy as np

from pplsbo_ppl.problem.fidelity import SLACK, Levels
from pplsbo_ppl.problem.initial import SmallStart
from pplsbo_ppl.search.tuning import Tuning
from pplsbo_ppl.store.trial_index import TrialIndex

_USUAL = SmallStart.size  # designs, with which a study without levels starts
_HOPELESS = 5  # failures, with no success, after which a cheaper level gets no more of the plan


def level_plan(levels: Levels, dim: int, tuning: Tuning, rng: np.random.Generator) -> np.ndarray:
    """The centre, and then as many designs as the variables need and the cheapest level affords."""
    size = min(tuning.cheap_rows * dim, tuning.cheap_cost / min(levels.costs), tuning.most_cheap)
    return SmallStart(max(int(size), _USUAL)).generate(dim, rng)


def next_planned(
    levels: Levels, entries: TrialIndex, size: int, tuning: Tuning, left: float
) -> tuple[int, int] | None:
    """A row of a plan of `size` rows, and its level. The dearest go first, since they take longest.

    Trials count wherever they came from, so a table or an older run shortens the plan.
    """
    usable = [
        level for level in range(levels.last) if _is_usable(levels, entries, level, tuning, left)
    ]
    known = sum(entries.count("informative", "whole", level=at) for at in range(levels.last))
    for level in [levels.last, *reversed(usable)]:
        wanted = tuning.paired_rows
        if level == min(usable, default=-1) or not (usable or known >= _USUAL):
            wanted = size
        if (row := entries.count("informative", level=level)) < min(wanted, size):
            return row, level
    return None


def filling_level(levels: Levels, entries: TrialIndex, tuning: Tuning, left: float) -> int:
    """While the last level's first results are awaited, spare workers go on with the cheapest."""
    coming = sum(entries.count("informative", s, level=levels.last) for s in ("whole", "pending"))
    usable = (at for at in range(levels.last) if _is_usable(levels, entries, at, tuning, left))
    return next(usable, levels.last) if coming >= 2 else levels.last


def _is_usable(
    levels: Levels, entries: TrialIndex, level: int, tuning: Tuning, left: float
) -> bool:
    complete, failed = (
        entries.count("informative", s, level=level) for s in ("complete", "failed")
    )
    affordable = (
        levels.costs[level] < math.inf and levels.costs[level] <= left - tuning.reserve + SLACK
    )
    return affordable and (complete > 0 or failed < _HOPELESS)
