"""Whether the objective is noisy, and what it would be without the noise.

A model also calls noise whatever it cannot fit, such as a jump. That is no ground for overruling a
result, so noise counts as shown only once all but equal designs have given unequal results.
"""

import numpy as np
from scipy.spatial.distance import pdist

from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.surrogate.warped import fit_surrogate
from pplsbo_ppl.surrogate.warped.warps import Span

_LEAST_ROWS = 12
_SUSPECT = 0.02  # a fitted noise above this share of the warped objective's spread
_TWIN = 1e-5  # the distance in the unit cube from a design to its twin
_STEEPEST = 30.0  # standard deviations per unit distance; a smooth objective stays far below


def is_suspected(history: History, fitted_variance: float) -> bool:
    return bool(len(history.designs) >= _LEAST_ROWS and fitted_variance > _SUSPECT**2)


def is_shown(history: History) -> bool:
    """Whether most pairs of all but equal designs disagree."""
    objective = Span.of(history.outputs).apply(history.outputs)[:, :1]
    changes = pdist(objective)[_are_twins(history.designs)]
    return bool(2 * np.sum(changes > _STEEPEST * _TWIN * objective.std()) > len(changes))


def twin(
    design: np.ndarray, history: History, region: Region, rng: np.random.Generator
) -> np.ndarray | None:
    """A new design that all but repeats `design`; None if some pair does, or none is allowed."""
    if not region.continuous.any() or _are_twins(history.taken).any():
        return None
    if region.is_new(design[None], history.designs)[0]:  # it was moved inside today's bounds
        return None
    moves = rng.normal(size=(8, region.dim)) * region.continuous
    moves *= _TWIN / np.linalg.norm(moves, axis=1, keepdims=True)
    twins = 1 - np.abs(1 - np.abs(design + moves))  # reflected at the bounds
    return next(iter(twins[region.allows(twins) & region.is_new(twins, history.taken)]), None)


def denoise(history: History, key: int) -> np.ndarray:
    """(n, m): the model's estimate of each trial's outputs."""
    surrogate = fit_surrogate(history.designs, history.outputs, key, noisy=True)
    return surrogate.predict(history.designs).quantile(0.5)


def _are_twins(designs: np.ndarray) -> np.ndarray:
    return pdist(designs) < 2 * _TWIN
