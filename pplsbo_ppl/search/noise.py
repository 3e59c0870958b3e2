"""Telling noise from what a model cannot fit.

A model also calls a jump noise. That is no ground for overruling a result, so noise counts as shown
only once replicates, which are all but equal designs, have given unequal results.
"""

import numpy as np
from scipy.spatial.distance import pdist

from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.surrogate.warped.warps import Span

_NUDGE = 1e-5  # the distance in the unit cube from a design to its replicate
_STEEPEST = 30.0  # standard deviations per unit distance; a smooth output stays far below


def noisy_outputs(history: History) -> np.ndarray:
    """(m,) whether the user says so, or most pairs of replicates disagree."""
    first, second = (
        rows[_are_close(history.designs)] for rows in np.triu_indices(len(history.ids), 1)
    )
    outputs = Span.of(history.outputs).apply(history.outputs)
    unequal = np.abs(outputs[first] - outputs[second]) > _STEEPEST * _NUDGE * outputs.std(axis=0)
    return (2 * unequal.sum(axis=0) > len(first)) | (
        bool(history.noisy) & history.goals.in_objective
    )


def replicate(
    design: np.ndarray, history: History, region: Region, rng: np.random.Generator
) -> np.ndarray | None:
    """A new design that all but repeats `design`; None if some pair does, or none is allowed."""
    if not region.continuous.any() or _are_close(history.taken).any():
        return None
    if region.is_new(design[None], history.designs)[0]:  # it was moved inside today's bounds
        return None
    moves = rng.normal(size=(8, region.dim)) * region.continuous
    moves *= _NUDGE / np.linalg.norm(moves, axis=1, keepdims=True)
    near = 1 - np.abs(1 - np.abs(design + moves))  # reflected at the bounds
    return next(iter(near[region.allows(near) & region.is_new(near, history.taken)]), None)


def _are_close(designs: np.ndarray) -> np.ndarray:
    return pdist(designs) < 2 * _NUDGE
