"""Steps that run along dozens of limits, while the trials are too few to show every slope.

A step that keeps a margin from each such limit is short, teaches little, and still tends to break
one. So local steps then keep no margin, and a near miss counts as neither a miss nor a stall.
Free steps bring the latest near miss back inside, like the restoration phase of a filter method.
"""

import numpy as np

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.search.plus.outlook import Outlook
from pplsbo_ppl.search.tuning import Tuning


def is_scouting(history: Observations, tuning: Tuning) -> bool:
    rows, dim = history.designs.shape
    return history.goals.screened and rows < tuning.rows_per_variable * dim


def near_misses(history: Observations) -> np.ndarray:
    """(n,) whether a trial is better than every feasible one, of which there is at least one."""
    best = history.objective[history.feasible].min(initial=np.inf)
    return history.eligible & (history.objective < best) & np.isfinite(best)


def restored(forecast: Outlook, tuning: Tuning) -> np.ndarray:
    """(any, d) a design near the latest near miss that should keep every limit."""
    history = forecast.results
    for design in history.designs[near_misses(history)][-1:]:
        margins = np.full(len(forecast.lower), tuning.wide_margin)
        reach = tuning.bold_radius * np.outer([-1, 1], history.region.continuous)
        box = (design + reach).clip(0, 1)
        return forecast.solution(design, box, 0.0, margins, tuning.sqp_steps)[None]
    return history.designs[:0]
