"""Projected BFGS from several starts at once, so that a step is one call of the function.

l: restarts    d: columns of the cube
"""

from collections.abc import Callable

import numpy as np

# From (l, d) points to their values (l,), of which more is better, and gradients (l, d)
Smooth = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_FIRST_STEP, _LONGEST_STEP = 0.05, 0.5
_BOLD = 30.0  # the first step meets the stiffest direction, and BFGS mends too long a step soonest
_ENOUGH = 1e-4  # a foreseen gain that is not worth a step


def ascend(
    function: Smooth, starts: np.ndarray, box: np.ndarray, movable: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points within the (2, d) `box`, each at least as good as its start, and their values.

    Only the `movable` columns change.
    """
    points, (values, gradients), (lower, upper) = starts, function(starts), box
    inverse = np.tile(np.eye(starts.shape[1]), (len(starts), 1, 1))  # of minus the Hessian
    length = np.ones((len(starts), 1))  # of the next step, as a share of Newton's
    learnt = np.zeros((len(starts), 1), bool)  # whether `inverse` has its scale yet
    for _ in range(steps):
        free = np.where(gradients > 0, points < upper, points > lower) & movable
        step = free * np.matvec(inverse, free * gradients)
        longest = np.abs(step).max(axis=1, keepdims=True) + 1e-300
        step *= length * np.where(
            learnt, np.minimum(1, _LONGEST_STEP / longest), _FIRST_STEP / longest
        )
        if not np.vecdot(step, gradients).max() > _ENOUGH:
            break
        tried = np.minimum(np.maximum(points + step, lower), upper)
        found, slopes = function(tried)

        # Whether or not a point is better, its gradient tells of the curvature.
        moved, turned = tried - points, free * (gradients - slopes)
        image = np.matvec(inverse, turned)
        curvature, stretch = np.vecdot(moved, turned)[:, None], np.vecdot(turned, image)[:, None]
        usable = (curvature > 1e-14) & (stretch > 0)
        with np.errstate(all="ignore"):
            rescale = np.where(usable & ~learnt, _BOLD * curvature / stretch, 1)
            half = (0.5 * (1 + rescale * stretch / curvature) * moved - rescale * image) / curvature
        if not learnt.all():
            inverse *= rescale[..., None]
        pair = np.stack([np.where(usable, half, 0), moved], axis=1)
        inverse += pair.mT @ pair[:, ::-1]
        better, learnt = (found > values)[:, None], learnt | usable
        length = np.where(better, np.minimum(3 * length, np.where(usable, 1, np.inf)), length / 3)
        points, gradients = np.where(better, tried, points), np.where(better, slopes, gradients)
        values = np.fmax(found, values)
    return points, values
