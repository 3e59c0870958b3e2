"""The objectives and every limit as smooth functions of the design, of which less is better.

A limit holds where its pieces are at most 0, and an objective is the largest of its own pieces.

q: designs    d: columns of the cube    m: outputs    p: pieces
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self, cast

import numpy as np

from pplsbo_ppl.problem import projection
from pplsbo_ppl.problem.constraints import Constraint
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.pieces import pieces
from pplsbo_ppl.quantities.formulas import Formulas, Scaled
from pplsbo_ppl.quantities.quantities import FAR, Quantities
from pplsbo_ppl.surrogate.base import Moments, Warp
from pplsbo_ppl.surrogate.prediction import Standardisation, unwarped

FAILURE = "the simulator does not fail"


class Piece(NamedTuple):
    """`sign * (expression - limit)`, with both on a scale."""

    expression: Expression
    sign: float
    limit: float | None = None  # None for a piece of an objective
    source: int = -1  # the place among the goals' quantities of what it belongs to, if any
    owner: str = ""  # the objective or the constraint, as the user wrote it
    entry: str = ""  # the quantity that it limits

    def holds_at(self, value: float) -> bool:
        """Tell whether it is a limit that this value of its expression keeps."""
        return self.limit is not None and self.sign * (value - self.limit) <= 0


class Pieces:
    """Those with a formula come first, then those of the constraint functions, and last the edge
    of the region in which the simulator fails."""

    def __init__(
        self,
        quantities: Quantities,
        written: Sequence[Piece],
        scales: Sequence[Warp],
        firm_edge: bool = False,
    ) -> None:
        """A `firm_edge` of failure has no variance, which is about the edge and not a result."""
        self._firm_edge = firm_edge
        self.quantities, self.written, self.scales = quantities, written, scales
        self.region, self._functions = quantities.data.region, quantities.data.problem.functions
        expressions = [piece.expression for piece in written]
        self._signs = np.array([piece.sign for piece in written])
        limits = [
            0.0 if piece.limit is None else float(scale.apply(np.array(piece.limit)))
            for piece, scale in zip(written, scales, strict=True)
        ]
        self._limits = np.clip(limits, -FAR, FAR)
        outputs, warps = quantities.goals.outputs, quantities.posterior.warps
        self._scaled = Scaled(
            expressions, scales, self._signs, outputs, warps, quantities.relaxation
        )

        others = []
        if self._functions:
            centre = quantities.relaxation.decode(np.full((1, self.region.dim), 0.5))
            others = [str(each) for each in self._functions for _ in each.excess(centre)[0]]
        if quantities.failures:
            others.append(FAILURE)
        self.owners = np.array([piece.owner for piece in written] + others, dtype=object)  # (p,)
        self.entries = [piece.entry for piece in written] + [""] * len(others)
        self.sources = np.array([piece.source for piece in written] + [-1] * len(others))
        self.is_objective = np.array([p.limit is None for p in written] + [False] * len(others))

    @classmethod
    def of_goals(cls, quantities: Quantities) -> Self:
        """Build them for a search. The goals' limits are smooth already, and keep the
        quantities' scales."""
        goals, found = quantities.goals, list(_of_objectives(quantities))
        for place, (quantity, sign) in enumerate(zip(goals.quantities, goals.signs, strict=True)):
            for side, limit in (1, goals.upper[place]), (-1, goals.lower[place]):
                if np.isfinite(limit) and not quantities.is_settled[place]:
                    found.append(Piece(quantity, side * sign, sign * limit, place))
        scales = [quantities.scales[piece.source] for piece in found]
        known = list(_of_constraints(quantities, quantities.data.problem.known_limits))
        observed = _observed(quantities, known)
        return cls(quantities, found + known, [*scales, *map(Standardisation.of, observed.T)])

    @classmethod
    def as_written(cls, quantities: Quantities) -> Self:
        """Build them for decisions. Each piece is in the user's units, divided by the spread of
        its values."""
        problem, outputs = quantities.data.problem, set(quantities.goals.outputs)
        limits = [*problem.modelled, *problem.known_limits]
        found = [*_of_objectives(quantities), *_of_constraints(quantities, limits)]
        observed = _observed(quantities, found)
        spreads = np.array([Standardisation.of(column).spread for column in observed.T])
        sources = np.array([piece.source for piece in found])
        for objective in range(quantities.count):
            spreads[sources == objective] = spreads[sources == objective].max()
        is_constant = np.ptp(observed, axis=0) <= 1e-13 * np.abs(observed[0])
        kept, scales = [], []
        for place, piece in enumerate(found):
            is_modelled = not outputs.isdisjoint(piece.expression.names)
            if is_modelled and is_constant[place] and piece.holds_at(observed[0, place]):
                continue  # there is no reason to expect that it will ever bind
            kept.append(piece)
            scales.append(Standardisation(piece.limit or 0.0, spreads[place]))
        return cls(quantities, kept, scales, firm_edge=True)

    @property
    def sizes(self) -> np.ndarray:
        """(p,) the user's units in one unit of each piece, if they are `as_written`."""
        spreads = [cast(Standardisation, scale).spread for scale in self.scales]
        return np.r_[spreads, np.ones(len(self) - len(spreads))]

    def __len__(self) -> int:
        return len(self.owners)

    def of_outputs(self, designs: np.ndarray, outputs: Moments) -> Moments:
        """Return the moments of the `written` pieces, given the outputs' on their scales."""
        found = self._scaled.moments(designs, outputs)
        if found.gradients is not None:
            found.gradients[0] *= self._signs[:, None]
        return Moments(self._signs * (found.mean - self._limits), *found[1:])

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        parts = [self.of_outputs(designs, self.quantities.posterior.moments(designs, gradients))]
        if self._functions:
            values, slopes = self._excess(designs), None
            if gradients:
                each = [projection.slopes(self.region, self._excess, x)[1] for x in designs]
                slopes = np.array([each, np.zeros_like(each)])
            parts.append(Moments(values, np.zeros(values.shape), slopes))
        if self.quantities.failures:
            edge = self.quantities.failures.moments(designs, gradients)
            if self._firm_edge:
                edge.variance[:] = 0
                if edge.gradients is not None:
                    edge.gradients[1] = 0
            parts.append(edge)
        return Moments.joined(parts, axis=1)

    def given(self, designs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Return (…, q, p) values from (…, q, m) outputs in the user's units; NaN where one
        is undefined."""
        parts = [self._signs * (self._scaled.at(designs, outputs) - self._limits)]
        if self._functions:
            parts.append(self._excess(designs))
        if self.quantities.failures:
            parts.append(self.quantities.failures.moments(designs).mean)
        shape = outputs.shape[:-1]
        return np.concat([np.broadcast_to(p, (*shape, p.shape[-1])) for p in parts], axis=-1)

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draw (draws, q, p) values, jointly over the designs."""
        posterior = self.quantities.posterior
        return self.given(designs, unwarped(posterior.warps, posterior.sample(designs, draws, rng)))

    def _excess(self, designs: np.ndarray) -> np.ndarray:
        values = self.quantities.relaxation.decode(designs)
        excess = np.hstack([function.excess(values) for function in self._functions])
        return np.nan_to_num(excess, nan=1.0).clip(-1e100, 1e100)


def _of_objectives(quantities: Quantities) -> Iterator[Piece]:
    goals = quantities.goals
    for place, (own, sign) in enumerate(zip(goals.pieces, goals.signs, strict=False)):
        name = quantities.data.problem.objectives[place].name
        for piece in own if len(own) > 1 else [goals.quantities[place]]:
            yield Piece(piece, sign, None, place, name, name)


def _of_constraints(quantities: Quantities, constraints: Iterable[Constraint]) -> Iterator[Piece]:
    for constraint in constraints:
        expression = constraint.expression
        for sign, limit in (1, constraint.upper), (-1, constraint.lower):
            if np.isfinite(limit):
                for piece in pieces(expression, sign, quantities.goals.positive):
                    if piece.names:
                        yield Piece(piece, sign, limit, -1, constraint.text, expression.label)


def _observed(quantities: Quantities, found: Sequence[Piece]) -> np.ndarray:
    """Return (n, p) the results' values of the pieces' formulas."""
    results, expressions = quantities.results, [piece.expression for piece in found]
    formulas = Formulas(expressions, quantities.goals.outputs, quantities.relaxation)
    return np.nan_to_num(formulas.at(results.designs, results.outputs), posinf=0, neginf=0)
