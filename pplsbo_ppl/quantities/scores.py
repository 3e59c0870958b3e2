"""The surrogate as a function of the design as drawn and of the uncertain inputs' normal scores.

q: designs    n: sets of scores    k: scores    d: columns of the designer's cube
c: columns of the simulator's cube    v: uncertain or scattered entries    j: formulas
"""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from pplsbo_ppl.problem.cube import Relaxation
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.variables import Real
from pplsbo_ppl.quantities.formulas import Formulas, Scaled
from pplsbo_ppl.quantities.tails import Margins
from pplsbo_ppl.surrogate.base import Moments, Posterior
from pplsbo_ppl.surrogate.prediction import Standardisation, unwarped

_DRAWS = 256  # for the errors' correlations
_MOST_COMPARED = 3  # cases that those come from
_STEP = 1e-4  # of the finite differences in the scores


class ScoreSpace:
    """The map from a design as drawn, and scores, to a point of the simulator's cube.

    Scores act through their `offsets`: an uncertain input's value, or how far a variable is off.
    """

    def __init__(self, problem: Formulation) -> None:
        self.problem, self.uncertainty = problem, problem.uncertainty
        self.cube, self.region = problem.region, problem.designed.region
        self.dim, self.relaxation = self.uncertainty.dim, Relaxation(self.cube)
        self._drawn = Relaxation(self.region)

        scattered: tuple[str, ...] = tuple(self.uncertainty.scattered)
        self._names: tuple[str, ...] = (*scattered, *self.uncertainty.names)
        self.is_scatter = np.arange(len(self._names)) < len(scattered)  # (v,)
        self._columns = np.array([self.cube.columns[name].start for name in self._names])
        reals = [cast(Real, self.cube.variables[name]) for name in self._names]
        self._log = np.array([real.log for real in reals])
        self._ends = np.array([[real.low, real.high] for real in reals]).T
        self._start, stop = self._scaled(self._ends)
        self._span = stop - self._start
        self._places = [self._drawn.places[name] for name in scattered]

        # (d,) where each of the designer's columns lies in the simulator's cube
        spans = (self.cube.columns[name] for name in self.region.columns)
        self._targets = np.array([at for span in spans for at in range(span.start, span.stop)], int)
        self.is_uncertain = np.isin(np.arange(self.cube.dim), self._columns[~self.is_scatter])
        self.is_scattered = np.isin(np.arange(self.cube.dim), self._columns[self.is_scatter])
        self._is_case = ~(self.is_uncertain | self.is_scattered)
        self._is_case[self._targets] = False
        centre = self.cube.params(np.full(self.cube.dim, 0.5))
        cases = range(len(problem.cases))
        self._cases = self.cube.encode([problem.cases.at(centre, case) for case in cases])

    def offsets(self, scores: np.ndarray) -> np.ndarray:
        """Turn (…, k) scores into (…, v) offsets."""
        drawn = self._ends[1] * self.is_scatter  # large, so that no floor under a value applies
        values = self.uncertainty.values(dict(zip(self._names, drawn, strict=True)), scores)
        return np.stack([values[name] for name in self._names], axis=-1) - drawn

    @property
    def as_drawn(self) -> np.ndarray:
        """(v,) the offsets with no scatter, and with the uncertain inputs at their medians."""
        return self.offsets(np.zeros(self.dim)) * ~self.is_scatter

    def points(self, designs: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return (q, n, c) each design as built with each set of offsets, in the first case."""
        points = np.tile(self._cases[0], (len(designs), len(offsets), 1))
        points[..., self._targets] = designs[:, None]
        values = self._values(designs, offsets)
        points[..., self._columns] = (self._scaled(values) - self._start) / self._span
        return points.clip(0, 1)

    def points_of(self, design: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the (n, c) `points` of one design with (n, k) scores."""
        return self.points(design[None], self.offsets(scores))[0]

    def in_case(self, points: np.ndarray, case: int) -> np.ndarray:
        return np.where(self._is_case, self._cases[case], points) if case else points

    def by_design(self, designs: np.ndarray, offsets: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Turn (…, q, n, j, c) gradients by the `points` into (…, q, n, j, d) by the designs."""
        rates = np.ones((len(designs), len(offsets), self.cube.dim))
        if self._places:
            own = self._rates(designs, offsets)[..., self.is_scatter]
            drawn = self._drawn.slopes(designs)[:, None, self._places]
            rates[..., self._columns[self.is_scatter]] = own * drawn
        return (slopes * rates[:, :, None])[..., self._targets]

    def by_scores(self, design: np.ndarray, scores: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Turn (…, n, j, c) gradients by one design's `points` into (…, n, j, k) by the scores."""
        moved = self.offsets(scores[:, None] + _STEP * np.eye(1 + self.dim, self.dim, -1))
        rates = self._rates(design[None], moved[:, 0])[0]
        jacobian = (moved[:, 1:] - moved[:, :1]) / _STEP * rates[:, None]
        return slopes[..., self._columns] @ jacobian.mT

    def at_design(self, design: np.ndarray, of_points: Margins) -> Margins:
        """Turn a function of the simulator's cube into one of the scores."""

        def margins(scores: np.ndarray, gradients: bool) -> Moments:
            found = of_points(self.points_of(design, scores), gradients)
            if found.gradients is None:
                return found
            return found._replace(gradients=self.by_scores(design, scores, found.gradients))

        return margins

    def scores_of(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Return the (k,) scores with which a design as drawn becomes a (c,) point."""
        return self.uncertainty.scores(self.cube.params(point), self.region.params(design))

    def nearest_designs(self, points: np.ndarray) -> np.ndarray:
        """Return the (any, d) designs as drawn that are nearest to (any, c) points as built."""
        designs = points[:, self._targets].copy()
        built = self.relaxation.named(points, tuple(self.uncertainty.scattered))
        centre = self.region.params(np.full(self.region.dim, 0.5))
        for name in built.keys() & self.region.columns.keys():
            real, column = cast(Real, self.region.variables[name]), self.region.columns[name].start
            values = built[name].clip(real.low, real.high)
            designs[:, column] = self.region.encode([centre | {name: v} for v in values])[:, column]
        return self.region.snap(designs)

    def _values(self, designs: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return (q, n, v) values as built, in the user's units, within the simulator's cube."""
        values = np.tile(offsets, (len(designs), 1, 1))
        if self._places:
            values[..., self.is_scatter] += self._drawn(designs)[:, None, self._places]
        return values.clip(*self._ends)

    def _rates(self, designs: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return (q, n, v) the slope of each entry's column by its value."""
        return 1 / (self._span * np.where(self._log, self._values(designs, offsets), 1.0))

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._log, np.log(np.where(self._log, values, 1.0)), values)


class Response:
    """Formulas of outputs by case, of uncertain inputs and of variables as built.

    `posterior_of` returns the posterior of some of the simulator's entries. Each formula is on one
    of the `scales`, and counts as very large where it is undefined.
    """

    def __init__(
        self,
        space: ScoreSpace,
        posterior_of: Callable[[tuple[str, ...]], Posterior],
        formulas: Sequence[Expression],
        scales: Sequence[Standardisation],
    ) -> None:
        self.space, self.formulas, by_case = space, formulas, space.problem.by_case
        names = {name for formula in formulas for name in formula.names if name in by_case}
        self.outputs = sorted(names, key=lambda name: by_case[name][::-1])
        self.cases = np.array([by_case[name][1] for name in self.outputs], dtype=int)
        self._posteriors = {
            case: posterior_of(tuple(by_case[n][0] for n in self.outputs if by_case[n][1] == case))
            for case in np.unique(self.cases).tolist()
        }
        self._warps = [warp for each in self._posteriors.values() for warp in each.warps]
        bad = np.ones(len(formulas))
        self._scaled = Scaled(formulas, scales, bad, self.outputs, self._warps, space.relaxation)

    def moments(self, points: np.ndarray, gradients: bool = False) -> Moments:
        """Return the formulas' (any, j) moments at (any, c) points."""
        return self._scaled.moments(points, self.of_outputs(points, gradients))

    def of_outputs(self, points: np.ndarray, gradients: bool = False) -> Moments:
        """Return the moments of the `outputs`, on their warps."""
        none = np.empty((len(points), 0))
        parts = [
            posterior.moments(self.space.in_case(points, case), gradients)
            for case, posterior in self._posteriors.items()
        ]
        slopes = np.empty((2, *none.shape, points.shape[1])) if gradients else None
        return Moments.joined(parts or [Moments(none, none, slopes)], axis=1)

    def correlations(self, points: np.ndarray) -> np.ndarray:
        """Return those of the surrogate's errors between the points, as a mean over the outputs."""
        found, rng = [], np.random.default_rng(0)
        for case, posterior in list(self._posteriors.items())[:_MOST_COMPARED]:
            drawn = posterior.sample(self.space.in_case(points, case), _DRAWS, rng)
            errors = drawn - drawn.mean(axis=0)
            errors /= np.linalg.norm(errors, axis=0) + 1e-300
            found.append(np.einsum("sam,sbm->ab", errors, errors) / errors.shape[2])
        return np.mean(found, axis=0) if found else np.ones((len(points), len(points)))

    def medians(self, points: np.ndarray) -> np.ndarray:
        """Return the formulas' (any, j) values at the outputs' medians, in the user's units."""
        outputs = self.of_outputs(points).mean
        if self.outputs:
            outputs = unwarped(self._warps, outputs)
        return Formulas(self.formulas, self.outputs, self.space.relaxation).at(points, outputs)
