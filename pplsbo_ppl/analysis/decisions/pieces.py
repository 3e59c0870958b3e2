"""The objectives and every limit as smooth functions of the design, of which less is better.

A limit holds where its pieces are at most 0, and an objective is the largest of its own. A piece is
in the user's units, divided by its size.

q: designs    d: columns of the cube    m: outputs    p: pieces
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pplsbo_ppl.analysis.sample import name_of, written_limits
from pplsbo_ppl.problem import projection
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.pieces import pieces
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.problem.relaxation import Relaxation
from pplsbo_ppl.search.formulas import Formulas, Propagation
from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.prediction import Standardisation, unwarped

if TYPE_CHECKING:
    from pplsbo_ppl.analysis.emulator import Emulator

FAILURE = "the simulator does not fail"


class _Written(NamedTuple):
    expression: Expression
    sign: int
    limit: float
    owner: str
    entry: str
    objective: int = -1


class Pieces:
    """The written ones come first, then the constraint functions', and last the edge of the region
    in which the simulator fails."""

    def __init__(self, emulator: Emulator) -> None:
        from pplsbo_ppl.search.modelling import failures_of  # loads JAX

        assert emulator.history is not None
        self.fit, self.history = emulator.fit, emulator.history
        self.problem = problem = self.history.problem
        self.region, self.relaxation = problem.region, Relaxation(problem.region)
        written, sizes = self._that_count([*_written(problem, self.history.goals.positive)])
        expressions, signs, limits, owners, entries, objectives = zip(*written, strict=True)
        self._signs, self._limits, self._sizes = np.array(signs), np.array(limits), sizes
        self._formulas = Formulas(expressions, problem.outputs, self.relaxation)
        scales = [*map(Standardisation, limits, sizes)]
        self._propagation = Propagation(self._formulas, self.fit.warps, scales, self._signs)
        self._failures = failures_of(self.history)

        centre = self.relaxation.decode(np.full((1, self.region.dim), 0.5))
        others = [str(f) for f in problem.functions for _ in f.excess(centre)[0]]
        others += [FAILURE] * (self._failures is not None)
        self.written = len(written)
        self.owners = np.array([*owners, *others], dtype=object)  # (p,) as the user wrote them
        self.entries = [*entries, *[""] * len(others)]  # (p,) the quantities that they limit
        self.objective = np.r_[objectives, [-1] * len(others)].astype(int)  # (p,) -1 for a limit
        self.sizes = np.r_[sizes, np.ones(len(others))]

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        outputs = self.fit.moments(designs, gradients)
        parts = [self._propagation.moments(designs, outputs).scaled(self._signs)]
        if self.problem.functions:
            values, slopes = self._functions(designs), None
            if gradients:
                found = [projection.slopes(self.region, self._functions, d)[1] for d in designs]
                slopes = np.array([found, np.zeros_like(found)])
            parts.append(Moments(values, np.zeros(values.shape), slopes))
        if self._failures:  # its doubt is about where the edge lies, and not about a result
            mean, variance, slopes = self._failures.moments(designs, gradients)
            slopes = None if slopes is None else np.array([slopes[0], 0 * slopes[1]])
            parts.append(Moments(mean, 0 * variance, slopes))
        return Moments.joined(parts, axis=1) if len(parts) > 1 else parts[0]

    def given(self, designs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """(draws, q, written) from outputs (draws, q, m) on the fit's scales; NaN if undefined."""
        exact, values = self._formulas.inputs(designs), unwarped(self.fit.warps, outputs)
        parts = [f.evaluate(values[..., f.columns], exact)[0] for f in self._formulas.forms]
        found = np.concat(parts, axis=-1)[..., self._formulas.order]
        return self._signs * (found - self._limits) / self._sizes

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        """(q, p) what some of the history's rows gave, less what is predicted for them."""
        designs = self.history.designs[rows]
        observed = self._formulas.at(designs, self.history.outputs[rows])
        found = self.moments(designs).mean
        found[:, : self.written] -= self._signs * (observed - self._limits) / self._sizes
        found[:, self.written :] = 0
        return -np.nan_to_num(found, posinf=0, neginf=0)

    def exact(self, designs: np.ndarray) -> np.ndarray:
        """(q, p - written) the others."""
        parts = [designs[:, :0], *([self._functions(designs)] if self.problem.functions else [])]
        return np.hstack(parts + ([self._failures.moments(designs).mean] if self._failures else []))

    def _functions(self, designs: np.ndarray) -> np.ndarray:
        values = self.relaxation.decode(designs)
        excess = np.hstack([function.excess(values) for function in self.problem.functions])
        return np.nan_to_num(excess, nan=1.0).clip(-1e100, 1e100)

    def _that_count(self, written: list[_Written]) -> tuple[list[_Written], np.ndarray]:
        """With their sizes. An output that has always just met its limit is expected to go on."""
        history = self.history
        formulas = Formulas([w.expression for w in written], self.problem.outputs, self.relaxation)
        observed = np.nan_to_num(formulas.at(history.designs, history.outputs), posinf=0, neginf=0)
        sizes = np.array([Standardisation.of(column).spread for column in observed.T])
        objectives = np.array([piece.objective for piece in written])
        for objective in range(history.goals.count):
            sizes[objectives == objective] = sizes[objectives == objective].max()
        still = np.ptp(observed, axis=0) <= 1e-13 * np.abs(observed[0])
        outputs = set(self.problem.outputs)
        kept = [
            at
            for at, (expression, sign, limit, _, _, objective) in enumerate(written)
            if objective >= 0
            or outputs.isdisjoint(expression.names)
            or not (still[at] and sign * (observed[0, at] - limit) <= 0)
        ]
        return [written[at] for at in kept], sizes[kept]


def _written(problem: Problem, positive: frozenset[str]) -> Iterator[_Written]:
    for place, (name, expression, sign, _) in enumerate(problem.objectives):
        for piece in pieces(expression, sign, positive):
            yield _Written(piece, sign, 0.0, name, name, place)
    for constraint in written_limits(problem):
        for sign, limit in (1, constraint.upper), (-1, constraint.lower):
            for piece in pieces(constraint.expression, sign, positive) * bool(np.isfinite(limit)):
                if piece.names:
                    yield _Written(
                        piece, sign, limit, constraint.text, name_of(constraint.expression)
                    )
