"""The problem as the surrogate sees it: a hopeful objective, under limits with a margin."""

import numpy as np

from pplsbo_ppl.search.objective import Forecast

_WALL = 100.0  # the weight of a known constraint


class ConfidenceBounds:
    """A `sqp.Programme`. `hope` and the (r,) `margins` are in standard deviations of the
    predictions. The known constraints are linearised at `centre`."""

    def __init__(
        self, forecast: Forecast, centre: np.ndarray, hope: float, margins: np.ndarray
    ) -> None:
        limits = np.r_[0, forecast.upper, -forecast.lower]
        count, kept = len(forecast.upper), np.isfinite(limits)
        self._forecast, self._columns = forecast, np.r_[0, :count, :count][kept]
        self._signs = np.repeat([1.0, 1.0, -1.0], [1, count, count])[kept]
        self._widths, self._limits = np.r_[-hope, margins, margins][kept], limits[kept]
        self._normals, self._offsets = forecast.history.problem.region.linearise(centre)

    def __call__(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance, slopes = self._forecast.moments(design[None], True).take(self._columns)
        assert slopes is not None
        sd = np.sqrt(variance[0])
        values = self._signs * mean[0] + self._widths * sd - self._limits
        gradients = self._signs * slopes[0, 0].T + self._widths / (2 * sd) * slopes[1, 0].T
        walls = _WALL * (self._normals @ design - self._offsets)
        return np.concat([values, walls]), np.concat([gradients.T, _WALL * self._normals])
