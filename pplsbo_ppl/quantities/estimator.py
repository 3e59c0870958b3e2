"""From a fit of the simulations to the designer's problem, where some inputs are uncertain.

n: rows    d: columns of the designer's cube    c: columns of the simulator's cube    k: scores
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import ndtri

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.initial import latin_hypercube
from pplsbo_ppl.quantities.edges import DesignEdge, Edge
from pplsbo_ppl.quantities.formulas import signed_quantities
from pplsbo_ppl.quantities.outputs import Output, modelled, outputs_of, settled
from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.quantities.remainder import Borrowed, Regression, Remainder
from pplsbo_ppl.quantities.scores import Response, ScoreSpace
from pplsbo_ppl.quantities.statistics import (
    Anchor,
    Chance,
    Local,
    Moment,
    Plain,
    Probit,
    Quantile,
    Statistics,
    resolved,
)
from pplsbo_ppl.quantities.tails import Margins, Tail, normal_scores
from pplsbo_ppl.surrogate.base import Moments, Posterior, Warp
from pplsbo_ppl.surrogate.model import Fitted
from pplsbo_ppl.surrogate.prediction import Standardisation, unwarped
from pplsbo_ppl.surrogate.widening import Widened

ROUGH, PRECISE = 256, 4096  # samples of each statistic
_SCALING_ROWS = 32  # results that set the scales of the formulas
_SCALING_DESIGNS = 5  # that set those of the statistics


class Estimator:
    """The statistics of any design, from a fit of the simulations.

    `data` has every entry, and `fitted` is of the `modelled` ones. A fit that is `Widened` gives
    wider intervals, which also cover the detail that the model takes for noise.
    """

    def __init__(self, fitted: Fitted, data: Observations, for_search: bool = False) -> None:
        """A search takes the pending rows to come out as predicted, and leaves out the outputs'
        remainders."""
        self.fitted, self.data, self._for_search = fitted, modelled(data, for_search), for_search
        self.space, self.problem = ScoreSpace(data.problem), data.problem.designed
        self.goals, self.region = Goals.of(self.problem), self.problem.region
        self.outputs = outputs_of(data)
        self._posteriors: dict[tuple[str, ...], Posterior] = {}
        self._scaling: Observations | None = None

        formulas = [formula for output in self.outputs for formula in output.formulas]
        counts = [len(output.formulas) for output in self.outputs]
        self._places = np.split(np.arange(len(formulas)), np.cumsum(counts)[:-1])
        unscaled = self._response(formulas, [Standardisation(0.0, 1.0)] * len(formulas))
        seen = self._seen(unscaled)
        self.warps: list[Warp] = []
        self.responses, scales = [], []
        self._remainders: dict[int, Remainder] = {}  # by the outputs' columns
        for column, (output, places) in enumerate(zip(self.outputs, self._places, strict=True)):
            own, warp = _scales(output, seen[:, places])
            if output.remainder and not for_search:
                self._remainders[column] = self._remainder(output, own[0], data)
            self.warps.append(warp)
            self.responses.append(self._response(output.formulas, own))
            scales += own
        self.edge = Edge.of(self.space, self.data)
        self._edges = self.edge.cases if self.edge else 0
        self._all = _joined(self._response(formulas, scales), self.edge, *self._remainders.values())

    def anchor(self, design: np.ndarray, count: int = ROUGH) -> Anchor:
        """Sample every statistic at a design."""
        parts = [self._local(column, design, count) for column in range(len(self.outputs))]
        return Anchor(design, self.space, self._all, parts)

    def with_limit(self, column: int, probability: float) -> "Estimator":
        """Return the same, with another value for the one limit on a probability."""
        other, goals, output = copy.copy(self), self.goals, self.outputs[column]
        is_own = np.array([quantity.name == output.name for quantity in goals.quantities])
        limits = np.array([goals.lower, goals.upper])
        lower, upper = np.where(is_own & np.isfinite(limits), probability, limits)
        other.goals, other.outputs = replace(goals, lower=lower, upper=upper), [*self.outputs]
        other.outputs[column] = output._replace(target=output.sign * float(ndtri(probability)))
        other._scaling = None
        return other

    def unlimited(self) -> "Estimator":
        """Return the same, but to sample each probability wherever it lies, not at its limit."""
        other = copy.copy(self)
        other.outputs = [
            output._replace(target=None) if output.kind == "probability" else output
            for output in self.outputs
        ]
        return other

    def margins(self, column: int, design: np.ndarray) -> Margins:
        """Return one output's formulas as functions of the scores. They are followed by any edge
        of the simulator's failures in each case, for a probability, and then by any remainder."""
        edge = self.edge if self.outputs[column].kind == "probability" else None
        functions = _joined(self.responses[column], edge, self._remainders.get(column))
        return self.space.at_design(design, functions)

    def cases_of(
        self, column: int, margin: int, design: np.ndarray, scores: np.ndarray
    ) -> list[int]:
        """Return the cases that one of a probability's `margins` reads at some (k,) scores."""
        formulas, by_case = self.outputs[column].formulas, self.space.problem.by_case
        if margin < len(formulas):
            formula = formulas[margin]
        elif margin < len(formulas) + self._edges:
            return [margin - len(formulas)]
        else:
            point = self.space.points_of(design, scores[None])[0]
            formula = self._remainders[column].deciding(point)
        return sorted({by_case[name][1] for name in formula.names if name in by_case})

    def tail(self, column: int, design: np.ndarray, count: int, index: float | None) -> Tail:
        """Sample a quantile or a probability at an index, or else at the one that it has."""
        margins, space = self.margins(column, design), self.space
        if index is None:
            tail = resolved(margins, space.dim, count)
        else:
            tail = Tail(margins, space.dim, index, count, self.outputs[column].kind == "quantile")

        def correlations(scores: np.ndarray) -> np.ndarray:
            return self.responses[column].correlations(space.points_of(design, scores))

        if isinstance(self.fitted, Widened) and not self.edge:
            tail.allow_for(correlations)
        return tail

    def quantities(
        self, anchors: Sequence[Anchor], designs: np.ndarray | None = None
    ) -> Quantities:
        """Return the designer's problem near the anchors. Its rows are estimates at `designs`. By
        default they only set the scales, which are then the same for every anchor."""
        posterior = Statistics(anchors, self.warps)
        if designs is None and self._scaling is None:
            spread = latin_hypercube(_SCALING_DESIGNS, self.region.dim, np.random.default_rng(0))
            spread = np.r_[anchors[0].design[None], spread]
            self._scaling = self._rows(posterior, spread, self.goals.smooth)
        rows = self._scaling if designs is None else self._rows(posterior, designs, self.goals)
        assert rows is not None
        quantities = Quantities(posterior, rows)
        if self.edge:
            reach = max([0, *(o.target or 0 for o in self.outputs if o.kind == "quantile")])
            edge = DesignEdge(self.edge, anchors[0].design, reach)
            quantities.failures = edge  # type: ignore[assignment]
        return quantities

    def _rows(self, posterior: Posterior, designs: np.ndarray, goals: Goals) -> Observations:
        """Return estimates of the designer's outputs, as if they were results."""
        outputs = unwarped(self.warps, posterior.moments(designs).mean)
        values = signed_quantities(goals, self.region, designs, outputs)
        values, eligible = np.nan_to_num(values, posinf=0, neginf=0), self.region.allows(designs)
        return replace(
            Observations.of(designs, values),
            problem=self.problem,
            goals=goals,
            outputs=outputs,
            eligible=eligible,
            feasible=eligible & goals.within(values),
            noisy=False,
        )

    def _local(self, column: int, design: np.ndarray, count: int) -> Local:
        output, places, dim = self.outputs[column], self._places[column], self.space.dim
        if output.kind == "plain":
            return Plain(places[0], dim)
        if output.kind in ("expected", "sd"):
            margins, half = self.margins(column, design), normal_scores(dim, count // 2)
            sampled = margins(np.r_[half, -half] if dim > 8 else normal_scores(dim, count), False)
            return Moment(places[0], sampled.mean[:, 0], dim, output.kind == "sd")
        tail = self.tail(column, design, count, output.target)
        first_edge = self._places[-1][-1] + 1
        if output.kind == "probability":
            places = np.r_[places, first_edge + np.arange(self._edges)]
        if column in self._remainders:
            places = np.r_[places, first_edge + self._edges + list(self._remainders).index(column)]
        if output.kind == "quantile":
            return Quantile(places, tail, output.sign)
        return Chance(places, tail, output.sign, is_objective=output.target is None)

    def _response(
        self, formulas: Sequence[Expression], scales: Sequence[Standardisation]
    ) -> Response:
        return Response(self.space, self._posterior_of, formulas, scales)

    def _seen(self, response: Response) -> np.ndarray:
        """Return the formulas' values at the first results, from which their scales are set."""
        seen = response.medians(self.data.results.designs[:_SCALING_ROWS].clip(0, 1))
        return np.nan_to_num(seen, posinf=0, neginf=0)

    def _remainder(self, output: Output, scale: Standardisation, data: Observations) -> Remainder:
        """Build an output's remainder. That of a quantile shares the `scale` of its formulas."""
        entries, columns = self.data.goals.outputs, data.goals.columns
        regression = Regression(data, [columns[entry] for entry in entries])

        def posterior_of(wanted: tuple[str, ...]) -> Posterior:
            own = [columns[entry] for entry in wanted]
            return cast(Posterior, Borrowed(self._posterior_of(entries), regression, own))

        formulas = settled(output.remainder, output.kind, data)
        response = Response(self.space, posterior_of, formulas, [scale] * len(formulas))
        if output.kind == "probability":
            scales = _scales(output, self._seen(response))[0]
            response = Response(self.space, posterior_of, formulas, scales)
        return Remainder(response)

    def _posterior_of(self, entries: tuple[str, ...]) -> Posterior:
        if entries not in self._posteriors:
            columns = np.array([self.data.goals.columns[entry] for entry in entries])
            taken: Posterior = self.fitted.take(np.sort(columns).tolist())
            if self._for_search:
                taken = taken.condition(self.data.pending)
            factors, roughness = np.ones(len(columns)), np.zeros(len(columns))
            if isinstance(self.fitted, Widened):
                factors = self.fitted.widening[columns] ** 2
                roughness = (self.fitted.noise * ~self.data.noisy_outputs)[columns]
            order = np.argsort(np.argsort(columns))
            self._posteriors[entries] = cast(Posterior, _Entries(taken, order, factors, roughness))
        return self._posteriors[entries]


class _Entries:
    """A posterior's outputs in another order, with their variances multiplied and added to."""

    def __init__(
        self, inner: Posterior, order: np.ndarray, factors: np.ndarray, added: np.ndarray
    ) -> None:
        self._inner, self._order, self._factors, self._added = inner, order, factors, added
        self.warps = [inner.warps[place] for place in order]

    def moments(self, points: np.ndarray, gradients: bool = False) -> Moments:
        mean, variance, slopes = self._inner.moments(points, gradients).take(self._order)
        if slopes is not None:
            slopes[1] *= self._factors[:, None]
        return Moments(mean, variance * self._factors + self._added, slopes)

    def sample(self, points: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draw with the inner posterior's variances, which serves to find correlations."""
        return self._inner.sample(points, draws, rng)[..., self._order]


def _joined(*functions: Response | Edge | Remainder | None) -> Margins:
    """Put some functions of the simulator's cube side by side, and skip any that is None."""

    def moments(points: np.ndarray, gradients: bool) -> Moments:
        parts = [each.moments(points, gradients) for each in functions if each is not None]
        return Moments.joined(parts, axis=1)

    return moments


def _scales(output: Output, seen: np.ndarray) -> tuple[list[Standardisation], Warp]:
    """Return the scales of an output's formulas, given (n, any) of their values, and its warp."""
    if output.kind == "probability":
        return [Standardisation(0.0, Standardisation.of(own).spread) for own in seen.T], Probit()
    scale = Standardisation.of(seen.max(axis=1))
    centre = 0.0 if output.kind == "sd" else output.sign * scale.centre
    return [scale] * seen.shape[1], Standardisation(centre, scale.spread)
