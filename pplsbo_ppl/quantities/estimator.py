"""From a fit of the simulations to the designer's problem, where some inputs are uncertain.

n: rows    d: columns of the designer's cube    c: columns of the simulator's cube    k: scores
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.initial import latin_hypercube
from pplsbo_ppl.problem.pieces import pieces
from pplsbo_ppl.problem.shapes import SCALAR
from pplsbo_ppl.quantities.edges import DesignEdge, Edge, with_edge
from pplsbo_ppl.quantities.formulas import Formulas, signed_quantities
from pplsbo_ppl.quantities.quantities import Quantities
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
_MOST_MARGINS = 64  # of one statistic; of more, only those that came nearest to failing count
_SCALING_ROWS, _SCALING_DESIGNS = 32, 5


class Output(NamedTuple):
    """One of the designer's outputs, as the largest of its `formulas`, times `sign`."""

    name: str
    kind: str  # of the statistic, or "plain"
    formulas: Sequence[Expression]
    sign: float = 1.0
    target: float | None = None  # the index at which to sample; None for wherever the design is


def outputs_of(data: Observations) -> list[Output]:
    """Return the outputs of the designer's problem, given the rows of the simulator's."""
    problem, goals = data.problem, Goals.of(data.problem.designed)
    found = []
    for column, name in enumerate(goals.outputs):
        if (statistic := problem.statistics.get(name)) is None:
            found.append(Output(name, "plain", [Expression.named(name)]))
            continue
        argument, sign, index = statistic.argument, 1, None
        if statistic.probability is not None:  # of a quantile
            sign = 1 if statistic.probability >= 0.5 else -1
            index = sign * float(ndtri(statistic.probability))
        elif statistic.kind == "probability":  # the margins fail where the user does not want to be
            sign, limits = goals.wanted[column] or 1, goals.limits[column]
            if len(limits) == 1 and not goals.in_objective[column]:
                index = sign * float(ndtri(limits[0]))
            if argument.shape != SCALAR:
                argument = Expression("reduce", "max", (argument,), text=argument.text)
        formulas = [argument]
        if statistic.kind in ("quantile", "probability"):
            formulas = pieces(argument, sign, Goals.of(problem).positive)
            if sign < 0:
                formulas = [Expression.applied("negate", formula) for formula in formulas]
        found.append(Output(name, statistic.kind, _threatening(formulas, data), sign, index))
    return [_settled(output, data) for output in found]


def modelled(data: Observations) -> Observations:
    """Keep the simulator's entries that `outputs_of` reads, which may be few of a long vector."""
    by_case = data.problem.by_case
    formulas = (formula for output in outputs_of(data) for formula in output.formulas)
    read = {by_case[name][0] for formula in formulas for name in formula.names if name in by_case}
    columns = [column for column, entry in enumerate(data.goals.outputs) if entry in read]
    return data if len(columns) == len(data.goals.outputs) else data.with_outputs(columns or [0])


