"""A local minimum under constraints, by SciPy's SLSQP.

Where several limits meet, an acquisition is a narrow ridge that gradient ascent cannot follow.
Sequential quadratic programming sees the limits apart, and goes straight to their corner.

d: variables    c: constraints
"""

import functools
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize

# From a (d,) point to (1 + c,) values and their gradients: the objective, then limits of 0
Function = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

PRICE = 300.0  # of breaking the limits, by an elastic slack that keeps every subproblem feasible
_SLACK_SLOPE = 10.0  # the slack is scaled to have this slope, which SLSQP's first step assumes
_ENOUGH = 1e-6
_SLIGHT, _PATIENCE = 1e-5, 4  # a change in merit, and evaluations in a row that bring no more
_ROUNDING = 1e-6  # a point this near to a bound is on it


def solve(
    function: Function,
    start: np.ndarray,
    box: np.ndarray,
    steps: int,
    unit: float = 1.0,
    price: float = PRICE,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a point within the (2, d) `box`, and the (c,) multipliers of the limits.

    The values should have about unit spread, and `unit` is the length of a typical step. When SLSQP
    stops early, its last point can be far worse than its first, so the best one is returned.
    """
    free, start = box[1] > box[0], start.clip(*box)
    best, least, idle = start, np.inf, 0

    @functools.lru_cache(maxsize=1)
    def elastic(packed: bytes) -> tuple[np.ndarray, np.ndarray]:
        nonlocal best, least, idle
        variables, point = np.frombuffer(packed), start.copy()
        point[free] += unit * variables[:-1]
        point = point.clip(*box)
        values, gradients = function(point)
        merit = values[0] + price * values[1:].max(initial=0)
        idle = 0 if not abs(merit - least) < _SLIGHT else idle + 1
        if merit < least:
            best, least = point, merit
        slopes = np.empty((len(values), len(variables)))
        slopes[:, :-1] = unit * gradients[:, free]
        slopes[0, -1], slopes[1:, -1] = _SLACK_SLOPE, -_SLACK_SLOPE / price
        return values + slopes[:, -1] * variables[-1], slopes

    def stop_if_idle(_: np.ndarray) -> None:
        """Rounding errors in a model's variance can keep SLSQP's line search busy for nothing."""
        if idle >= _PATIENCE:
            raise StopIteration

    first = np.zeros(free.sum() + 1)
    excess = elastic(first.tobytes())[0][1:]
    first[-1] = excess.max(initial=0) * price / _SLACK_SLOPE
    limits = {
        "type": "ineq",
        "fun": lambda x: -elastic(x.tobytes())[0][1:],
        "jac": lambda x: -elastic(x.tobytes())[1][1:],
    }
    lower, upper = np.c_[(box - start)[:, free] / unit, [0, np.inf]]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of clipping to bounds
        found = optimize.minimize(
            lambda x: elastic(x.tobytes())[0][0],
            first,
            jac=lambda x: elastic(x.tobytes())[1][0].copy(),
            bounds=optimize.Bounds(lower, upper),
            constraints=limits if len(excess) else (),
            method="SLSQP",
            callback=stop_if_idle,
            options={"maxiter": steps, "ftol": _ENOUGH},
        )
    multipliers = np.nan_to_num(np.abs(found.multipliers[: len(excess)])).clip(max=price)
    return np.select([*(np.abs(best - box) < _ROUNDING)], [*box], best), multipliers
