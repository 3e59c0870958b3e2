"""The problem as the surrogate sees it: a hopeful objective, under limits with a margin."""

import numpy as np

from pplsbo_ppl.search.objective import Forecast
from pplsbo_ppl.search.optimize.sqp import solve

_WALL = 100.0  # the weight of a known constraint


class ConfidenceBounds:
    """A `sqp.Programme`. `hope` and the (r,) `margins` are in standard deviations of the
    predictions. The known constraints are linearised at `centre`.

    It begins with one value for each smooth piece of the objective, which is their largest.
    """

    def __init__(
        self, forecast: Forecast, centre: np.ndarray, hope: float, margins: np.ndarray
    ) -> None:
        count, pieces = len(forecast.upper), forecast.piece_counts[0]
        own = count + np.arange(pieces) if pieces else np.zeros(1, int)
        limits = np.r_[0.0 * own, forecast.upper, -forecast.lower]
        kept = np.isfinite(limits)
        self._forecast, self._columns = forecast, np.r_[own, :count, :count][kept]
        self._signs = np.repeat([1.0, 1.0, -1.0], [len(own), count, count])[kept]
        self._widths = np.r_[np.full(len(own), -hope), margins, margins][kept]
        self._limits, self._pieces, self._centre = limits[kept], pieces, centre
        self._normals, self._offsets = forecast.history.problem.region.linearise(centre)

    def __call__(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moments = self._forecast.moments(design[None], True, pieces=self._pieces > 0)
        mean, variance, slopes = moments.take(self._columns)
        assert slopes is not None
        sd = np.sqrt(variance[0])
        values = self._signs * mean[0] + self._widths * sd - self._limits
        gradients = self._signs * slopes[0, 0].T + self._widths / (2 * sd) * slopes[1, 0].T
        walls = _WALL * (self._normals @ design - self._offsets)
        return np.concat([values, walls]), np.concat([gradients.T, _WALL * self._normals])

    def solution(self, bounds: np.ndarray, steps: int) -> np.ndarray:
        """A local optimum within the (2, d) `bounds`, from the centre."""
        if not self._pieces:
            return solve(self, self._centre, bounds, steps)
        start = np.r_[self._centre, self(self._centre)[0][: self._pieces].max()]
        return solve(self._epigraph, start, np.c_[bounds, [-np.inf, np.inf]], steps)[:-1]

    def _epigraph(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minimise one more variable, the last, which no piece may exceed."""
        values, gradients = self(point[:-1])
        weights = np.r_[1.0, np.where(np.arange(len(values)) < self._pieces, -1.0, 0.0)]
        gradients = np.concat([np.zeros((1, len(point) - 1)), gradients])
        return np.r_[0, values] + weights * point[-1], np.c_[gradients, weights]