class Estimator:
    """The statistics of any design, from a fit of the simulations.

    `data` has every entry, and `fitted` is of the `modelled` ones. A fit that is `Widened` gives
    wider intervals, which also cover the detail that the model takes for noise.
    """

    def __init__(self, fitted: Fitted, data: Observations, awaiting: bool = False) -> None:
        """When `awaiting`, the pending rows are taken to come out as predicted."""
        self.fitted, self.data, self._awaiting = fitted, modelled(data), awaiting
        self.space, self.problem = ScoreSpace(data.problem), data.problem.designed
        self.goals, self.region = Goals.of(self.problem), self.problem.region
        self.outputs = outputs_of(data)
        self._posteriors: dict[tuple[str, ...], Posterior] = {}
        self._scaling: Observations | None = None

        formulas = [formula for output in self.outputs for formula in output.formulas]
        counts = [len(output.formulas) for output in self.outputs]
        self._places = np.split(np.arange(len(formulas)), np.cumsum(counts)[:-1])
        unscaled = self._response(formulas, [Standardisation(0.0, 1.0)] * len(formulas))
        seen = unscaled.medians(data.results.designs[:_SCALING_ROWS].clip(0, 1))
        seen = np.nan_to_num(seen, posinf=0, neginf=0)
        self.warps: list[Warp] = []
        self.responses, scales = [], []
        for output, places in zip(self.outputs, self._places, strict=True):
            own, warp = _scales(output, seen[:, places])
            self.warps.append(warp)
            self.responses.append(self._response(output.formulas, own))
            scales += own
        self.edge = Edge.of(self.space, self.data)
        self._all = with_edge(self._response(formulas, scales).moments, self.edge)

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
        """Return one output's formulas as functions of the scores. For a probability they are
        followed by the edge of the simulator's failures in each case, if there is one."""
        edge = self.edge if self.outputs[column].kind == "probability" else None
        return self.space.at_design(design, with_edge(self.responses[column].moments, edge))

    def tail(self, column: int, design: np.ndarray, count: int, index: float | None) -> Tail:
        """Sample a quantile or a probability at an index, or else at the one that it has."""
        margins, space = self.margins(column, design), self.space
        if index is None:
            tail = resolved(margins, space.dim, count)
        else:
            tail = Tail(margins, space.dim, index, count, self.outputs[column].kind == "quantile")

        def correlations(scores: np.ndarray) -> np.ndarray:
            points = space.points(design[None], space.offsets(scores))[0]
            return self.responses[column].correlations(points)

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
        if output.kind == "quantile":
            return Quantile(places, tail, output.sign)
        if self.edge:
            places = np.r_[places, self._places[-1][-1] + 1 + np.arange(self.edge.cases)]
        return Chance(places, tail, output.sign, is_objective=output.target is None)

    def _response(
        self, formulas: Sequence[Expression], scales: Sequence[Standardisation]
    ) -> Response:
        return Response(self.space, self._posterior_of, formulas, scales)

    def _posterior_of(self, entries: tuple[str, ...]) -> Posterior:
        if entries not in self._posteriors:
            columns = np.array([self.data.goals.columns[entry] for entry in entries])
            taken: Posterior = self.fitted.take(np.sort(columns).tolist())
            if self._awaiting:
                taken = taken.condition(self.data.pending)
            factors, roughness = np.ones(len(columns)), np.zeros(len(columns))
            if isinstance(self.fitted, Widened):
                factors = self.fitted.widening[columns] ** 2
                roughness = (self.fitted.noise * ~self.data.noisy_outputs)[columns]
            order = np.argsort(np.argsort(columns))
            self._posteriors[entries] = _Entries(taken, order, factors, roughness)  # type: ignore[assignment]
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
        """These have the posterior's own variances, and serve for its correlations."""
        return self._inner.sample(points, draws, rng)[..., self._order]


def _scales(output: Output, seen: np.ndarray) -> tuple[list[Standardisation], Warp]:
    """Return the scales of an output's formulas, given (n, any) of their values, and its warp."""
    if output.kind == "probability":
        return [Standardisation(0.0, Standardisation.of(own).spread) for own in seen.T], Probit()
    scale = Standardisation.of(seen.max(axis=1))
    centre = 0.0 if output.kind == "sd" else output.sign * scale.centre
    return [scale] * seen.shape[1], Standardisation(centre, scale.spread)


def _settled(output: Output, data: Observations) -> Output:
    """Replace each formula of entries that have only ever had one value by a number. One that has
    always just met its limit, such as a count of 0, gives no reason to expect otherwise."""
    by_case, seen = data.problem.by_case, data.results.outputs
    least, most = np.fmin.reduce(seen), np.fmax.reduce(seen)
    some_input = Expression.named(data.problem.uncertainty.labels[0])  # a formula must read a name
    zero, formulas = Expression.applied("*", Expression.number(0.0), some_input), []
    for formula in output.formulas:
        columns = {n: data.goals.columns[by_case[n][0]] for n in formula.names if n in by_case}
        is_constant = all(least[column] == most[column] for column in columns.values())
        if is_constant and len(columns) == len(formula.names):
            value = float(formula.evaluate({name: least[at] for name, at in columns.items()}))
            is_met = output.kind == "probability" and value <= 0
            formula = Expression.applied("+", zero, Expression.number(-1.0 if is_met else value))
        formulas.append(formula)
    return output._replace(formulas=formulas)


def _threatening(formulas: Sequence[Expression], data: Observations) -> Sequence[Expression]:
    """Of many formulas, keep those that have come nearest to being the largest in some result."""
    if len(formulas) <= _MOST_MARGINS:
        return formulas
    by_case, rows = data.problem.by_case, data.take(data.status == Status.COMPLETE)
    names = list({name: 0 for formula in formulas for name in formula.names if name in by_case})
    outputs = rows.outputs[:, [data.goals.columns[by_case[name][0]] for name in names]]
    outputs = np.where(rows.cases[:, None] == [by_case[name][1] for name in names], outputs, np.nan)
    values = Formulas(formulas, names, data.relaxation).at(rows.designs, outputs)
    is_seen = np.isfinite(values).any(axis=0)
    values = np.where(np.isfinite(values), values, -np.inf)
    ranks = np.where(np.isfinite(values), (-values).argsort(axis=1).argsort(axis=1), np.inf)
    best = np.where(is_seen, ranks.min(axis=0), 0)
    return [formulas[at] for at in np.sort(np.argsort(best, kind="stable")[:_MOST_MARGINS])]
