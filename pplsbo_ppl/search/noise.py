"""Repeating a design, to tell noise from what a model cannot fit."""

import numpy as np

from pplsbo_ppl.observations import REPLICATE_DISTANCE, Observations, replicates
from pplsbo_ppl.problem.region import Region


def replicate(
    design: np.ndarray, data: Observations, region: Region, rng: np.random.Generator
) -> np.ndarray | None:
    """A new design that all but repeats `design`; None if some pair does, or none is allowed."""
    if not region.continuous.any() or len(replicates(data.taken)):
        return None
    if region.is_new(design[None], data.results.designs)[0]:  # it was moved inside today's bounds
        return None
    moves = rng.normal(size=(8, region.dim)) * region.continuous
    moves *= REPLICATE_DISTANCE / np.linalg.norm(moves, axis=1, keepdims=True)
    near = 1 - np.abs(1 - np.abs(design + moves))  # reflected at the bounds
    return next(iter(near[region.allows(near) & region.is_new(near, data.taken)]), None)
