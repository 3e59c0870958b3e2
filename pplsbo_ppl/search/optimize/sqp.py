"""A local minimum under constraints, by SciPy's SLSQP.

Where several limits meet, an acquisition is a narrow ridge that gradient ascent cannot follow.
Sequential quadratic programming sees the limits apart, and goes straight to their corner.

d: columns of the cube    c: constraints
"""

import functools
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize

# From a (d,) point to (1 + c,) values and their gradients: the objective, then limits of 0
Programme = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_PRICE = 30.0  # of the elastic slack, which keeps every subproblem feasible
_ENOUGH = 1e-7
_ROUNDING = 1e-10  # a point this near to a bound is on it


def solve(programme: Programme, start: np.ndarray, box: np.ndarray, steps: int) -> np.ndarray:
    """A point within the (2, d) `box`. The values should have about unit spread."""
    free = box[1] > box[0]

    def design(variables: np.ndarray) -> np.ndarray:
        point = start.copy()
        point[free] = variables[:-1]
        return point.clip(*box)

    @functools.lru_cache(maxsize=1)
    def elastic(packed: bytes) -> tuple[np.ndarray, np.ndarray]:
        variables = np.frombuffer(packed)
        values, gradients = programme(design(variables))
        slopes = np.full((len(values), len(variables)), -1.0)
        slopes[:, :-1], slopes[0, -1] = gradients[:, free], _PRICE
        return values + slopes[:, -1] * variables[-1], slopes

    limits = {
        "type": "ineq",
        "fun": lambda x: -elastic(x.tobytes())[0][1:],
        "jac": lambda x: -elastic(x.tobytes())[1][1:],
    }
    first = np.r_[start[free], 0.0]
    first[-1] = elastic(first.tobytes())[0][1:].max(initial=0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of clipping to bounds
        found = optimize.minimize(
            lambda x: elastic(x.tobytes())[0][0],
            first,
            jac=lambda x: elastic(x.tobytes())[1][0].copy(),
            bounds=optimize.Bounds(np.r_[box[0, free], 0], np.r_[box[1, free], np.inf]),
            constraints=limits,
            method="SLSQP",
            options={"maxiter": steps, "ftol": _ENOUGH},
        )
    point = design(found.x) if np.isfinite(found.x).all() else start
    return np.select([*(np.abs(point - box) < _ROUNDING)], [*box], point)
