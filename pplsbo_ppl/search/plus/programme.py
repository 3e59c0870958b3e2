"""The problem as the surrogate sees it: a hopeful objective, under limits with a margin."""

import numpy as np

from pplsbo_ppl.search.objective import Forecast
from pplsbo_ppl.search.optimize.sqp import solve

_WALL = 100.0  # the weight of a known constraint
_AUGMENTATION = 0.01  # the weight of the objectives' sum, so that none is left worse than need be


class ConfidenceBounds:
    """A `sqp.Programme`. `hope` and the (r,) `margins` are in standard deviations of the
    predictions. The known constraints are linearised at `centre`.

    It begins with a value for each of the first `objectives`, or with one for each smooth piece of
    an objective that is their largest.
    """

    def __init__(
        self,
        forecast: Forecast,
        centre: np.ndarray,
        hope: float,
        margins: np.ndarray,
        objectives: int = 1,
    ) -> None:
        count, pieces = len(forecast.upper), np.array(forecast.piece_counts[:objectives])
        self._owners = np.repeat(np.arange(objectives), pieces.clip(1))  # of those first values
        own, split = self._owners.copy(), pieces[self._owners] > 0
        own[split] = count + np.arange(split.sum())
        limits = np.r_[0.0 * own, forecast.upper, -forecast.lower]
        kept = np.isfinite(limits)
        self._forecast, self._columns = forecast, np.r_[own, :count, :count][kept]
        self._signs = np.repeat([1.0, 1.0, -1.0], [len(own), count, count])[kept]
        self._widths = np.r_[np.full(len(own), -hope), margins, margins][kept]
        self._limits, self._split, self._centre = limits[kept], bool(split.any()), centre
        self._normals, self._offsets = forecast.history.problem.region.linearise(centre)

    def __call__(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moments = self._forecast.moments(design[None], True, pieces=self._split)
        mean, variance, slopes = moments.take(self._columns)
        assert slopes is not None
        sd = np.sqrt(variance[0])
        values = self._signs * mean[0] + self._widths * sd - self._limits
        gradients = self._signs * slopes[0, 0].T + self._widths / (2 * sd) * slopes[1, 0].T
        walls = _WALL * (self._normals @ design - self._offsets)
        return np.concat([values, walls]), np.concat([gradients.T, _WALL * self._normals])

    def solution(self, bounds: np.ndarray, steps: int) -> np.ndarray:
        """A local optimum of one objective within the (2, d) `bounds`, from the centre."""
        if self._split:
            return self.along(np.zeros(1), np.ones(1), bounds, steps)
        return solve(self, self._centre, bounds, steps)

    def along(
        self, corner: np.ndarray, direction: np.ndarray, bounds: np.ndarray, steps: int
    ) -> np.ndarray:
        """Minimise one more variable, t, with no objective above `corner + t * direction`.

        For several objectives, this is the scalarisation of Pascoletti and Serafini.
        """
        own, offsets, rates = len(self._owners), corner[self._owners], direction[self._owners]
        shares = _AUGMENTATION * (len(corner) > 1) / np.bincount(self._owners)[self._owners]

        def epigraph(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = self(point[:-1])
            values[:own] -= offsets
            weights = np.r_[1.0, -rates, np.zeros(len(values) - own)]
            gradients = np.concat([[shares @ gradients[:own]], gradients])
            values = np.r_[shares @ values[:own], values] + weights * point[-1]
            return values, np.c_[gradients, weights]

        start = np.r_[self._centre, np.max((self(self._centre)[0][:own] - offsets) / rates)]
        return solve(epigraph, start, np.c_[bounds, [-np.inf, np.inf]], steps)[:-1]
