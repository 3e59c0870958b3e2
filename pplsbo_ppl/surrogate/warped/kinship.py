"""Which variables are alike, going by the order in which they are listed.

Engineers list variables station by station: a width and a height for each segment, a height for
each control point. Variables a whole period apart then act alike, the more so the nearer they are.
The results choose the period, or none, so an order that means nothing does no harm.
"""

import functools

import numpy as np

_REACH = 0.3  # a length scale, as a share of the list
_LONGEST = 24
_LEAST_REPEATS = 3
_SCEPTICISM = 1.0  # the log odds against a period of 1; they grow with the period


@functools.lru_cache(maxsize=4)
def kinship_of(dim: int, period: int) -> np.ndarray:
    """(d, d) correlations, Matérn 3/2 along the list. All are zero if `period` is 0, for none."""
    if not period:
        return np.zeros((dim, dim))
    apart = np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    distance = np.arange(dim) / (_REACH * dim)
    return ((np.arange(dim) % period == 0) * (1 + distance) * np.exp(-distance))[apart]


def period_odds(dim: int) -> np.ndarray:
    """The log prior odds of the periods 0, 1, 2, … against none."""
    periods = np.arange(1, min(dim // _LEAST_REPEATS, _LONGEST) + 1)
    return np.r_[0.0, -_SCEPTICISM - np.log(periods)]
