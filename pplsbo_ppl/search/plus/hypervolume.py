"""The region that a front does not yet dominate, cut into one box for each gap, and the
gain in hypervolume that a design is expected to bring.

A gap is known by its local upper bound: a corner that no point beats in every objective, and that
cannot be raised. The corners are found as in Klamroth, Lacour and Vanderpooten, "On the
representation of the search region in multi-objective optimization".

n: points of the front    k: objectives, all minimised    b: gaps
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from pplsbo_ppl.search.acquisition import log_ei

_BLOCK = 2**20  # factors at a time


class Gaps(NamedTuple):
    """Points are held as ranks into `levels`, which also breaks their ties."""

    levels: np.ndarray  # (n + 2, k) -inf, each objective's values in order, and the reference
    neighbours: np.ndarray  # (b, k) the point that sets each side of a gap; -1 for the reference
    ranks: np.ndarray  # (b, k, k) of those points

    @classmethod
    def of(cls, front: np.ndarray, reference: np.ndarray) -> Self:
        """Find the gaps. The (n, k) points are below the reference, and none dominates or
        equals another."""
        size, count = front.shape
        others = ~np.eye(count, dtype=bool)
        points = front.argsort(axis=0, kind="stable").argsort(axis=0) + 1
        points = np.concat([points, (size + 1) * np.eye(count, dtype=int)])
        sides = np.arange(size, size + count)[None]
        corners = np.full((1, count), size + 1)
        for row in points[:size, -1].argsort():
            split = (points[row] < corners).all(axis=1)
            floors = (points[sides[split]] * others).max(axis=1)
            parent, side = np.nonzero(points[row] > floors)
            lowered = ~others[side]
            sides = np.concat([sides[~split], np.where(lowered, row, sides[split][parent])])
            children = np.where(lowered, points[row], corners[split][parent])
            corners = np.concat([corners[~split], children])
        levels = np.concat([[[-np.inf] * count], np.sort(front, axis=0), [reference]])
        return cls(levels, np.where(sides < size, sides, -1), points[sides])

    @property
    def upper(self) -> np.ndarray:
        """(b, k) the ranks of the corners."""
        return self.ranks.diagonal(axis1=1, axis2=2)

    @property
    def lower(self) -> np.ndarray:
        """(b, k) the ranks from which the boxes reach to the corners without overlapping."""
        return np.triu(self.ranks, 1).max(axis=1)

    def values(self, ranks: np.ndarray) -> np.ndarray:
        return np.take_along_axis(self.levels, ranks, axis=0)

    def log_improvement(
        self, mean: np.ndarray, sd: np.ndarray, floored: np.ndarray | bool = False
    ) -> np.ndarray:
        """Return (q,) the log of the expected gain in hypervolume, for (q, k) independent normals.

        Within one box the gain is a product over the objectives, and each factor's expectation is
        the difference of two expected improvements. Nothing is gained below the least value of an
        objective that is (k,) `floored`.
        """
        rows = max(1, _BLOCK // self.upper.size)
        if len(mean) > rows:
            blocks = (slice(start, start + rows) for start in range(0, len(mean), rows))
            return np.concat([self.log_improvement(mean[b], sd[b], floored) for b in blocks])
        lower = np.maximum(self.lower, floored)
        wide = (self.values(self.upper) > self.values(lower)).all(axis=1)
        upper, lower, objectives = self.upper[wide], lower[wide], np.arange(mean.shape[1])
        table = log_ei(mean[:, None], sd[:, None], self.levels[1:])
        high, low = (table[:, (ranks - 1).clip(0), objectives] for ranks in (upper, lower))
        share = np.where(lower == 0, 1.0, -np.expm1(np.minimum(low - high, -1e-12)))
        if not wide.any():
            return 0 * mean[:, 0]
        return logsumexp((high + np.log(share)).sum(axis=2), axis=1)
