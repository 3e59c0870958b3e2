"""Telling noise from what a model cannot fit.

A model also calls a jump noise. That is no ground for overruling a result, so noise counts as shown
only once replicates, which are all but equal designs, have given unequal results.
"""

import numpy as np
from scipy.spatial import KDTree

from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.surrogate.warped.warps import Span

_NUDGE = 1e-5  # the distance in the unit cube from a design to its replicate
_STEEPEST = 30.0  # standard deviations per unit distance; a smooth output stays far below


def noisy_outputs(history: History) -> np.ndarray:
    """(m,) whether most pairs of replicates disagree. The user's word holds for the objective, and
    for the other outputs until there are replicates."""
    first, second = _close_pairs(history.designs).T
    outputs = Span.of(history.outputs).apply(history.outputs)
    unequal = np.abs(outputs[first] - outputs[second]) > _STEEPEST * _NUDGE * outputs.std(axis=0)
    shown = 2 * unequal.sum(axis=0) > len(first)
    return shown | (bool(history.noisy) & (history.goals.in_objective | (not len(first))))


def replicate(
    design: np.ndarray, history: History, region: Region, rng: np.random.Generator
) -> np.ndarray | None:
    """A new design that all but repeats `design`; None if some pair does, or none is allowed."""
    if not region.continuous.any() or len(_close_pairs(history.taken)):
        return None
    if region.is_new(design[None], history.designs)[0]:  # it was moved inside today's bounds
        return None
    moves = rng.normal(size=(8, region.dim)) * region.continuous
    moves *= _NUDGE / np.linalg.norm(moves, axis=1, keepdims=True)
    near = 1 - np.abs(1 - np.abs(design + moves))  # reflected at the bounds
    return next(iter(near[region.allows(near) & region.is_new(near, history.taken)]), None)


def _close_pairs(designs: np.ndarray) -> np.ndarray:
    return KDTree(designs).query_pairs(2 * _NUDGE, output_type="ndarray")
