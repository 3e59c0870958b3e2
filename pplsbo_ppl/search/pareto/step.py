"""One step towards a better front: SQP aims at a few gaps, and the expected hypervolume decides.

q: designs    k: objectives    r: quantities    b: gaps    d: columns of the cube
"""

import numpy as np

from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.acquisition import Criterion, Score, log_penalty, log_probability
from pplsbo_ppl.search.optimize.mixed import Maximiser, Pool
from pplsbo_ppl.search.pareto.front import Front
from pplsbo_ppl.search.plus.outlook import Outlook
from pplsbo_ppl.search.plus.search_box import relevance_shares
from pplsbo_ppl.search.tuning import Tuning

_THIN = 0.05  # a gap's side counts as at least this, so that the ends are drawn too
_FLATTEST = 0.02  # side of a gap, as a share of its longest
_BLUR = 0.1  # what is left of the spread round a confidence bound, so that it has a slope


class FrontStep:
    """As a function of designs, it is the log of the expected gain in hypervolume times the
    probability of feasibility. Each quantity's probability has the power of its `caution`."""

    def __init__(
        self,
        forecast: Outlook,
        criterion: Criterion,
        caution: np.ndarray,
        tuning: Tuning,
        iteration: int,
    ) -> None:
        self._forecast, self._criterion, self._caution = forecast, criterion, caution
        self._tuning, self._count = tuning, forecast.count
        self._front = Front(forecast, tuning.front, iteration)

    def __call__(self, designs: np.ndarray) -> np.ndarray:
        return self._evaluate(designs, False)[0]

    def with_gradients(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._evaluate(designs, True)

    def maximised(self, region: Region, optima: np.ndarray, rng: np.random.Generator) -> Pool:
        """The ascents start from SQP's solutions, the last `optima`, and the best candidates."""
        forecast, cube = self._forecast, np.repeat([[0.0], [1.0]], region.dim, axis=1)
        starts = [self._aimed(*aim, region, rng) for aim in self._aims(rng)]
        avoided = forecast.taken, forecast.pending
        maximiser = Maximiser(self, region, cube, *avoided, self._tuning.ascent_steps)
        centre = rng.choice(self._front.designs)
        return maximiser.search(self._candidates(rng), np.concat([starts, optima]), centre, rng)

    def _evaluate(self, designs: np.ndarray, wanted: bool) -> tuple[np.ndarray, np.ndarray]:
        forecast, count, gamma = self._forecast, self._count, self._criterion.gamma
        mean, variance, gradients = forecast.moments(designs, wanted)
        sd = np.sqrt(variance + 1e-30)
        kept = log_probability(mean, sd, forecast.lower, forecast.upper)
        kept = Score(*(part * self._caution for part in kept))
        values, by_mean, by_sd = log_penalty(kept, self._criterion.rho)
        shift, blur = (0.0, 1.0) if gamma is None else (gamma, _BLUR)
        gain = self._front.log_gain((mean - shift * sd)[:, :count], blur * sd[:, :count])
        by_mean[:, :count] += gain.by_mean
        by_sd[:, :count] += blur * gain.by_sd - shift * gain.by_mean
        slopes = np.zeros_like(designs)
        if gradients is not None:
            slopes = np.vecmat(by_mean, gradients[0]) + np.vecmat(by_sd / (2 * sd), gradients[1])
        return values.sum(axis=1) + gain.value, slopes

    def _aims(self, rng: np.random.Generator) -> list[tuple[int, np.ndarray, float]]:
        """A gap, a design to start from, and how far SQP may go from it."""
        front, tuning = self._front, self._tuning.front
        is_end = front.gaps.neighbours.min(axis=1) < 0

        def drawn(odds: np.ndarray, count: int) -> list[int]:
            return list(np.argsort(-np.log(odds + 1e-300) - rng.gumbel(size=len(odds)))[:count])

        def beside(gap: int) -> np.ndarray:
            rows = front.gaps.neighbours[gap]
            return front.designs[rng.choice(rows[rows >= 0])]

        near = drawn(front.sides.prod(axis=1) * ~is_end, tuning.inner) + drawn(is_end, tuning.ends)
        far = rng.choice(len(is_end), tuning.afar, p=self._odds)
        return [(gap, beside(gap), tuning.least_radius ** rng.random()) for gap in near] + [
            (gap, self._mutated(beside(gap)[None], rng)[0], 1.0) for gap in far
        ]

    def _aimed(
        self, gap: int, start: np.ndarray, radius: float, region: Region, rng: np.random.Generator
    ) -> np.ndarray:
        """SQP's solution along the gap's diagonal. At an end of the front, a gap has no other
        corner, and the direction is drawn."""
        front, tuning, start = self._front, self._tuning, region.snap(start[None])[0]
        if not region.continuous.any():
            return start
        sides = front.sides[gap]
        sides = np.where(sides > 0, sides, 0.01 ** rng.random())
        sides = sides.clip(_FLATTEST * sides.max())
        corner, opposite = front.warped(front.corners[gap] - [[0], [1]] * sides)
        direction = np.maximum(corner - opposite, 1e-9)
        margins = np.where(self._caution > 1, tuning.wide_margin, tuning.front.margin)
        bounds = np.clip(start + [[-radius], [radius]] * region.continuous, 0, 1)
        ray = np.array([corner, direction / direction.max()])
        return self._forecast.solution(start, bounds, 0.0, margins, tuning.sqp_steps, ray)

    def _candidates(self, rng: np.random.Generator) -> np.ndarray:
        """(3, any, d) between the designs round a gap, near one, and with variables drawn anew."""
        designs, count = self._front.designs, self._tuning.candidates
        rows = rng.choice(self._front.gaps.neighbours, count, p=self._odds)
        weights = rng.exponential(size=rows.shape) * (rows >= 0)
        between = np.vecmat(weights / weights.sum(axis=1, keepdims=True), designs[rows])
        sizes = np.exp(rng.uniform(np.log(0.001), np.log(0.2), (count, 1)))
        nearby = rng.normal(rng.choice(designs, count), sizes)
        return np.clip([between, nearby, self._mutated(rng.choice(designs, count), rng)], 0, 1)

    def _mutated(self, designs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With new values for about 1 to 10 variables, the relevant ones first."""
        odds = 10 ** rng.random((len(designs), 1)) * relevance_shares(self._forecast)
        return np.where(rng.random(designs.shape) < odds, rng.random(designs.shape), designs)

    @property
    def _odds(self) -> np.ndarray:
        """(b,) of drawing each gap."""
        volumes = self._front.sides.clip(_THIN).prod(axis=1)
        return volumes / volumes.sum()
