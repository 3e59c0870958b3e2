"""The history as the search models it: limits on smooth pieces, and no more than it needs."""

from dataclasses import replace

import numpy as np

from pplsbo_ppl.problem.relaxation import Relaxation
from pplsbo_ppl.search.formulas import Formulas
from pplsbo_ppl.search.interface import History


def smoothed(history: History) -> History:
    """With `Goals.smooth`. Which trials are feasible stays as it was judged."""
    goals, smooth = history.goals, history.goals.smooth
    if smooth is goals:
        return history
    formulas = Formulas(smooth.quantities, smooth.outputs, Relaxation(history.problem.region))
    values = smooth.signs * formulas.at(history.designs, history.outputs)
    values[:, : goals.count] = history.values[:, : goals.count]
    return replace(history, values=values, aims=smooth) if np.isfinite(values).all() else history
