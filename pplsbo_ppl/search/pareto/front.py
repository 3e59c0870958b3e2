"""The front that a proposal has to improve on, as the surrogate sees it.

Hypervolumes are measured in the user's units, since a warp would bend them. Each objective is only
shifted and scaled, so that the front reaches from 0 to about 1.

n: points of the front    k: objectives    b: gaps    q: designs
"""

import moocore
import numpy as np

from pplsbo_ppl.quantities.quantities import ASSURED
from pplsbo_ppl.search.acquisition import Score
from pplsbo_ppl.search.pareto.gaps import Gaps
from pplsbo_ppl.search.pareto.improvement import HypervolumeImprovement
from pplsbo_ppl.search.plus.outlook import Outlook
from pplsbo_ppl.search.tuning import FrontTuning

_STEP = 1e-3  # of the finite differences through the warps


class Front:
    """Of the feasible trials, of which there must be one, and of pending ones as predicted."""

    def __init__(self, forecast: Outlook, tuning: FrontTuning, iteration: int) -> None:
        """The reference point lies beyond the front, or at a limit.

        An objective often has a floor that its model does not know, and the faint hope of passing
        it would outweigh every gap. So that hope counts only while its least value keeps falling,
        and at every few proposals. An exact formula has no such floor.
        """
        history, count, self._forecast = forecast.results, forecast.count, forecast
        trusted = history.feasible & (
            forecast.quantities.assurance >= min(ASSURED, forecast.quantities.assurance.max())
        )
        seen = history.values[:, :count]
        seen = np.where(
            forecast.quantities.noisy[:count],
            forecast.quantities.unscaled(forecast.quantities.denoised.mean[:, :count]),
            seen,
        )
        designs, points = history.designs[trusted].clip(0, 1), seen[trusted]
        if len(forecast.pending):
            expected = forecast.moments(forecast.pending).mean
            kept = forecast.within(expected)
            designs = np.concat([designs, forecast.pending[kept]])
            points = np.concat([points, forecast.quantities.unscaled(expected[kept, :count])])
        kept = moocore.is_nondominated(points)
        self.designs, points = designs[kept], points[kept]
        self._ideal, extent = points.min(axis=0), np.ptp(points, axis=0)
        usual = np.subtract(*np.quantile(seen, [0.75, 0.25], axis=0))
        least = usual / len(points) + 1e-12 * np.abs(self._ideal) + 1e-100  # a point has no extent
        self._extent = np.maximum(extent, least)
        self.points = (points - self._ideal) / self._extent
        goals = history.goals
        limits = (goals.upper[:count] - self._ideal) / self._extent
        self.gaps = Gaps.of(self.points, np.clip(limits, self.points.max(axis=0), 1 + tuning.reach))
        # (b, k) each: the gaps' corners, and how far their neighbours reach from them
        self.corners, rows = self.gaps.values(self.gaps.upper), self.gaps.neighbours
        self.sides = self.corners - np.where(rows[..., None] < 0, np.inf, self.points[rows]).min(1)
        earlier = seen[: -tuning.recent][trusted[: -tuning.recent]].min(axis=0, initial=np.inf)
        floored = (earlier - self._ideal < tuning.slight * self._extent) & (limits > 0)
        floored &= len(points) > count and iteration % tuning.reopened > 0
        floored &= [bool({*q.names} & {*goals.outputs}) for q in goals.quantities[:count]]
        self._improvement = HypervolumeImprovement(self.gaps, floored)

    def log_gain(self, mean: np.ndarray, sd: np.ndarray) -> Score:
        """From (q, k) moments on the forecast's scales, taken back through the warps' slopes."""
        nudged = mean + np.array([-_STEP, 0, _STEP])[:, None, None]
        below, centre, above = (
            self._forecast.quantities.unscaled(nudged) - self._ideal
        ) / self._extent
        slope = np.maximum(above - below, 1e-15) / (2 * _STEP)
        bend = (above - 2 * centre + below) / _STEP**2
        value, by_mean, by_sd = self._improvement(centre, sd * slope)
        return Score(value, by_mean * slope + by_sd * sd * bend, by_sd * slope)

    def warped(self, points: np.ndarray) -> np.ndarray:
        """To the forecast's scales."""
        return self._forecast.quantities.scaled(self._ideal + points * self._extent)
